//! `intertr compare` keeps its books in scratch space, and the library keeps them in memory. Both must say the same.

use std::fs::{self, File};

use intertr::{Portfolio, Rulebook};
use serde_json::Value;

use super::{json_lines, run};
use crate::support::{BANK, FUND, MILL, Report, date, uti, xml};

/// More than one batch of results.
const TRADES: u32 = 1_200;

/// Our reports and theirs. Each of eight stories happens to as many trades, and later reports come after all others.
fn books() -> [Vec<Report>; 2] {
    let [mut ours, mut theirs, mut ours_later, mut theirs_later] = [const { Vec::new() }; 4];
    for number in 0..TRADES {
        let swap = Report::swap(number);
        let mirror = swap.other_side();
        match number % 8 {
            0 => theirs.push(mirror),
            1 => theirs.push(mirror.notional("120")),
            2 => {
                // Of two modifications with the same dates, the later in the file counts.
                theirs_later.extend(["130", "140"].map(|amount| mirror.then("MODI", "2026-12-15").notional(amount)));
                theirs.push(mirror);
            }
            3 => {
                ours_later.push(swap.then("EROR", "2026-12-15"));
                theirs.push(mirror);
            }
            4 => {
                theirs_later.push(mirror.then("EROR", "2026-12-15"));
                theirs.push(mirror);
            }
            5 => theirs.push(mirror.between(MILL, BANK)),
            6 => theirs.push(mirror.with("TX/TxId/UnqTxIdr", &uti(number).replace(BANK, FUND))),
            _ => theirs.push(swap.clone()),
        }
        ours.push(swap);
    }
    theirs.reverse();
    [[ours, ours_later].concat(), [theirs, theirs_later].concat()]
}

#[test]
fn the_command_gives_the_results_of_the_library_in_the_same_order() {
    let folder = tempfile::tempdir().unwrap();
    for (name, reports) in ["ours.xml", "theirs.xml"].into_iter().zip(books()) {
        fs::write(folder.path().join(name), xml(&Vec::from_iter(&reports))).unwrap();
    }
    let read = |name| Portfolio::read(File::open(folder.path().join(name)).unwrap()).unwrap();
    let comparison = read("ours.xml").compare(&read("theirs.xml"), &Rulebook::default(), date("2026-12-16"));
    let command = |format| {
        let ran =
            run(folder.path(), &format!("intertr compare ours.xml theirs.xml --day 2026-12-16 --format {format}"));
        assert_eq!((ran.status, ran.errors.as_str()), (1, ""));
        ran.out
    };

    let mut expected = Vec::new();
    let ours = comparison.ours().map(|result| (result, "ours"));
    for (result, side) in ours.chain(comparison.only_theirs().map(|result| (result, "theirs"))) {
        let mut line = serde_json::to_value(result).unwrap();
        line["side"] = side.into();
        expected.push(line);
    }
    let lines = json_lines(&command("json"));
    assert!(lines == expected);
    let mut message = Vec::new();
    comparison.write_xml(&mut message).unwrap();
    assert!(command("xml").as_bytes() == message);

    let count = |holds: fn(&Value) -> bool| lines.iter().filter(|line| holds(line)).count();
    assert_eq!(count(|line| line["breaks"][0]["theirs"] == "140"), 150);
    assert_eq!(count(|line| line["near_miss"]["differs_by"] == "entity"), 150);
    assert_eq!(count(|line| line["near_miss"]["differs_by"] == "prefix"), 150);
    let text = command("text");
    let totals = Vec::from_iter(text.lines().rev().take(2));
    assert!(totals[1].starts_with("450 derivatives paired: 150 reconciled, 300 not."), "{totals:?}");
    assert!(totals[1].ends_with("Unpaired: 600 only in ours, 600 only in theirs."), "{totals:?}");
    assert!(totals[0].starts_with("Both files report 150 derivatives from the same side."), "{totals:?}");
}
