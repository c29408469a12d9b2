//! What a store that was made again from the archive must remember of that.
//!
//! The lost node went on after its last copy, and sent files that this log knows nothing of. Their names must not be
//! used again for other bytes. So after a restore, the numbers in names jump past any that it can have reached.

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::values::{EntryNumber, time::Timestamp};

/// The logged record of a restore from the archive. Its JSON is a stored format.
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

/// The latest restore, and how far its review and the refilling of the outboxes have come.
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
