//! A store made again from the archive, and what it must remember of that.
//!
//! The lost node went on after its last copy, and sent files that this log knows nothing of. Their names must not be
//! used again for other bytes. So after a restore, the numbers in names jump past any that it can have reached.

use std::{fs, io, path::Path};

use chrono::{NaiveDate, TimeDelta};
use serde::{Deserialize, Serialize};

use super::{
    Archive, Fact, Store, checkpoint::StoredCheckpoint, create_private, log::Log, segments::Segments, sync_folder,
    unless_absent,
};
use crate::values::{EntryNumber, time::Timestamp};

/// The [`Restore::name_offset`] grows by this for each second between the log's end and the restore. No node makes so
/// many versions of one file in a second, so two restores from the same copy do not meet either.
const OFFSET_FOR_EACH_SECOND: u64 = 1_000;
/// In the node's folder, where a store is put together. It holds a whole node's folder.
const DRAFT: &str = "restoring";

/// Its JSON is kept in the reporting log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restore {
    /// The time of the last entry that the archive had.
    pub known_until: Timestamp,
    /// What is added to the version in a file's name, if the lost node may have used that name.
    pub name_offset: u64,
    /// What was sent from this time on is put into the outboxes again.
    pub send_again_since: Timestamp,
}

/// The restores that a log has been through.
#[derive(Debug, Clone, Default)]
pub struct Restores {
    /// In rising order.
    name_offsets: Vec<u64>,
    last: Option<LastRestore>,
}

#[derive(Debug, Clone, Copy)]
pub struct LastRestore {
    pub restore: Restore,
    pub at: Timestamp,
    pub is_reviewed: bool,
    /// The outboxes have the files of the entries from this one on. It is 0 once they have all.
    pub sent_again_down_to: EntryNumber,
}

impl LastRestore {
    /// Whether the outboxes still lack files from before the restore.
    pub fn is_refilling(&self) -> bool {
        self.sent_again_down_to > EntryNumber::MIN
    }
}

impl Restores {
    pub(super) fn add(&mut self, entry: EntryNumber, at: Timestamp, restore: Restore) {
        self.name_offsets.push(restore.name_offset);
        self.last = Some(LastRestore { restore, at, is_reviewed: false, sent_again_down_to: entry });
    }

    pub(super) fn mark_reviewed(&mut self) {
        if let Some(last) = &mut self.last {
            last.is_reviewed = true;
        }
    }

    pub(super) fn mark_sent_again(&mut self, down_to: EntryNumber) {
        if let Some(last) = &mut self.last {
            last.sent_again_down_to = down_to;
        }
    }

    pub fn last(&self) -> Option<LastRestore> {
        self.last
    }

    /// The last restore, until an operator has looked at what it may have lost.
    pub fn unreviewed(&self) -> Option<LastRestore> {
        self.last.filter(|last| !last.is_reviewed)
    }

    /// The offset for a name with this date in it. The lost node cannot have named a day after the restore.
    pub fn name_offset_for(&self, date: NaiveDate) -> Option<u64> {
        self.last.filter(|last| date <= last.at.date_naive()).map(|last| last.restore.name_offset)
    }

    /// The version of a day's reports that a file's name stands for.
    pub fn version_in_name(&self, number: u64) -> u64 {
        number - self.name_offsets.iter().rfind(|&&offset| offset < number).unwrap_or(&0)
    }
}

impl Store {
    /// Makes a store from the archive, out of sight until [`Store::finish_restore`]. So a restore that is cut off leaves
    /// nothing that looks like a node, and can be begun again. Unless `keeps_all`, each file of the log but the last is
    /// fetched only while it is read, and those before a checkpoint are not read.
    pub fn begin_restore(folder: &Path, archive: &Archive, keeps_all: bool) -> io::Result<Self> {
        if Self::exists(folder) {
            return Err(io::Error::other("it has a reporting log already: restore into a new folder"));
        }
        let last =
            archive.last_segment()?.ok_or_else(|| io::Error::other("the archive holds no file of a reporting log"))?;
        let draft = folder.join(DRAFT);
        create_private(folder)?;
        unless_absent(fs::remove_dir_all(&draft))?;
        fs::create_dir_all(draft.join("log"))?;
        let mut segments = Segments::find(&draft.join("log"), None)?;
        let first = if keeps_all { 1 } else { last };
        for segment in first..=last {
            segments.put(segment, |file| archive.fetch(segment, file).map(drop))?;
        }
        segments.begin_next()?;
        // Files that are on the disk anyway have their whole hash chain checked.
        let checkpoints = if keeps_all { Vec::new() } else { StoredCheckpoint::at_hand(Some(archive)) };
        let shortcuts = Vec::from_iter(checkpoints.iter().map(|checkpoint| checkpoint.header.position));
        Self::with_log(&draft, Log::open_after(&draft.join("log"), Some(archive.clone()), &shortcuts)?)
    }

    /// Logs the restore, before anything else is logged. Outboxes get the files of the last `keep_days` again.
    pub fn record_restore(&mut self, by: &str, keep_days: i64, now: Timestamp) -> io::Result<Restore> {
        let known_until = self.books.time_of_last_entry()?.unwrap_or(now);
        let seconds_lost = u64::try_from((now - known_until).num_seconds()).unwrap_or(0);
        let previous_offset = self.control.restores.last.map_or(0, |last| last.restore.name_offset);
        let restore = Restore {
            known_until,
            name_offset: previous_offset + OFFSET_FOR_EACH_SECOND * (seconds_lost + 1),
            send_again_since: now - TimeDelta::days(keep_days),
        };
        self.record_by(Some(by), Fact::Restored(restore), now)?;
        Ok(restore)
    }

    /// Moves the store into the node's folder. The log goes last, since that makes the folder a node's.
    pub fn finish_restore(self, folder: &Path, archive: &Archive) -> io::Result<Self> {
        self.register.sync()?;
        self.books.sync()?;
        drop(self);
        let draft = folder.join(DRAFT);
        for name in ["views", "log"] {
            unless_absent(fs::remove_dir_all(folder.join(name)))?;
            fs::rename(draft.join(name), folder.join(name))?;
        }
        sync_folder(folder)?;
        fs::remove_dir_all(draft)?;
        Self::open_with(folder, Some(archive.clone()))
    }
}
