//! A start checks a bounded part of large views, and damage to the rest is still found and mended.

use std::{fs, io::Write, path::Path};

use intertr::internal::{
    store::{Addressee, Fact, InstrumentStep, Store},
    values::EntryNumber,
};

use super::accept;
use crate::support::{Report, at, fuzz::contents};

const NOON: &str = "2026-12-15T12:00:00Z";

fn note_sent(store: &mut Store, numbers: impl Iterator<Item = u32>) {
    let files = numbers.map(|number| format!("{number:05}")).collect();
    let sent = Fact::Sent { entry: EntryNumber(1), files, notes: vec![], digests: vec![], name_offset: None };
    store.record(sent, &[], at(NOON)).unwrap();
}

/// Its books have more rows than a start checks. The answer to its second file is due.
fn large_store(folder: &Path) -> Store {
    let mut store = Store::open(folder).unwrap();
    accept(&mut store, &[&Report::swap(1)]);
    accept(&mut store, &[&Report::swap(2)]);
    note_sent(&mut store, (0..42_000).step_by(2));
    store
}

fn lose_row(folder: &Path, prefix: &str) {
    // sled's threads keep its lock for a moment after it is closed.
    let books = std::iter::repeat_with(|| sled::open(folder.join("views/books"))).find_map(Result::ok).unwrap();
    let (key, _) = books.scan_prefix(prefix).next_back().unwrap().unwrap();
    books.remove(key).unwrap();
    books.flush().unwrap();
}

#[test]
fn a_lost_row_of_large_books_is_found_at_the_start_if_it_is_due_and_otherwise_in_slices() {
    let folder = tempfile::tempdir().unwrap();
    let whole = contents(&large_store(folder.path()));
    lose_row(folder.path(), "due/");
    assert_eq!(contents(&Store::open(folder.path()).unwrap()), whole);

    lose_row(folder.path(), "file/");
    let mut store = Store::open(folder.path()).unwrap();
    assert_ne!(contents(&store), whole, "the start has not read that row");
    let last_slice = std::iter::repeat_with(|| store.fill_views()).find(|slice| !matches!(slice, Ok(true))).unwrap();
    assert!(last_slice.is_err() && store.check_health().is_err());
    drop(store);
    assert_eq!(contents(&Store::open(folder.path()).unwrap()), whole);
}

#[test]
fn a_clean_stop_leaves_the_next_start_no_journal_to_read() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    let swaps = Vec::from_iter((1..=400).map(Report::swap));
    accept(&mut store, &Vec::from_iter(&swaps));
    let whole = contents(&store);
    drop(store);
    assert_eq!(folder.path().join("views/register/0.jnl").metadata().unwrap().len(), 0);
    let mark = folder.path().join("views/register/mark");
    fs::write(&mark, "").unwrap();
    assert_eq!(contents(&Store::open(folder.path()).unwrap()), whole);
    assert!(mark.exists(), "the register was not made again");
}

#[test]
fn rows_that_change_between_slices_are_not_taken_for_damage() {
    let folder = tempfile::tempdir().unwrap();
    drop(large_store(folder.path()));
    let mut store = Store::open(folder.path()).unwrap();
    let mut slices = 0;
    while store.fill_views().unwrap() {
        slices += 1;
        accept(&mut store, &[&Report::swap(10 + slices)]);
        note_sent(&mut store, (slices..42_000).step_by(1_001));
    }
    assert!(slices > 3);
    store.check_health().unwrap();
}

#[test]
fn damage_to_an_old_file_about_instruments_is_found_when_it_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    for _ in 0..=200 {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"a delta").unwrap();
        let step = InstrumentStep::Sent { to: Addressee::Public, name: "delta.zip".into() };
        store.record_instruments(None, step, Some(file), at(NOON)).unwrap();
    }
    drop(store);
    let read_first = |store: &Store| {
        let instruments = store.register().instruments();
        instruments.file(&instruments.outgoing_file(EntryNumber(1)).unwrap().unwrap())
    };
    fs::write(folder.path().join("views/letters/1"), "damaged").unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    assert!(read_first(&store).is_err() && store.check_health().is_err());
    drop(store);
    read_first(&Store::open(folder.path()).unwrap()).unwrap();
}
