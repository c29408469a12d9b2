//! Names of the log's files, and small steps on the file system that the whole store uses.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::DirBuilderExt,
    path::Path,
};

pub fn segment_name(segment: u32) -> String {
    format!("{segment:08}.log")
}

pub(super) fn segment_number(name: &str) -> Option<u32> {
    name.strip_suffix(".log")?.parse().ok().filter(|&segment| segment_name(segment) == name)
}

/// Makes a folder that only its owner can read, as one that holds trades must be.
pub fn create_private(folder: &Path) -> io::Result<()> {
    folder.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::DirBuilder::new().mode(0o700).recursive(true).create(folder)
}

/// Takes the failure to remove what is not there for success.
pub fn unless_absent(removal: io::Result<()>) -> io::Result<()> {
    removal.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Makes the names in a folder as durable as its files.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
