//! Takes in clients' files, in bounded memory and bounded disk, and each only once.

use std::{
    io,
    sync::{Mutex, PoisonError},
};

use super::{Node, crash_marks::Attempt, room::DiskRoom};
use crate::{
    delivery::Outbox,
    store::{FileReceipt, PendingDelivery, Submission, Upload},
    values::{Digest, Lei},
};

/// Files up to this size do not wait while a larger one is read.
const SMALL_BYTES: u64 = 1 << 20;
/// A file is copied to scratch space, and then to the log. What its reports take is known only once it is verified.
const ROOM_FOR_EACH_BYTE: u64 = 2;

/// A file's reports are all in memory until it is stored, so they take turns: of the small and of the large, one
/// is read while another is stored.
#[derive(Default)]
pub(super) struct IntakeSlots([[Mutex<()>; 2]; 2]);

impl IntakeSlots {
    /// `read` has its turn until it is the turn of `store`.
    pub fn pass<T, U>(
        &self,
        bytes: u64,
        read: impl FnOnce() -> io::Result<T>,
        store: impl FnOnce(T) -> io::Result<U>,
    ) -> io::Result<U> {
        let [reading, storing] = &self.0[usize::from(bytes > SMALL_BYTES)];
        let first = reading.lock().unwrap_or_else(PoisonError::into_inner);
        let (read, _second) = (read()?, storing.lock().unwrap_or_else(PoisonError::into_inner));
        drop(first);
        store(read)
    }
}

pub struct TakenFile {
    pub receipt: FileReceipt,
    /// False if the sender had sent these bytes before.
    pub is_new: bool,
}

/// A file in `Status::waiting`, until this is dropped.
struct Waiting<'a>(&'a Node, (Lei, Digest));

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.status_watch.update(|status| {
            let at = status.waiting.iter().rposition(|(file, _)| *file == self.1);
            at.into_iter().for_each(|at| _ = status.waiting.remove(at));
        });
    }
}

impl Node {
    pub fn free_disk_bytes(&self) -> io::Result<u64> {
        Ok(DiskRoom::of(&self.scratch_folder, &self.config().limits)?.free_bytes)
    }

    /// Fails unless a file of this size leaves the room that the day's other work needs.
    pub fn check_has_room(&self, bytes: u64) -> io::Result<()> {
        DiskRoom::of(&self.scratch_folder, &self.config().limits)?.check(bytes.saturating_mul(ROOM_FOR_EACH_BYTE))
    }

    /// Fails if the client has used up its quota for the day, or would with so many more bytes.
    pub(super) fn check_quota(&self, client: Lei, bytes: u64) -> io::Result<()> {
        let (snapshot, config) = (self.snapshot()?, self.config());
        DiskRoom::of(&self.scratch_folder, &config.limits)?.check_for(
            client,
            bytes,
            &snapshot.books,
            snapshot.now.date_naive(),
        )
    }

    /// Runs `take` for a client's file, unless that file has killed the node twice.
    pub(super) fn unless_set_aside<T>(
        &self,
        sender: Lei,
        digest: Digest,
        take: impl FnOnce(&Attempt) -> io::Result<T>,
    ) -> io::Result<T> {
        self.crash_marks.guard(sender, digest, || !self.status().has_stopped, take)
    }

    /// A place for a file that is arriving, which leaves nothing behind.
    pub fn scratch_file(&self) -> io::Result<std::fs::File> {
        tempfile::tempfile_in(&self.scratch_folder)
    }

    /// It is on disk with its verdicts when this returns, unless `is_wanted` turns it down once it is read.
    /// Bytes that `sender` has sent before are verified again only if `is_again`.
    pub fn take(
        &self,
        sender: Lei,
        upload: Upload,
        is_again: bool,
        is_wanted: impl FnOnce(&Submission) -> bool,
    ) -> io::Result<Option<TakenFile>> {
        let (digest, snapshot) = (upload.digest, self.snapshot()?);
        let known = || Ok::<_, io::Error>(snapshot.books.receipt_of(sender, digest)?.filter(|_| !is_again));
        if let Some(receipt) = known()? {
            return Ok(Some(TakenFile { receipt, is_new: false }));
        }
        self.status_watch.update(|status| status.waiting.push(((sender, digest), snapshot.now)));
        let _waiting = Waiting(self, (sender, digest));
        let bytes = upload.bytes;
        self.unless_set_aside(sender, digest, |attempt| {
            let read = || {
                if known()?.is_some() {
                    return Ok(None);
                }
                self.check_has_room(bytes)?;
                self.check_quota(sender, 0)?;
                attempt.begin()?;
                upload.read(self.config().limits.budget()).map(Some)
            };
            // The same bytes take the same lane, so two copies are never both verified.
            self.intake_slots.pass(bytes, read, |submission| {
                if let Some(receipt) = known()? {
                    return Ok(Some(TakenFile { receipt, is_new: false }));
                }
                let Some(submission) = submission.filter(is_wanted) else { return Ok(None) };
                self.call(|engine| engine.submit(submission).map(drop))?;
                Ok(snapshot.books.receipt_of(sender, digest)?.map(|receipt| TakenFile { receipt, is_new: true }))
            })
        })
    }

    /// Puts an earlier answer into its sender's outbox once more, under the name that it had.
    pub fn answer_again(&self, receipt: &FileReceipt) -> io::Result<()> {
        let (snapshot, due) = (self.snapshot()?, PendingDelivery::Answer(receipt.number));
        let name_offset = match snapshot.books.sent_before(receipt.number.next()).next().transpose()? {
            Some(sent) if sent.due == due => sent.name_offset,
            _ => snapshot.name_offset(due)?,
        };
        let mut outbox = Outbox::new(self.outboxes(), name_offset);
        snapshot.send(due, &mut outbox)?;
        outbox.delivered().map(drop)
    }
}
