//! The consolidator's files that anybody may download.

use std::{
    fs::{self, File},
    io::{self, Seek},
    path::{Path, PathBuf},
};

use chrono::NaiveDate;

use crate::{
    store::{Addressee, InstrumentStore, unless_absent, write_checksums},
    values::EntryNumber,
};

const DELTAS_OFFERED: usize = 100;
const FULL_LISTS_KEPT: usize = 7;

/// Where each day's full list has its folder.
fn full_lists(node_folder: &Path) -> PathBuf {
    node_folder.join("views/published")
}

fn full_list_days(node_folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(full_lists(node_folder)).into_iter().flatten().flatten().map(|day| day.path()).collect()
}

pub(super) fn has_full_list(node_folder: &Path, day: NaiveDate) -> io::Result<bool> {
    full_lists(node_folder).join(day.to_string()).try_exists()
}

/// Makes a day's folder, which appears whole, and removes the oldest.
pub(super) fn keep_full_list(
    node_folder: &Path,
    scratch_folder: &Path,
    day: NaiveDate,
    parts: Vec<(String, File)>,
) -> io::Result<()> {
    let draft = tempfile::tempdir_in(scratch_folder)?;
    for (name, mut part) in parts {
        let mut copy = File::create(draft.path().join(name))?;
        part.rewind()?;
        io::copy(&mut part, &mut copy)?;
        copy.sync_all()?;
    }
    write_checksums(draft.path())?;
    fs::create_dir_all(full_lists(node_folder))?;
    fs::rename(draft.path(), full_lists(node_folder).join(day.to_string()))?;
    let mut days = full_list_days(node_folder);
    days.sort();
    days.iter().rev().skip(FULL_LISTS_KEPT).try_for_each(|old| unless_absent(fs::remove_dir_all(old)))
}

/// The names of the latest deltas, and of the full lists.
pub fn published_names(held: &InstrumentStore, node_folder: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for delta in held.outgoing_files(&Addressee::Public, EntryNumber::MIN).rev().take(DELTAS_OFFERED) {
        names.push(delta?.name);
    }
    for day in full_list_days(node_folder) {
        let files = fs::read_dir(day).into_iter().flatten().flatten();
        names.extend(
            files
                .map(|file| file.file_name().to_string_lossy().into_owned())
                .filter(|name| name.starts_with("FULINS_")),
        );
    }
    Ok(names)
}

pub fn published_file(name: &str, held: &InstrumentStore, node_folder: &Path) -> io::Result<Option<File>> {
    if let Some(delta) =
        held.outgoing_files(&Addressee::Public, EntryNumber::MIN).flatten().rfind(|delta| delta.name == name)
    {
        return held.file(&delta).map(Some);
    }
    if !name.starts_with("FULINS_") || name.contains('/') {
        return Ok(None);
    }
    Ok(full_list_days(node_folder).into_iter().find_map(|day| File::open(day.join(name)).ok()))
}
