//! New names for files after a restore, where the lost node may have used the plain ones.

use std::io;

use chrono::{Days, NaiveDate};

use crate::{query::Snapshot, store::PendingDelivery};

/// The name of an LEI update's notice has the date of the event, which says nothing of when it was sent.
const NOTICES_ARE_RENAMED_FOR: Days = Days::new(30);

/// What is added to the numbers in the names of these files, if a lost node may have used the plain ones.
pub fn name_offset(snapshot: &Snapshot, due: PendingDelivery) -> io::Result<Option<u64>> {
    if snapshot.control().restores().last().is_none() {
        return Ok(None);
    }
    // The first date on which a node can have sent such a name.
    let date = match due {
        PendingDelivery::InstrumentFile(_) | PendingDelivery::Restored(_) => return Ok(None),
        // A restore takes a test clock back, so nothing tells how far the lost one had come.
        _ if snapshot.control().test_clock().is_some() => NaiveDate::MIN,
        PendingDelivery::Answer(entry) => snapshot.books().receipt(entry)?.received_at.date_naive(),
        PendingDelivery::Results { at, .. } => at.date_naive().pred_opt().unwrap_or(NaiveDate::MIN),
        PendingDelivery::Day { day, .. } => day.next().date(),
        PendingDelivery::Notices { update, is_applied, .. } => {
            let issued = snapshot.books().notices_issued(update, is_applied)?.unwrap_or_default();
            issued.on.checked_sub_days(NOTICES_ARE_RENAMED_FOR).unwrap_or(NaiveDate::MIN)
        }
    };
    Ok(snapshot.control().restores().name_offset_for(date))
}
