//! The files in an outbox once their recipient has lost a grant or an authority's mandate. They are no longer served,
//! they leave the folder, and a recipient that still has other rights gets the day's files anew.

use std::{collections::BTreeSet, fs, io};

use chrono::{Days, NaiveDate};

use super::snapshot::Snapshot;
use crate::{
    access::IssuedAt,
    delivery::Outboxes,
    end_of_day::ClosingOrder,
    store::{Books, ControlState, Fact, PendingDelivery, Store, unless_absent},
    values::{Lei, UpdateNumber, WorkingDay, time::Timestamp},
};

/// A file that can hold other parties' data.
struct SharedFile {
    /// The day that its data is of.
    day: NaiveDate,
    issued: IssuedAt,
}

impl SharedFile {
    /// A delivery that the books do not know was lost in a restore. It counts as older than any withdrawal.
    fn of_day(books: &Books, day: WorkingDay, version: u64) -> io::Result<Self> {
        Ok(Self { day: day.date(), issued: books.closing_issued(day, version)?.unwrap_or_default() })
    }

    fn of_notice(books: &Books, update: UpdateNumber, is_applied: bool, today: NaiveDate) -> io::Result<Self> {
        Ok(match books.notices_issued(update, is_applied)? {
            Some(issued) => Self { day: issued.on, issued },
            None => Self { day: today, issued: IssuedAt::default() },
        })
    }

    /// `None` for a file that holds only what its recipient has sent itself, or the results of that.
    fn named(name: &str, books: &Books, control: &ControlState, today: NaiveDate) -> io::Result<Option<Self>> {
        let parts: Vec<_> = name.split('_').collect();
        let [_sender, kind, _recipient, date, number, _part] = parts[..] else { return Ok(None) };
        if let (Some(stage), Ok(update)) = (kind.strip_prefix("lei-update-"), number.parse()) {
            return Self::of_notice(books, update, stage == "applied", today).map(Some);
        }
        match (date.parse(), number.strip_prefix('v').map(str::parse)) {
            (Ok(day), Some(Ok(number))) if kind != "reconciliation" => {
                Self::of_day(books, day, control.restores.version_in_name(number)).map(Some)
            }
            _ => Ok(None),
        }
    }
}

/// Whether a file in the recipient's outbox may still be given to it.
pub(super) fn may_keep(
    recipient: Lei,
    name: &str,
    books: &Books,
    control: &ControlState,
    today: NaiveDate,
) -> io::Result<bool> {
    let shared = SharedFile::named(name, books, control, today)?;
    Ok(shared.is_none_or(|file| control.permits.may_keep_file(recipient, file.day, file.issued, today)))
}

/// Removes from the outboxes what their recipients may no longer have. One folder's failure spares no other.
pub(super) fn remove_withdrawn_files(store: &Store, outboxes: &Outboxes, today: NaiveDate) -> io::Result<()> {
    let mut outcome = Ok(());
    for recipient in store.control().permits.with_withdrawn_rights() {
        if let Err(error) = remove_files_of(recipient, store, outboxes, today) {
            let cause = format!("files that {recipient} may no longer have are still in its outbox: {error}");
            outcome = Err(io::Error::new(error.kind(), cause));
        }
    }
    outcome
}

fn remove_files_of(recipient: Lei, store: &Store, outboxes: &Outboxes, today: NaiveDate) -> io::Result<()> {
    let entries = match fs::read_dir(outboxes.of(recipient)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        entries => entries?,
    };
    for entry in entries {
        let entry = entry?;
        // A draft that a crash has left is named like its file, with a dot in front.
        if !may_keep(recipient, &entry.file_name().to_string_lossy(), store.books(), store.control(), today)? {
            unless_absent(fs::remove_file(entry.path()))?;
        }
    }
    Ok(())
}

/// Orders a new version of each recent day for a recipient that has lost its files and still has a right to some.
pub(super) fn order_replacements(store: &mut Store, keep_days: u64, now: Timestamp) -> io::Result<()> {
    let (control, today) = (std::sync::Arc::clone(store.control()), now.date_naive());
    for recipient in control.permits.with_withdrawn_rights() {
        let mut day = WorkingDay::on_or_after(today.checked_sub_days(Days::new(keep_days)).unwrap_or(today));
        while day.date() < today {
            if let Some(closing) = replacement(store, recipient, day, today)? {
                store.record_by(None, Fact::DayClosed(closing), now)?;
            }
            day = day.next();
        }
    }
    Ok(())
}

fn replacement(store: &Store, recipient: Lei, day: WorkingDay, today: NaiveDate) -> io::Result<Option<ClosingOrder>> {
    let closings = store.books().closings(Some(day)).collect::<io::Result<Vec<_>>>()?;
    let theirs = closings.iter().rfind(|closing| closing.recipient.is_none_or(|only| only == recipient));
    let (Some(theirs), Some(last)) = (theirs, closings.last()) else { return Ok(None) };
    let file = SharedFile::of_day(store.books(), day, theirs.version.into())?;
    let permits = &store.control().permits;
    if permits.may_keep_file(recipient, file.day, file.issued, today)
        || !permits.gets_files_again(recipient, file.day, today)
    {
        return Ok(None);
    }
    Ok(Some(ClosingOrder { version: last.version + 1, recipient: Some(recipient), ..theirs.clone() }))
}

impl Snapshot {
    /// The recipients who must get none of these files.
    pub fn barred_from(&self, due: PendingDelivery) -> io::Result<BTreeSet<Lei>> {
        let (permits, today) = (&self.control.permits, self.now.date_naive());
        let file = match due {
            PendingDelivery::Day { day, version, .. } => SharedFile::of_day(&self.books, day, version.into())?,
            PendingDelivery::Notices { update, is_applied, .. } => {
                SharedFile::of_notice(&self.books, update, is_applied, today)?
            }
            PendingDelivery::Answer(_)
            | PendingDelivery::Letter(_)
            | PendingDelivery::Results { .. }
            | PendingDelivery::Restored(_) => return Ok(BTreeSet::new()),
        };
        let is_barred = |recipient: &Lei| !permits.may_keep_file(*recipient, file.day, file.issued, today);
        Ok(permits.with_withdrawn_rights().filter(is_barred).collect())
    }
}
