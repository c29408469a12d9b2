//! The two programs, as their users run them.

use std::{fs, path::Path, process::Command};

use serde_json::{Value, json};

use crate::support::{BANK, FUND, Report, uti, xml};

struct Ran {
    status: i32,
    out: String,
    errors: String,
}

fn run(folder: &Path, line: &str) -> Ran {
    let (program, arguments) = line.split_once(' ').unwrap();
    let program = if program == "netsim" { env!("CARGO_BIN_EXE_netsim") } else { env!("CARGO_BIN_EXE_intertr") };
    let output = Command::new(program).args(arguments.split(' ')).current_dir(folder).output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Ran { status: output.status.code().unwrap(), out, errors }
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn assert_has(found: &Value, wanted: Value) {
    wanted
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(key, value)| assert_eq!(found.get(key), Some(value), "{key} of {found}"));
}

fn folder_with(files: &[(&str, &[&Report])]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, reports)| fs::write(folder.path().join(name), xml(reports)).unwrap());
    folder
}

#[test]
fn check_verifies_files_in_order() {
    let swap = Report::swap(1);
    let folder = folder_with(&[("new.xml", &[&swap]), ("end.xml", &[&swap.then("TERM", "2026-12-15")])]);
    fs::write(folder.path().join("bad.xml"), "<a>").unwrap();
    let check = |rest: &str| run(folder.path(), &format!("intertr check --at reported {rest}"));
    assert_eq!(check("new.xml end.xml").status, 0);

    let wrong_order = check("end.xml new.xml");
    assert_eq!(wrong_order.status, 1);
    assert!(wrong_order.out.starts_with(&format!("end.xml:3: rejected (Logical) {}\n  EMIR-VR-2151-02  TERM", uti(1))));
    let lines = json_lines(&check("end.xml new.xml bad.xml --format json").out);
    assert_has(
        &lines[0],
        json!({"file": "end.xml", "index": 0, "action": "TERM", "status": "rejected", "category": "Logical"}),
    );
    assert_has(&lines[0]["rules"][0], json!({"id": "EMIR-VR-2151-02", "field": "2.151"}));
    assert_has(&lines[1], json!({"uti": uti(1), "status": "accepted", "category": null, "rules": []}));
    assert_has(&lines[2], json!({"file": "bad.xml", "index": null, "status": "rejected", "category": "Schema"}));
    assert_eq!(check("end.xml --only schema").status, 0);

    let missing = check("absent.xml");
    assert!(missing.status == 2 && missing.errors.starts_with("intertr: absent.xml: "));
}

#[test]
fn compare_shows_each_break_and_then_a_summary() {
    let ours = Report::swap(1).valued("5", "MTMA");
    let mirror = ours.other_side().valued("-5", "MTMA");
    let theirs = mirror.clone().notional("120").with("TX/RptTrckgNb", "=1+1\nforged");
    let folder = folder_with(&[
        ("ours.xml", &[&ours]),
        ("mirror.xml", &[&mirror]),
        ("theirs.xml", &[&theirs, &Report::swap(2)]),
    ]);
    let compare = |rest: &str| run(folder.path(), &format!("intertr compare --day 2026-12-16 ours.xml {rest}"));
    assert_eq!(compare("mirror.xml").status, 0);

    let text = compare("theirs.xml");
    assert_eq!(text.status, 1);
    assert!(text.out.contains("  2.55  Notional amount of leg 1  ours: 100     theirs: 120\n"), "{}", text.out);
    assert!(text.out.contains("=1+1\\nforged") && text.out.contains("       1  2.55 Notional amount of leg 1\n"));
    let lines = json_lines(&compare("theirs.xml --format json").out);
    assert_has(
        &lines[0],
        json!({"counterparty_1": BANK, "counterparty_2": FUND, "paired": true, "reconciled": false, "valuation": "RECO"}),
    );
    assert_has(&lines[0]["breaks"][1], json!({"field": "2.55", "ours": "100", "theirs": "120"}));
    assert_has(&lines[1], json!({"uti": uti(2), "paired": false, "side": "theirs"}));
    assert!(compare("theirs.xml --format csv").out.contains(",2.2,Report tracking number,,\"'=1+1\nforged\"\n"));
    assert!(compare("ours.xml").out.contains("from the same side"));

    fs::write(folder.path().join("bad.xml"), xml(&[&ours]).replace("PHYS", "x")).unwrap();
    let invalid = compare("bad.xml");
    assert!(invalid.status == 2 && invalid.errors.contains("bad.xml: line 3: /Document/"), "{}", invalid.errors);
}

#[test]
fn a_replay_finds_what_was_generated_and_its_nodes_can_be_rebuilt() {
    let folder = tempfile::tempdir().unwrap();
    let read = |path: &str| fs::read_to_string(folder.path().join(path)).unwrap();
    // The day after Easter, in the first phase.
    let generate = |out: &str| {
        run(
            folder.path(),
            &format!("netsim generate --trades 300 --repositories 3 --day 2025-04-22 --seed 9 --out {out}"),
        )
    };
    assert_eq!((generate("in").status, generate("again").status), (0, 0));
    assert_eq!(read("in/north/reports-00001.xml"), read("again/north/reports-00001.xml"));
    for class in ["INTR", "CURR", "EQUI", "CRDT", "COMM"] {
        assert!(read("in/north/reports-00001.xml").contains(&format!("<AsstClss>{class}<")));
    }
    for _ in 0..2 {
        assert_eq!(run(folder.path(), "netsim replay in --day 2025-04-22 --out out").status, 1);
    }
    let expected: Value = serde_json::from_str(&read("in/expected.json")).unwrap();
    let confirmations = json_lines(&read("out/confirmations.jsonl"));
    assert_eq!(confirmations.len(), 3);
    confirmations
        .iter()
        .zip(expected["pairs"].as_array().unwrap())
        .for_each(|(seen, wanted)| assert_has(seen, wanted.clone()));
    let results = json_lines(&read("out/north/results.jsonl"));
    let reconciled = results.iter().filter(|result| result["reconciled"] == true).count();
    assert_has(&expected["repositories"]["north"], json!({"in_scope": results.len(), "reconciled": reconciled}));

    let rebuilt = run(folder.path(), "intertr rebuild out/_nodes/north");
    assert!(
        rebuilt.status == 0 && rebuilt.out.contains(&format!("{} accepted reports", results.len())),
        "{}",
        rebuilt.out
    );
    assert_eq!(run(folder.path(), "intertr rebuild in").status, 2);
}

#[test]
fn netsim_overwrites_nothing_that_it_did_not_write() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(run(folder.path(), "netsim generate --trades 20 --day 2026-12-16 --out in").status, 0);
    fs::create_dir_all(folder.path().join("out/north")).unwrap();
    fs::write(folder.path().join("out/north/mine.txt"), "mine").unwrap();
    let replay = run(folder.path(), "netsim replay in --day 2026-12-16 --out out");
    assert!(replay.status == 2 && replay.errors.contains("is in the way"));
    assert!(folder.path().join("out/north/mine.txt").exists());
}

#[test]
fn the_demo_finds_what_it_planted() {
    let folder = tempfile::tempdir().unwrap();
    let demo = run(folder.path(), "netsim demo --trades 600 --day 2026-12-16 --out demo");
    assert_eq!(demo.status, 0, "{}{}", demo.out, demo.errors);
    assert_eq!(demo.out.matches("  agreed").count(), 6);
    assert!(["commonest breaks", "theirs: ", "The files are in demo"].iter().all(|part| demo.out.contains(part)));
}
