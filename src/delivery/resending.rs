//! Fills the outboxes again after a restore.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use super::{Outbox, Outboxes, Withheld, send, withdrawal::barred_from};
use crate::{
    query::Snapshot,
    store::{Fact, PendingDelivery, SentRecord},
    values::{Digest, EntryNumber, Lei},
};

/// Answers that are made again between two entries of the log.
const ANSWERS_AT_A_TIME: usize = 200;
/// Makes the next few deliveries again, the latest first. Returns the fact that says how far that has come.
pub(super) fn send_some_again(snapshot: &Snapshot, outboxes: &Outboxes) -> io::Result<Fact> {
    let (mut down_to, mut renamed) = (EntryNumber::MIN, BTreeMap::new());
    if let Some(last) = snapshot.control().restores().last() {
        for (count, sent) in snapshot.books().sent_before(last.sent_again_down_to).enumerate() {
            let sent = sent?;
            snapshot.check_not_cancelled()?;
            // A delivery that was stuck for long is out of order, so the search ends only at an answer.
            if sent.at < last.restore.send_again_since {
                match sent.due {
                    PendingDelivery::Answer(_) => break,
                    _ => continue,
                }
            }
            // What was still due at the restore has been sent since, by this node.
            if sent.at > last.at || sent.name_offset == Some(last.restore.name_offset) {
                continue;
            }
            renamed.extend(send_again(snapshot, sent, last.restore.name_offset, outboxes)?);
            if count + 1 >= ANSWERS_AT_A_TIME || !matches!(sent.due, PendingDelivery::Answer(_)) {
                down_to = sent.due.entry();
                break;
            }
        }
    }
    let (files, digests) = renamed.into_iter().unzip();
    Ok(Fact::SentAgain { down_to, files, digests })
}

/// Returns the files that got new names, because their bytes could not be made as they were.
fn send_again(
    snapshot: &Snapshot,
    sent: SentRecord,
    new_offset: u64,
    outboxes: &Outboxes,
) -> io::Result<BTreeMap<String, Digest>> {
    let withheld = Withheld::default();
    withheld.add(barred_from(snapshot, sent.due)?);
    let outbox = |name_offset| Outbox::new(outboxes.clone(), name_offset).withholding(withheld.clone());
    match sent.due {
        // The last restore has a notice of its own.
        PendingDelivery::Restored(_) => return Ok(BTreeMap::new()),
        // The log has its very bytes.
        PendingDelivery::InstrumentFile(_) => {
            let mut outbox = outbox(None);
            send(snapshot, sent.due, &mut outbox)?;
            return delivered_where_possible(&mut outbox).map(|_| BTreeMap::new());
        }
        _ => {}
    }
    let mut as_before = outbox(sent.name_offset).as_sent_before(snapshot.books().clone());
    send(snapshot, sent.due, &mut as_before)?;
    delivered_where_possible(&mut as_before)?;
    let recipients = without_later_version(snapshot, sent.due, as_before.changed())?;
    if recipients.is_empty() {
        return Ok(BTreeMap::new());
    }
    let mut renamed = outbox(Some(new_offset)).only_for(recipients);
    send(snapshot, sent.due, &mut renamed)?;
    delivered_where_possible(&mut renamed)
}

/// Those of the recipients for whom no later version replaces these files. A new name has a higher number than any old
/// one, so an outdated version must not get one.
fn without_later_version(
    snapshot: &Snapshot,
    due: PendingDelivery,
    mut recipients: BTreeSet<Lei>,
) -> io::Result<BTreeSet<Lei>> {
    match due {
        PendingDelivery::Day { day, version, .. } => {
            for closing in snapshot.books().closings(Some(day)) {
                let closing = closing?;
                if closing.version > version {
                    recipients.retain(|recipient| closing.recipient.is_some_and(|only| only != *recipient));
                }
            }
        }
        PendingDelivery::Results { run, .. } => {
            let day = snapshot.books().run(run)?.map(|run| run.day);
            for later in snapshot.books().runs() {
                let later = later?;
                let is_of_same_day = later.number > run && Some(later.day) == day && later.summary.is_some();
                if is_of_same_day && !snapshot.register().have_same_results(run, later.number)? {
                    recipients.clear();
                }
            }
        }
        _ => {}
    }
    Ok(recipients)
}

/// The files that are out. A folder that cannot be written is left out, since it would hold up everyone else's files.
fn delivered_where_possible(outbox: &mut Outbox) -> io::Result<BTreeMap<String, Digest>> {
    match outbox.delivered() {
        Ok(_) => {}
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::PermissionDenied | io::ErrorKind::NotADirectory | io::ErrorKind::AlreadyExists
            ) =>
        {
            tracing::error!(%error, "a file from before the restore is not put back into its outbox");
        }
        Err(error) => return Err(error),
    }
    outbox.delivered().cloned()
}
