//! The index by party finds what a search of every derivative's bytes finds.

use intertr::internal::{
    derivative::{Counterparty, Derivative, Id, Key, LeiReplacement, field},
    lei_update::{Renamed, RenamedDerivative},
    store::{Fact, Store},
    values::UpdateNumber,
};

use super::{accept, copy, set_version};
use crate::support::{BANK, FUND, MILL, Report, at, day, fuzz::contents, reference::lei};

const CLIENT_CODE: &str = "TESTBANK000000000147-client-7";

fn parties() -> Vec<String> {
    let named = [BANK, FUND, MILL, CLIENT_CODE].map(String::from);
    named.into_iter().chain(["BROKER", "HEIR", "NOBODY"].map(lei)).collect()
}

fn searched(store: &Store, parties: &[&str], with_retired: bool) -> Vec<Id> {
    let mut found = Vec::new();
    for row in store.register().all(with_retired) {
        let (id, derivative) = row.unwrap();
        let bytes = postcard::to_stdvec(&derivative).unwrap();
        if parties.iter().any(|party| memchr::memmem::find(&bytes, party.as_bytes()).is_some()) {
            found.push(id);
        }
    }
    found
}

fn naming(store: &Store, parties: &[&str], with_retired: bool) -> Vec<(Id, Derivative)> {
    store.register().naming(parties.iter().copied(), with_retired).map(Result::unwrap).collect()
}

/// For each party, and each two. The bank is left out, since the UTIs hold its LEI.
fn assert_finds_what_a_search_finds(store: &Store) {
    let parties = parties();
    for first in &parties[1..] {
        for second in &parties[1..] {
            for with_retired in [false, true] {
                let found = naming(store, &[first, second], with_retired).into_iter().map(|(id, _)| id);
                assert_eq!(Vec::from_iter(found), searched(store, &[first, second], with_retired), "{first} {second}");
            }
        }
    }
}

fn count(store: &Store, party: &str) -> usize {
    naming(store, &[party], true).len()
}

fn key_of(report: &Report) -> Key {
    Key::of(&report.0).unwrap()
}

fn rename(store: &mut Store, report: &Report, field: field::Field, old: Counterparty) {
    let replacements = vec![LeiReplacement { field, old, new: lei("HEIR").parse().unwrap() }];
    let renamed = Renamed {
        update: UpdateNumber::received_at(store.next_entry()),
        day: day("2026-12-15"),
        derivatives: vec![RenamedDerivative { key: key_of(report), replacements }],
        portfolios: Vec::new(),
    };
    store.record(Fact::Renamed(renamed), &[], at("2026-12-15T12:00:00Z")).unwrap();
}

#[test]
fn the_index_follows_modifications_renames_retirement_and_a_rebuild() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    let (broker, heir) = (lei("BROKER"), lei("HEIR"));
    let (plain, of_mill) = (Report::swap(1), Report::swap(2).between(MILL, BANK));
    let of_person = Report::swap(3)
        .without("PARTIES/OthrCtrPty/IdTp")
        .with("PARTIES/OthrCtrPty/IdTp/Ntrl/Id/Id/Id", CLIENT_CODE)
        .with("PARTIES/OthrCtrPty/IdTp/Ntrl/Ctry", "DE");
    let paying = Report::swap(4).row("TX/OthrPmt", &[("PmtPyer/Lgl/LEI", MILL)]);
    accept(&mut store, &[&plain, &of_mill, &of_person, &paying, &plain.other_side()]);
    assert_finds_what_a_search_finds(&store);
    assert_eq!([BANK, FUND, MILL, CLIENT_CODE].map(|party| count(&store, party)), [5, 3, 2, 1]);

    accept(&mut store, &[&plain.then("MODI", "2026-12-15").with("PARTIES/Brkr/LEI", &broker)]);
    assert_finds_what_a_search_finds(&store);
    assert_eq!(count(&store, &broker), 1);
    // The register forgets the report that named the broker once later ones have replaced it.
    for hour in ["09", "10", "11"] {
        let modification = plain.then("MODI", "2026-12-15").reported(&format!("2026-12-15T{hour}:00:00Z"));
        accept(&mut store, &[&modification]);
        assert_finds_what_a_search_finds(&store);
    }
    assert_eq!(count(&store, &broker), 0);

    store.register().retire(&[key_of(&of_mill).id(), key_of(&paying).id()]).unwrap();
    assert_finds_what_a_search_finds(&store);
    assert_eq!((naming(&store, &[MILL], false).len(), count(&store, MILL)), (0, 2));

    rename(&mut store, &of_mill, field::COUNTERPARTY_1, Counterparty::Legal(MILL.parse().unwrap()));
    rename(&mut store, &of_person, field::COUNTERPARTY_2, Counterparty::Client(CLIENT_CODE.into()));
    accept(&mut store, &[&paying.then("VALU", "2026-12-15").valued("5", "MTMA")]);
    assert_finds_what_a_search_finds(&store);
    assert_eq!([&heir, MILL, CLIENT_CODE].map(|party| count(&store, party)), [2, 2, 1]);

    let before = contents(&store);
    drop(store);
    let store = Store::rebuild(folder.path(), None).unwrap();
    assert_finds_what_a_search_finds(&store);
    assert_eq!(contents(&store), before);
}

