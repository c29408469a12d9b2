//! The log beyond one disk: sealing its files, letting go of those that are archived, and making a store from the copies.

use std::{fs, io, path::Path};

use super::{Archive, Store, create_private, segments::Segments, unless_absent};
use crate::values::time::Timestamp;

impl Store {
    /// Ends the log's last file, if there is anything new in it.
    pub fn seal(&mut self) -> io::Result<()> {
        if self.has_news {
            self.log.seal()?;
            self.has_news = false;
        }
        Ok(())
    }

    /// The sealed files that have no copy yet. They are archived in order.
    pub fn unarchived(&self) -> io::Result<std::ops::Range<u32>> {
        Ok(self.books.archived().next_back().transpose()?.map_or(1, |last| last.segment + 1)..self.log.end().segment)
    }

    /// Removes from this disk the files that were archived before a moment.
    pub fn let_go(&mut self, before: Timestamp) -> io::Result<()> {
        // The views hold word of each copy, and so have read past its file. They must not forget that in a crash.
        self.register.sync()?;
        self.books.sync()?;
        self.log.note_end()?.sync_all()?;
        for archived in self.books.archived() {
            let archived = archived?;
            if archived.at < before && archived.segment < self.register.position()?.segment {
                unless_absent(fs::remove_file(self.log.segments.path(archived.segment)))?;
            }
        }
        Ok(())
    }

    /// Unless `keeps_all`, each file but the last is fetched only while it is read.
    pub fn restore(folder: &Path, archive: &Archive, keeps_all: bool) -> io::Result<Self> {
        if Self::exists(folder) {
            return Err(io::Error::other("it has a reporting log already: restore into a new folder"));
        }
        let last =
            archive.last_segment()?.ok_or_else(|| io::Error::other("the archive holds no file of a reporting log"))?;
        // A restore that is cut off must not look like a shorter log.
        let draft = folder.join("log.new");
        create_private(folder)?;
        unless_absent(fs::remove_dir_all(&draft))?;
        fs::create_dir(&draft)?;
        let mut segments = Segments::find(&draft, None)?;
        for segment in if keeps_all { 1 } else { last }..=last {
            segments.put(segment, |file| archive.fetch(segment, file).map(drop))?;
        }
        segments.begin_next()?;
        drop(super::Log::open(&draft, Some(archive.clone()))?);
        unless_absent(fs::remove_dir_all(folder.join("views")))?;
        fs::rename(draft, folder.join("log"))?;
        Self::open_with(folder, Some(archive.clone()))
    }
}
