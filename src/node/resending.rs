//! Clients' files after a restore: new names where the lost node may have used the old, a notice for each firm, and the
//! outboxes as they were.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use chrono::{Days, NaiveDate};
use serde::Serialize;

use super::snapshot::Snapshot;
use crate::{
    delivery::{Outbox, Outboxes, Withheld},
    federation::MemberName,
    reference::Dataset,
    store::{Fact, PendingDelivery, SentRecord},
    values::{Digest, EntryNumber, Lei, time::Timestamp},
};

/// Answers that are made again between two entries of the log.
const ANSWERS_AT_A_TIME: usize = 200;
/// The name of an LEI update's notice has the date of the event, which says nothing of when it was sent.
const NOTICES_ARE_RENAMED_FOR: Days = Days::new(30);

/// Clients' programs read this JSON.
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

#[derive(Serialize)]
struct LastSubmission {
    id: Digest,
    name: String,
    received_at: Timestamp,
}

impl Snapshot {
    /// What is added to the numbers in the names of these files, if a lost node may have used the plain ones.
    pub fn name_offset(&self, due: PendingDelivery) -> io::Result<Option<u64>> {
        if self.control.restores.last().is_none() {
            return Ok(None);
        }
        // The first date on which a node can have sent such a name.
        let date = match due {
            PendingDelivery::Letter(_) | PendingDelivery::Restored(_) => return Ok(None),
            // A restore takes a test clock back, so nothing tells how far the lost one had come.
            _ if self.control.test_clock.is_some() => NaiveDate::MIN,
            PendingDelivery::Answer(entry) => self.books.receipt(entry)?.received_at.date_naive(),
            PendingDelivery::Results { at, .. } => at.date_naive().pred_opt().unwrap_or(NaiveDate::MIN),
            PendingDelivery::Day { day, .. } => day.next().date(),
            PendingDelivery::Notices { update, is_applied, .. } => {
                let issued = self.books.notices_issued(update, is_applied)?.unwrap_or_default();
                issued.on.checked_sub_days(NOTICES_ARE_RENAMED_FOR).unwrap_or(NaiveDate::MIN)
            }
        };
        Ok(self.control.restores.name_offset_for(date))
    }

    /// Tells each firm from when to send its files again.
    pub fn send_restore_notices(&self, entry: EntryNumber, outbox: &mut Outbox) -> io::Result<()> {
        let Some(last) = self.control.restores.last() else { return Ok(()) };
        for firm in self.control.accounts.firms() {
            let last_submission = self.books.receipts_of(firm, entry).next().transpose()?.map(|receipt| {
                LastSubmission { id: receipt.digest, name: receipt.name, received_at: receipt.received_at }
            });
            let notice = RestoreNotice {
                format: 1,
                repository: &self.name,
                restored_at: last.at,
                known_until: last.restore.known_until,
                last_submission,
                advice: "The repository was restored from a copy. Send again every file and LEI request that you sent \
                         after known_until. A file that it still has is not taken twice. A report from before yesterday \
                         needs a new reporting timestamp.",
            };
            let name =
                format!("{}_restored_{firm}_{}_{}.json", self.sender, last.at.date_naive(), last.restore.name_offset);
            outbox.deliver(firm, &name, |out| Ok(serde_json::to_writer_pretty(out, &notice)?));
        }
        Ok(())
    }

    /// The reference data that the node had before a restore, and that nobody has imported again.
    pub fn reference_lost_in_restore(&self) -> Vec<Dataset> {
        if self.control.restores.unreviewed().is_none() {
            return Vec::new();
        }
        self.control.imported.keys().copied().filter(|dataset| !self.reference.has(*dataset)).collect()
    }

    /// Whether the outboxes still lack files from before a restore. Without the reference data those would come out wrong,
    /// so they wait for it.
    pub fn owes_files_again(&self) -> bool {
        let is_unfinished = self.control.restores.last().is_some_and(|last| last.is_refilling());
        is_unfinished && self.reference_lost_in_restore().is_empty()
    }

    /// Makes the next few deliveries again, the latest first. Returns the fact that says how far that has come.
    pub fn send_some_again(&self, outboxes: &Outboxes) -> io::Result<Fact> {
        let (mut down_to, mut renamed) = (EntryNumber::MIN, BTreeMap::new());
        if let Some(last) = self.control.restores.last() {
            for (count, sent) in self.books.sent_before(last.sent_again_down_to).enumerate() {
                let sent = sent?;
                self.go_on()?;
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
                renamed.extend(self.send_again(sent, last.restore.name_offset, outboxes)?);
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
        &self,
        sent: SentRecord,
        new_offset: u64,
        outboxes: &Outboxes,
    ) -> io::Result<BTreeMap<String, Digest>> {
        let withheld = Withheld::default();
        withheld.add(self.barred_from(sent.due)?);
        let outbox = |name_offset| Outbox::new(outboxes.clone(), name_offset).withholding(withheld.clone());
        match sent.due {
            // The last restore has a notice of its own.
            PendingDelivery::Restored(_) => return Ok(BTreeMap::new()),
            // The log has its very bytes.
            PendingDelivery::Letter(_) => {
                let mut outbox = outbox(None);
                self.send(sent.due, &mut outbox)?;
                return delivered_where_possible(&mut outbox).map(|_| BTreeMap::new());
            }
            _ => {}
        }
        let mut as_before = outbox(sent.name_offset).as_sent_before(self.books.clone());
        self.send(sent.due, &mut as_before)?;
        delivered_where_possible(&mut as_before)?;
        let recipients = self.without_later_version(sent.due, as_before.changed())?;
        if recipients.is_empty() {
            return Ok(BTreeMap::new());
        }
        let mut renamed = outbox(Some(new_offset)).only_for(recipients);
        self.send(sent.due, &mut renamed)?;
        delivered_where_possible(&mut renamed)
    }

    /// Those of the recipients for whom no later version replaces these files. A new name has a higher number than any old
    /// one, so an outdated version must not get one.
    fn without_later_version(&self, due: PendingDelivery, mut recipients: BTreeSet<Lei>) -> io::Result<BTreeSet<Lei>> {
        match due {
            PendingDelivery::Day { day, version, .. } => {
                for closing in self.books.closings(Some(day)) {
                    let closing = closing?;
                    if closing.version > version {
                        recipients.retain(|recipient| closing.recipient.is_some_and(|only| only != *recipient));
                    }
                }
            }
            PendingDelivery::Results { run, .. } => {
                let day = self.books.run(run)?.map(|run| run.day);
                for later in self.books.runs() {
                    let later = later?;
                    let is_of_same_day = later.number > run && Some(later.day) == day && later.summary.is_some();
                    if is_of_same_day && !self.register.have_same_results(run, later.number)? {
                        recipients.clear();
                    }
                }
            }
            _ => {}
        }
        Ok(recipients)
    }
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