#[test]
fn a_part_of_another_value_names_no_party() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    accept(&mut store, &[&Report::swap(1)]);
    for text in ["", "EUR", &BANK[..10], &"x".repeat(100_000)] {
        assert_eq!(count(&store, text), 0);
    }
}

/// More derivatives than one slice takes, and an index of another version.
fn store_with_outdated_index(folder: &std::path::Path) -> Store {
    let mut store = Store::open(folder).unwrap();
    let swaps =
        Vec::from_iter((1..=1_100).map(|number| Report::swap(number).between(BANK, [FUND, MILL][number as usize % 2])));
    accept(&mut store, &Vec::from_iter(&swaps));
    store.register().retire(&[key_of(&swaps[0]).id(), key_of(&swaps[1_099]).id()]).unwrap();
    assert!(!store.fill_views().unwrap());
    drop(store);
    set_version(folder, "party index", "party index 0");
    Store::open(folder).unwrap()
}

#[test]
fn an_index_of_another_version_is_filled_in_slices_while_files_come_in_and_through_crashes() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = store_with_outdated_index(folder.path());
    let (broker, heir) = (lei("BROKER"), lei("HEIR"));
    let mut crashes = Vec::new();
    let mut slices = 0;
    loop {
        slices += 1;
        // In each phase, derivatives change on both sides of the place that the filling has reached.
        for number in [2 * slices, 1_000 - 2 * slices] {
            let swap = Report::swap(number);
            accept(&mut store, &[&swap.then("MODI", "2026-12-15").with("PARTIES/Brkr/LEI", &broker)]);
            rename(&mut store, &swap, field::COUNTERPARTY_1, Counterparty::Legal(BANK.parse().unwrap()));
        }
        accept(&mut store, &[&Report::swap(5_000 + slices).between(BANK, MILL)]);
        let expected = [2 * slices, 2 * slices, 550 + slices].map(|count| count as usize);
        assert_eq!([&broker, &heir, MILL].map(|party| count(&store, party)), expected);
        if !store.fill_views().unwrap() {
            break;
        }
        // What a kill would leave. The books are made again.
        let crash = tempfile::tempdir().unwrap();
        copy(&folder.path().join("views/register"), &crash.path().join("views/register"));
        std::fs::copy(folder.path().join("views/version"), crash.path().join("views/version")).unwrap();
        crashes.push(crash);
    }
    assert!(slices >= 4);
    let filled = contents(&store);
    drop(store);
    assert_eq!(contents(&Store::rebuild(folder.path(), None).unwrap()), filled);
    for crash in crashes {
        copy(&folder.path().join("log"), &crash.path().join("log"));
        let mut store = Store::open(crash.path()).unwrap();
        while store.fill_views().unwrap() {}
        assert_eq!(contents(&store), filled);
    }
}
