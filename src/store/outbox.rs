//! Files for clients: a folder for each recipient's LEI, in which a file appears whole or not at all.

use std::{
    collections::BTreeSet,
    fs::{self, File, OpenOptions},
    io::{self, BufWriter},
    path::PathBuf,
};

use super::{Fact, create_private, sync_folder};
use crate::values::Lei;

/// The files of one delivery. One recipient's trouble holds up nobody else's.
pub struct Outbox {
    folder: PathBuf,
    /// Paths within the outbox. A second attempt does not write these again.
    delivered: BTreeSet<String>,
    notes: Vec<String>,
    failure: Option<io::Error>,
}

impl Outbox {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, delivered: BTreeSet::new(), notes: Vec::new(), failure: None }
    }

    pub fn deliver(&mut self, recipient: Lei, name: &str, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        let path = format!("{recipient}/{name}");
        if self.delivered.contains(&path) {
            return;
        }
        match self.write(recipient, name, write) {
            Ok(()) => drop(self.delivered.insert(path)),
            Err(error) => drop(self.failure.get_or_insert(io::Error::new(error.kind(), format!("{path}: {error}")))),
        }
    }

    fn write(
        &self,
        recipient: Lei,
        name: &str,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> io::Result<()> {
        let folder = self.folder.join(recipient.as_str());
        if !folder.is_dir() {
            create_private(&folder)?;
            sync_folder(&self.folder)?;
        }
        let (draft, mut options) = (folder.join(format!(".{name}.part")), OpenOptions::new());
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        // A recipient may be able to write into its folder, and must not steer the file elsewhere with a link.
        super::unless_absent(fs::remove_file(&draft))?;
        let mut out = BufWriter::with_capacity(1 << 16, options.write(true).create_new(true).open(&draft)?);
        let written = write(&mut out)
            .and_then(|()| out.into_inner()?.sync_all())
            .and_then(|()| fs::rename(&draft, folder.join(name)));
        written.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        sync_folder(&folder)
    }

    /// How many are out.
    pub fn files(&self) -> usize {
        self.delivered.len()
    }

    /// Says in the log what the files leave out. It must hold no value of a trade.
    pub fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            tracing::warn!("{note}");
            self.notes.push(note);
        }
    }

    /// The fact that all is sent, or the first failure since this was last asked.
    pub fn outcome(&mut self, entry: u64) -> io::Result<Fact> {
        let sent =
            || Ok(Fact::Sent { entry, files: self.delivered.iter().cloned().collect(), notes: self.notes.clone() });
        self.failure.take().map_or_else(sent, Err)
    }
}
