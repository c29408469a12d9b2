//! The files in an outbox once their recipient has lost a grant or an authority's mandate. They leave the folder, and a
//! recipient that still has other rights gets the day's files anew.

use std::{collections::BTreeSet, fs, io};

use chrono::{Days, NaiveDate};

use super::Outboxes;
use crate::{
    end_of_day::ClosingOrder,
    query::{SharedFile, Snapshot, may_keep},
    store::{Fact, PendingDelivery, Store, unless_absent},
    values::{Lei, WorkingDay, time::Timestamp},
};

/// Removes from the outboxes what their recipients may no longer have. One folder's failure spares no other.
pub fn remove_withdrawn_files(store: &Store, outboxes: &Outboxes, today: NaiveDate) -> io::Result<()> {
    let mut outcome = Ok(());
    for recipient in store.control().permits().with_withdrawn_rights() {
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
pub fn order_replacements(store: &mut Store, keep_days: u64, now: Timestamp) -> io::Result<()> {
    let (control, today) = (std::sync::Arc::clone(store.control()), now.date_naive());
    for recipient in control.permits().with_withdrawn_rights() {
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
    let permits = store.control().permits();
    if permits.may_keep_file(recipient, file.day, file.issued, today)
        || !permits.gets_files_again(recipient, file.day, today)
    {
        return Ok(None);
    }
    Ok(Some(ClosingOrder { version: last.version + 1, recipient: Some(recipient), ..theirs.clone() }))
}

/// The recipients who must get none of these files.
pub(super) fn barred_from(snapshot: &Snapshot, due: PendingDelivery) -> io::Result<BTreeSet<Lei>> {
    let (permits, today) = (snapshot.control().permits(), snapshot.now().date_naive());
    let file = match due {
        PendingDelivery::Day { day, version, .. } => SharedFile::of_day(snapshot.books(), day, version.into())?,
        PendingDelivery::Notices { update, is_applied, .. } => {
            SharedFile::of_notice(snapshot.books(), update, is_applied, today)?
        }
        PendingDelivery::Answer(_)
        | PendingDelivery::InstrumentFile(_)
        | PendingDelivery::Results { .. }
        | PendingDelivery::Restored(_) => return Ok(BTreeSet::new()),
    };
    let is_barred = |recipient: &Lei| !permits.may_keep_file(*recipient, file.day, file.issued, today);
    Ok(permits.with_withdrawn_rights().filter(is_barred).collect())
}
