//! The file that tells each firm of a restore.

use std::io;

use serde::Serialize;

use super::Outbox;
use crate::{
    federation::MemberName,
    query::Snapshot,
    values::{Digest, EntryNumber, time::Timestamp},
};

/// A firm's notice that the node was restored. Clients' programs read this JSON.
#[derive(Serialize)]
struct RestoreNotice<'a> {
    format: u32,
    repository: &'a MemberName,
    restored_at: Timestamp,
    /// What the client sent after this time is lost, even if it was acknowledged.
    known_until: Timestamp,
    last_submission: Option<LastSubmission>,
    advice: &'static str,
}

/// The last file of a firm's that the restored node has.
#[derive(Serialize)]
struct LastSubmission {
    id: Digest,
    name: String,
    received_at: Timestamp,
}

/// Tells each firm from when to send its files again.
pub(super) fn send_restore_notices(snapshot: &Snapshot, entry: EntryNumber, outbox: &mut Outbox) -> io::Result<()> {
    let Some(last) = snapshot.control().restores().last() else { return Ok(()) };
    for firm in snapshot.control().accounts().firms() {
        let last_submission = snapshot
            .books()
            .receipts_of(firm, entry)
            .next()
            .transpose()?
            .map(|receipt| LastSubmission { id: receipt.digest, name: receipt.name, received_at: receipt.received_at });
        let notice = RestoreNotice {
            format: 1,
            repository: snapshot.name(),
            restored_at: last.at,
            known_until: last.restore.known_until,
            last_submission,
            advice: "The repository was restored from a copy. Send again every file and LEI request that you sent \
                     after known_until. A file that it still has is not taken twice. A report from before yesterday \
                     needs a new reporting timestamp.",
        };
        let name =
            format!("{}_restored_{firm}_{}_{}.json", snapshot.sender(), last.at.date_naive(), last.restore.name_offset);
        outbox.deliver(firm, &name, |out| Ok(serde_json::to_writer_pretty(out, &notice)?));
    }
    Ok(())
}
