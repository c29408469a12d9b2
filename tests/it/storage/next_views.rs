//! A view of an earlier revision serves, while a new one is filled beside it and then takes its place.

use std::{fs, path::Path};

use intertr::internal::store::{NextViews, Store};

use super::{accept, copy, set_earlier_revision, set_version};
use crate::support::{Report, fuzz::contents};

/// Five files, and these views of an earlier revision. Both views have a mark that shows when they are replaced.
fn upgraded_store(folder: &Path, views: &[&str]) -> Store {
    let mut store = Store::open(folder).unwrap();
    (1..=5).for_each(|number| accept(&mut store, &[&Report::swap(number)]));
    drop(store);
    views.iter().for_each(|view| set_earlier_revision(folder, view));
    for view in ["register", "books"] {
        fs::write(folder.join("views").join(view).join("mark"), "").unwrap();
    }
    Store::open(folder).unwrap()
}

fn old_views(folder: &Path) -> Vec<&'static str> {
    ["register", "books"].into_iter().filter(|view| folder.join("views").join(view).join("mark").exists()).collect()
}

/// Fills up to an entry, or to the end. Returns the number of entries that had been read before.
fn fill_up_to(folder: &Path, last: u64) -> u64 {
    let mut read_before = None;
    let next_views = NextViews::open(folder, None).unwrap();
    let mut goes_on = |read, _| {
        read_before.get_or_insert(read);
        read < last
    };
    next_views.fill(None, &mut goes_on).unwrap();
    read_before.unwrap()
}

fn finish(folder: &Path) {
    NextViews::open(folder, None).unwrap().finish().unwrap();
}

#[test]
fn the_filling_goes_on_after_a_restart_and_the_swap_loses_no_file() {
    for (views, kept) in
        [(&["register"][..], &["books"][..]), (&["books"], &["register"]), (&["register", "books"], &[])]
    {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let mut store = upgraded_store(folder, views);
        assert_eq!((old_views(folder).len(), NextViews::due_in(folder)), (2, views.to_vec()));
        assert_eq!(fill_up_to(folder, 2), 0);
        accept(&mut store, &[&Report::swap(1).then("MODI", "2026-12-15").notional("120")]);
        drop(store);

        let mut store = Store::open(folder).unwrap();
        assert_eq!((old_views(folder).len(), fill_up_to(folder, u64::MAX)), (2, 2));
        finish(folder);
        accept(&mut store, &[&Report::swap(6)]);
        let whole = contents(&store);
        drop(store);

        assert_eq!(contents(&Store::open(folder).unwrap()), whole);
        assert_eq!(old_views(folder), kept);
        assert!(NextViews::due_in(folder).is_empty() && !folder.join("views/next").exists());
    }
}

#[test]
fn a_later_revision_is_not_used() {
    let folder = tempfile::tempdir().unwrap();
    drop(upgraded_store(folder.path(), &[]));
    let versions = fs::read_to_string(folder.path().join("views/version")).unwrap();
    let books = versions.lines().find(|line| line.starts_with("books")).unwrap();
    set_version(folder.path(), "books", &format!("{books}0"));
    drop(Store::open(folder.path()).unwrap());
    assert_eq!(old_views(folder.path()), ["register"]);
}

#[test]
fn nothing_past_the_synced_end_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = upgraded_store(folder.path(), &["register"]);
    let note = folder.path().join("log/synced");
    let before = fs::read(&note).unwrap();
    accept(&mut store, &[&Report::swap(6)]);
    // As it is while the sixth entry waits for its sync.
    fs::write(note, before).unwrap();
    fill_up_to(folder.path(), u64::MAX);
    assert_eq!(fill_up_to(folder.path(), u64::MAX), 5);
}

#[test]
fn new_views_that_are_damaged_or_of_another_version_or_log_are_begun_anew() {
    let other = tempfile::tempdir().unwrap();
    let mut other_store = Store::open(other.path()).unwrap();
    accept(&mut other_store, &[&Report::swap(9)]);
    drop(other_store);
    let harms: [&dyn Fn(&Path); 3] = [
        &|next| fs::remove_file(next.join("register/keyspaces/2/current")).unwrap(),
        &|next| fs::write(next.join("version"), "register 0\n").unwrap(),
        &|next| {
            fs::remove_dir_all(next.join("register")).unwrap();
            copy(&other.path().join("views/register"), &next.join("register"));
        },
    ];
    for harm in harms {
        let folder = tempfile::tempdir().unwrap();
        let _store = upgraded_store(folder.path(), &["register"]);
        fill_up_to(folder.path(), 3);
        harm(&folder.path().join("views/next"));
        assert_eq!(fill_up_to(folder.path(), u64::MAX), 0);
    }
}

#[test]
fn a_swap_that_is_cut_off_after_any_step_is_finished_at_the_next_start() {
    let steps = [
        ("register", "next/register.old"),
        ("next/register", "register"),
        ("books", "next/books.old"),
        ("next/books", "books"),
    ];
    for done in 1..=steps.len() {
        let folder = tempfile::tempdir().unwrap();
        let (folder, views) = (folder.path(), folder.path().join("views"));
        let whole = {
            let store = upgraded_store(folder, &["register", "books"]);
            fill_up_to(folder, u64::MAX);
            finish(folder);
            contents(&store)
        };
        let marks = ["register/filled", "books/filled"];
        marks.iter().for_each(|mark| fs::write(views.join("next").join(mark), "").unwrap());
        steps[..done].iter().for_each(|(from, to)| fs::rename(views.join(from), views.join(to)).unwrap());
        assert_eq!(contents(&Store::open(folder).unwrap()), whole);
        assert!(marks.iter().all(|mark| views.join(mark).exists()) && NextViews::due_in(folder).is_empty(), "{done}");
    }
}

#[test]
fn a_view_that_a_reader_still_has_open_is_not_swapped() {
    let folder = tempfile::tempdir().unwrap();
    let store = upgraded_store(folder.path(), &["register"]);
    finish(folder.path());
    let reader = store.register().clone();
    drop(store);
    assert_eq!(Store::open(folder.path()).err().unwrap().kind(), std::io::ErrorKind::ResourceBusy);
    assert_eq!(old_views(folder.path()), ["register", "books"]);
    drop(reader);
    assert_eq!(Store::open(folder.path()).unwrap().register().live(None).count(), 5);
    assert_eq!(old_views(folder.path()), ["books"]);
}
