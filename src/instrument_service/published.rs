//! The consolidator's files that anybody may download.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use crate::{
    store::{Addressee, InstrumentStore},
    values::EntryNumber,
};

const DELTAS_OFFERED: usize = 100;

/// Where each day's full list has its folder.
pub(super) fn full_lists(node_folder: &Path) -> PathBuf {
    node_folder.join("views/published")
}

fn full_list_days(node_folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(full_lists(node_folder)).into_iter().flatten().flatten().map(|day| day.path()).collect()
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
