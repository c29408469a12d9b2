//! Writes the files of one delivery, whatever its kind.

use std::io;

use super::{Outbox, Outboxes, end_of_day, feedback, lei_notices, name_offset, restore_notice};
use crate::{
    error::broken_invariant,
    query::Snapshot,
    store::{Addressee, FileReceipt, PendingDelivery},
    values::EntryNumber,
};

/// A recipient's failure is kept in `outbox`, and holds up no other's files.
pub fn send(snapshot: &Snapshot, due: PendingDelivery, outbox: &mut Outbox) -> io::Result<()> {
    match due {
        PendingDelivery::Answer(entry) => feedback::send_answer(snapshot, entry, outbox),
        PendingDelivery::Results { run, .. } => feedback::send_results(snapshot, run, outbox),
        PendingDelivery::Day { day, version, .. } => end_of_day::send_day(snapshot, day, version, outbox),
        PendingDelivery::Notices { update, is_applied, .. } => {
            lei_notices::send_notices(snapshot, update, is_applied, outbox)
        }
        PendingDelivery::Restored(entry) => restore_notice::send_restore_notices(snapshot, entry, outbox),
        PendingDelivery::InstrumentFile(entry) => send_instrument_file(snapshot, entry, outbox),
    }
}

/// Puts an earlier answer into its sender's outbox once more, under the name that it had.
pub fn answer_again(snapshot: &Snapshot, receipt: &FileReceipt, outboxes: Outboxes) -> io::Result<()> {
    let due = PendingDelivery::Answer(receipt.number);
    let offset = match snapshot.books().sent_before(receipt.number.next()).next().transpose()? {
        Some(sent) if sent.due == due => sent.name_offset,
        _ => name_offset(snapshot, due)?,
    };
    let mut outbox = Outbox::new(outboxes, offset);
    send(snapshot, due, &mut outbox)?;
    outbox.delivered().map(drop)
}

fn send_instrument_file(snapshot: &Snapshot, entry: EntryNumber, outbox: &mut Outbox) -> io::Result<()> {
    let instruments = snapshot.register().instruments();
    let unknown = || broken_invariant(format!("the file of entry {entry} is due, and unknown"));
    let outgoing = instruments.outgoing_file(entry)?.ok_or_else(unknown)?;
    if let Addressee::Client(lei) = outgoing.to {
        outbox.deliver(lei, &outgoing.name, |out| io::copy(&mut instruments.file(&outgoing)?, out).map(drop));
    }
    Ok(())
}
