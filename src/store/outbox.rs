//! Files for clients: a folder for each recipient's LEI, in which a file appears whole or not at all.

use std::{
    collections::BTreeSet,
    fs::{self, File, OpenOptions},
    io::{self, BufWriter},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
};

use super::{Fact, create_private, sync_folder};
use crate::values::Lei;

/// Where each recipient's folder is.
#[derive(Debug, Clone)]
pub enum Outboxes {
    /// `LEI/` in this folder.
    Plain(PathBuf),
    /// `LEI/outbox/`, which has an inbox beside it.
    Drop(PathBuf),
}

impl Outboxes {
    pub fn of(&self, recipient: Lei) -> PathBuf {
        match self {
            Self::Plain(folder) => folder.join(recipient.as_str()),
            Self::Drop(folder) => folder.join(recipient.as_str()).join("outbox"),
        }
    }
}

/// The files of one delivery. One recipient's trouble holds up nobody else's.
pub struct Outbox {
    folders: Outboxes,
    /// Paths within the outbox. A second attempt does not write these again.
    delivered: BTreeSet<String>,
    notes: Vec<String>,
    failure: Option<io::Error>,
}

impl Outbox {
    pub fn new(folders: Outboxes) -> Self {
        Self { folders, delivered: BTreeSet::new(), notes: Vec::new(), failure: None }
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
        let folder = self.folders.of(recipient);
        if !folder.is_dir() {
            create_private(&folder)?;
            folder.ancestors().skip(1).take(2).filter(|above| above.is_dir()).try_for_each(sync_folder)?;
        }
        let (draft, mut options) = (folder.join(format!(".{name}.part")), OpenOptions::new());
        // The folder is private, unless the operator has given it to the recipient's group.
        options.mode(0o640);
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
