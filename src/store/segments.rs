//! The files of the reporting log. All but the last are sealed, and those may have left the disk for the archive.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, Write},
    path::{Path, PathBuf},
};

use super::{
    archive::Archive,
    files::{segment_name, segment_number, sync_folder},
};

pub(super) const HEADER: &[u8; 16] = b"intertr log 1\n\0\0";

/// The numbered files of the reporting log, on the disk or in the archive.
#[derive(Clone)]
pub(super) struct Segments {
    folder: PathBuf,
    archive: Option<Archive>,
    last: u32,
}

impl Segments {
    pub fn find(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        let mut last = 0;
        for entry in fs::read_dir(folder)? {
            last = last.max(entry?.file_name().to_str().and_then(segment_number).unwrap_or(0));
        }
        Ok(Self { folder: folder.into(), archive, last })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn archive(&self) -> Option<&Archive> {
        self.archive.as_ref()
    }

    /// The one that is being written, or 0 if there is none.
    pub fn last(&self) -> u32 {
        self.last
    }

    pub fn set_archive(&mut self, archive: Option<Archive>) {
        self.archive = archive;
    }

    pub fn path(&self, segment: u32) -> PathBuf {
        self.folder.join(segment_name(segment))
    }

    /// At the end of its header.
    pub fn open(&self, segment: u32) -> io::Result<File> {
        let path = self.path(segment);
        let opened = match (File::open(&path), &self.archive) {
            (Err(error), Some(archive)) if error.kind() == io::ErrorKind::NotFound => {
                let mut copy = tempfile::tempfile_in(&self.folder)?;
                archive.fetch(segment, &mut copy).and_then(|_| copy.rewind()).map(|()| copy)
            }
            (opened, _) => opened,
        };
        let mut file = opened.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))?;
        let mut header = [0; HEADER.len()];
        if file.read_exact(&mut header).is_err() || header != *HEADER {
            let cause = format!("{} is not a reporting log of format 1", path.display());
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        Ok(file)
    }

    pub fn begin_next(&mut self) -> io::Result<()> {
        self.put(self.last + 1, |file| file.write_all(HEADER))
    }

    /// It appears whole or not at all.
    pub fn put(&mut self, segment: u32, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
        let draft = self.folder.join("segment.new");
        let mut file = File::create(&draft)?;
        write(&mut file)?;
        file.sync_all()?;
        fs::rename(draft, self.path(segment))?;
        self.last = self.last.max(segment);
        sync_folder(&self.folder)
    }
}
