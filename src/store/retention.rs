//! The log beyond one disk: sealing its files, and letting go of those that are archived.

use std::{fs, io};

use super::{Checkpoint, Store, unless_absent};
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

    /// Fixes the views as they are now, and seals the log's last file. It reads no row, so it costs about what
    /// [`Self::seal`] does. Archive the sealed files, and then call [`Checkpoint::keep_in`] on another thread.
    pub fn begin_checkpoint(&mut self, now: Timestamp) -> io::Result<Checkpoint> {
        self.check_is_current()?;
        self.log.seal()?;
        self.has_news = false;
        Ok(Checkpoint {
            register: self.register.snapshot_for_copy(),
            instruments: self.register.instruments.clone(),
            books: self.books.snapshot_for_copy()?,
            position: self.register.position(),
            made_at: now,
            scratch_folder: self.scratch_folder(),
        })
    }

    /// The sealed files that have no copy yet. They are archived in order.
    pub fn unarchived(&self) -> io::Result<std::ops::Range<u32>> {
        Ok(self.books.archived().next_back().transpose()?.map_or(1, |last| last.segment + 1)..self.log.end().segment)
    }

    /// Removes from this disk the files that were archived before a moment.
    pub fn let_go(&mut self, before: Timestamp) -> io::Result<()> {
        // Sync the views before deleting segments, or recovery would need a deleted one.
        self.register.sync()?;
        self.books.sync()?;
        self.log.note_end()?.sync_all()?;
        for archived in self.books.archived() {
            let archived = archived?;
            if archived.at < before && archived.segment < self.register.position().segment {
                unless_absent(fs::remove_file(self.log.segments.path(archived.segment)))?;
            }
        }
        Ok(())
    }
}
