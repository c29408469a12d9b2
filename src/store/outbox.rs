//! Files for clients: a folder for each recipient's LEI, in which a file appears whole or not at all.

use std::{
    fs::{self, File},
    io::{self, BufWriter},
    path::PathBuf,
};

use super::{create_private, sync_folder};
use crate::values::Lei;

pub struct Outbox {
    folder: PathBuf,
}

impl Outbox {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    /// Returns the file's path within the outbox.
    pub fn deliver(
        &self,
        recipient: Lei,
        name: &str,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> io::Result<String> {
        let (draft, folder) = (self.folder.join(".draft"), self.folder.join(recipient.as_str()));
        create_private(&folder)?;
        let mut out = BufWriter::new(File::create(&draft)?);
        write(&mut out)?;
        out.into_inner()?.sync_all()?;
        fs::rename(draft, folder.join(name))?;
        sync_folder(&folder)?;
        sync_folder(&self.folder)?;
        Ok(format!("{recipient}/{name}"))
    }
}
