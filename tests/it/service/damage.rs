//! Whatever happens to one file under `views/`, the node gives the same output, with no person needed.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use intertr::internal::store::Store;

use crate::{
    storage::copy,
    support::{BANK, FUND, Report, fuzz::contents, service::Service},
};

const HARMS: [&str; 3] = ["remove", "empty", "corrupt"];

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn harm(path: &Path, harm: &str) {
    let mut bytes = fs::read(path).unwrap();
    // A journal is longer than its contents.
    bytes.truncate(bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
    let middle = bytes.len() / 2;
    bytes.iter_mut().skip(middle).take(64).for_each(|byte| *byte ^= 0x55);
    match harm {
        "remove" => fs::remove_file(path).unwrap(),
        "empty" => fs::write(path, "").unwrap(),
        _ => fs::write(path, bytes).unwrap(),
    }
}

/// A node that was killed on Wednesday, after its run. Returns the bank's token too.
fn killed_node() -> (Service, String) {
    let mut service = Service::running("");
    let [bank, fund] = [BANK, FUND].map(|lei| service.account(lei, "firm"));
    let swap = Report::swap(1).in_portfolio("P1");
    service.submit(&bank, &[&swap, &Report::swap(2)]);
    service.submit(&bank, &[&swap.margin("2026-12-15", Some("5"))]);
    service.submit(&fund, &[&swap.other_side().notional("7")]);
    service.go_to(16);
    service.process = None;
    // Opening it once drops the unused end of each journal, which would be copied again and again.
    service.start();
    service.process = None;
    (service, bank)
}

#[test]
fn the_store_holds_the_same_after_any_harm_to_any_one_file() {
    let (service, _) = killed_node();
    let original = service.path("north");
    let views = files_under(&original.join("views"));
    assert!(views.len() > 30, "{views:?}");
    let opened = |victim: Option<(&Path, &str)>| {
        let folder = tempfile::tempdir().unwrap();
        ["log", "views"].iter().for_each(|part| copy(&original.join(part), &folder.path().join(part)));
        if let Some((path, how)) = victim {
            harm(&folder.path().join(path.strip_prefix(&original).unwrap()), how);
        }
        contents(&Store::open(folder.path()).unwrap_or_else(|error| panic!("{victim:?}: {error}")))
    };
    let undisturbed = opened(None);
    for path in views.iter().filter(|path| !path.starts_with(original.join("views/run"))) {
        for how in HARMS {
            assert_eq!(opened(Some((path, how))), undisturbed, "{how} {}", path.display());
        }
    }
}

/// What the bank sees of a node that goes on from its folder: a verdict, and all its files a day later.
fn output(service: &mut Service, bank: &str) -> (serde_json::Value, BTreeMap<String, String>) {
    service.start();
    let rejected = service.submit(bank, &[&Report::swap(2).notional("5")]).json()["rejected"].take();
    service.go_to(17);
    service.process = None;
    // An answer's name has its entry's number.
    let mut files = service.outbox(BANK);
    files.retain(|name, _| !name.contains("_answer_"));
    (rejected, files)
}

fn assert_same_output(is_tried: impl Fn(&Path, &str) -> bool) {
    let (mut service, bank) = killed_node();
    let (north, saved) = (service.path("north"), service.path("saved"));
    fs::remove_file(north.join("admin.sock")).unwrap();
    copy(&north, &saved);
    let undisturbed = output(&mut service, &bank);
    assert!(undisturbed.0 == 1 && undisturbed.1.values().any(|text| text.contains("<VartnMrgnPstdPreHrcut")));
    let mut tried = 0;
    for path in files_under(&saved.join("views")) {
        let path = path.strip_prefix(&saved).unwrap();
        for how in HARMS.into_iter().filter(|how| is_tried(path, how)) {
            fs::remove_dir_all(&north).unwrap();
            copy(&saved, &north);
            harm(&north.join(path), how);
            assert!(output(&mut service, &bank) == undisturbed, "{how} {}\n{}", path.display(), service.log());
            tried += 1;
        }
    }
    assert!(tried > 3);
}

#[test]
fn a_node_gives_the_same_files_after_harm_to_each_kind_of_view() {
    let victims = [
        ("views/register/keyspaces/2/current", "remove"),
        ("views/register/0.jnl", "corrupt"),
        ("views/books/db", "corrupt"),
        ("views/run/0.jnl", "empty"),
        ("views/run/keyspaces/2/current", "remove"),
    ];
    assert_same_output(|path, how| victims.contains(&(path.to_str().unwrap(), how)));
}

#[test]
#[ignore = "starts a node some two hundred times"]
fn a_node_gives_the_same_files_after_any_harm_to_any_one_file() {
    assert_same_output(|_, _| true);
}

#[test]
fn an_import_clears_away_the_draft_of_one_that_was_killed() {
    let service = Service::with("");
    fs::create_dir_all(service.path("north/reference")).unwrap();
    fs::write(service.path("north/reference/.tmpAbC123"), "half a table").unwrap();
    fs::write(service.path("gleif.csv"), crate::support::reference::gleif()).unwrap();
    service.ok("import north --gleif gleif.csv");
    assert_eq!(files_under(&service.path("north/reference")), [service.path("north/reference/gleif.table")]);
}
