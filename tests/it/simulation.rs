//! `netsim run` and `netsim explore`, as a tester uses them.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use crate::support::service::{Process, eventually, member, own_loopback};

fn netsim(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_netsim"));
    command.args(arguments);
    command
}

fn outcome(command: &mut Command) -> (i32, String) {
    let ran = command.output().unwrap();
    (ran.status.code().unwrap(), String::from_utf8([ran.stdout, ran.stderr].concat()).unwrap())
}

fn scenarios() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("netsim/scenarios")
}

#[test]
fn every_shipped_scenario_meets_its_expectations() {
    let all = fs::read_dir(scenarios()).unwrap().map(|entry| entry.unwrap().path());
    let (status, text) = outcome(netsim(&["run"]).args(all.filter(|path| !path.ends_with("outside-member.toml"))));
    assert!(status == 0 && text.matches("  ok  ").count() > 20, "{text}");
}

#[test]
fn an_unmet_expectation_is_named_and_a_wrong_scenario_is_refused_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let run = |steps: &str| {
        fs::write(
            folder.path().join("s.toml"),
            format!("title = '<&>'\nstart = 2026-12-14\nmember = [{{ name = 'north' }}]\n{steps}"),
        )
        .unwrap();
        outcome(netsim(&["run", "s.toml", "--junit", "junit.xml"]).current_dir(folder.path()))
    };
    let (status, text) = run(
        "step = [{ do = 'generate', trades = 5 }, { do = 'expect', as_planted = true }, { do = 'next_day' },\n{ do = 'expect', stale = 1 }, { do = 'expect', cases = [] }]",
    );
    assert!(
        status == 1 && text.contains("north: stale is 0, not 1") && text.contains("3 expectations, 2 not met"),
        "{text}"
    );
    let junit = fs::read_to_string(folder.path().join("junit.xml")).unwrap();
    let junit = roxmltree::Document::parse(&junit).unwrap();
    assert_eq!(
        ["testcase", "failure"].map(|name| junit.descendants().filter(|node| node.has_tag_name(name)).count()),
        [3, 2]
    );
    for (wrong, named) in [
        ("do = 'stop'\nmember = 'south'", "no member is called south"),
        ("do = 'expect'", "expects nothing"),
        ("do = 'expect'\npared = 1", "pared"),
    ] {
        let (status, text) = run(&format!("[[step]]\n{wrong}"));
        assert!(
            status == 2 && text.contains(named) && (text.contains("s.toml:4") || text.contains("line 4")),
            "{text}"
        );
    }
}

#[test]
fn a_tester_runs_a_node_of_their_own_against_ours() {
    let address = format!("{}:7400", own_loopback());
    let mut ours = member("yours", &address);
    let entry = fs::read_to_string(ours.path("north/member.toml")).unwrap().parse::<toml::Table>().unwrap();
    let scenario = fs::read_to_string(scenarios().join("outside-member.toml")).unwrap();
    let scenario = scenario.replace("127.0.0.1:7400", &address).replace("2026-12-14", "2026-12-15");
    fs::write(ours.path("s.toml"), scenario.replace(&"0".repeat(64), entry["keys"][0]["key"].as_str().unwrap()))
        .unwrap();
    let mut command = netsim(&["run", "s.toml", "--out", "out"]);
    let mut process =
        Process(command.current_dir(ours.root.path()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let mut tokens = std::collections::HashMap::new();
    for line in BufReader::new(process.0.stderr.take().unwrap()).lines().map(Result::unwrap) {
        match Vec::from_iter(line.strip_prefix("outside yours: ").unwrap_or_default().split(' '))[..] {
            ["roster", key, path] => {
                ours.ok(&format!("roster install north {path} --registrar {key}"));
                ours.start();
            }
            ["onboard", lei] => _ = tokens.insert(lei.to_owned(), ours.account(lei, "firm")),
            ["mandate", by, to] => _ = ours.ok(&format!("permit give north mandate --by {by} --to {to}")),
            ["submit", path, "from", lei] => {
                let answer = ours.post("/v1/submissions", &tokens[lei], &fs::read_to_string(ours.path(path)).unwrap());
                assert_eq!(answer.json()["rejected"], 0);
            }
            ["clock", time] => drop(ours.ok(&format!("clock north {time}"))),
            _ => panic!("{line}"),
        }
    }
    assert!(process.0.wait().unwrap().success());
    eventually("its results", || ours.status()["last_run"]["totals"]["paired"].as_u64() > Some(50));
}

/// In this seed east signs a false tally, loses its last writes in a crash, and is asked for its results at once.
#[test]
fn results_that_a_restarted_peer_has_yet_to_compare_again_are_not_disputed() {
    let (status, text) = outcome(&mut netsim(&["explore", "--seeds", "9710"]));
    assert!(status == 0 && text.contains("lies in totals") && text.contains("crashes with lost writes 1"), "{text}");
}

#[test]
fn the_list_of_instruments_converges_after_crashes_failed_writes_and_lies() {
    let (status, text) = outcome(&mut netsim(&["explore", "--seeds", "0..6"]));
    assert_eq!(status, 0, "{text}");
    for event in ["crashes in a write", "failed writes", "lies refused", "losses", "reminders", "lists"] {
        assert!(text.contains(&format!("instrument {event} ")), "no {event}: {text}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| {
        let (status, text) = outcome(&mut netsim(&["explore", "--trace", "--seeds", seed]));
        assert!(status == 0 && text.lines().last().unwrap().starts_with("1 seed, 0 violations"));
        text.trim_end().rsplit_once('\n').unwrap().0.to_owned()
    };
    assert!(trace("7") == trace("7..=7") && trace("7") != trace("8..9"));
    assert_eq!(outcome(&mut netsim(&["explore", "--seeds", "5..5"])).0, 2);
}
