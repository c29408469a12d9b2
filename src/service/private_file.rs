//! Writes the files of a node's folder that only its owner may read.

use std::{
    io::{self, Write},
    path::Path,
};

use crate::store::sync_folder;

/// Writes a file. It appears whole or not at all, and only its owner can read it.
pub(super) fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let folder = path.parent().filter(|folder| folder.is_dir()).unwrap_or(Path::new("."));
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    sync_folder(folder)
}
