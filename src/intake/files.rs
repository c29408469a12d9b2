//! A file's way from its arrival to the committer, on the caller's thread.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use rustix::fs::{MemfdFlags, memfd_create};

use super::{
    DiskRoom, IntakeHost, Turn,
    crash_marks::{Attempt, CrashMarks},
    judge::{FileInHand, FileJudge},
    queue::FileQueue,
};
use crate::{
    config::Limits,
    delivery::Delivery,
    error::{NodeResult, StopCause},
    query::Snapshot,
    status::{Arrival, LiveStatus, StatusWatch, WaitingFile},
    store::{FileReceipt, Upload},
    values::{Lei, WorkingDay},
    verify::Categories,
};

/// A file is copied to scratch space, and then to the log. What its reports take is known only once it is verified.
const ROOM_FOR_EACH_BYTE: u64 = 2;
const MAX_BYTES_IN_MEMORY: u64 = 64 << 10;

/// Takes clients' files in turn, and guards the node against those that are too much for it.
///
/// A file first gets its place from [`Self::arrive`], and then goes through [`Self::take`] on a thread that may block.
pub struct Intake {
    queue: Arc<FileQueue>,
    judge: FileJudge,
    crash_marks: CrashMarks,
    scratch_folder: PathBuf,
    watch: Arc<StatusWatch>,
}

/// A client's file of reports, as it is handed to a node.
pub struct Offer {
    pub upload: Upload,
    pub turn: Turn,
    pub duplicates: Duplicates,
    /// Its writer may not have finished. It is then left alone if its end seems to be missing.
    pub may_be_unfinished: bool,
}

/// What is done with a file whose bytes its sender has sent before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    GetFirstAnswer,
    AreVerifiedAgain,
}

/// A client's file that is in the reporting log.
pub struct TakenFile {
    pub receipt: FileReceipt,
    /// False if the sender had sent these bytes before.
    pub is_new: bool,
}

/// Keeps a file among the node's waiting ones until it is dropped.
struct Waiting<'a> {
    watch: &'a StatusWatch,
    file: WaitingFile,
}

impl<'a> Waiting<'a> {
    fn new(watch: &'a StatusWatch, file: WaitingFile) -> Self {
        watch.update(|status| status.waiting.push(file));
        Self { watch, file }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.watch.update(|status| {
            if let Some(at) = status.waiting.iter().position(|file| *file == self.file) {
                status.waiting.remove(at);
            }
        });
    }
}

impl Intake {
    pub fn open(
        node_folder: &Path,
        scratch_folder: PathBuf,
        categories: Categories,
        watch: Arc<StatusWatch>,
    ) -> io::Result<Self> {
        let judge = FileJudge::new(node_folder.into(), categories, Arc::clone(&watch));
        Ok(Self {
            queue: Arc::default(),
            judge,
            crash_marks: CrashMarks::open(node_folder, &scratch_folder)?,
            scratch_folder,
            watch,
        })
    }

    /// Gives a file whose last byte has come its place among its sender's files. It does not block.
    pub fn arrive(&self, sender: Option<Lei>, arrival: Arrival) -> Turn {
        self.queue.join(sender, arrival)
    }

    /// A place for a file that is arriving, which leaves nothing behind.
    pub fn scratch_file(&self) -> io::Result<File> {
        tempfile::tempfile_in(&self.scratch_folder)
    }

    /// A place for a file that is announced to have exactly so many bytes. A small one stays in memory.
    pub fn scratch_file_for(&self, bytes: Option<u64>) -> io::Result<File> {
        if bytes.is_some_and(|bytes| bytes <= MAX_BYTES_IN_MEMORY)
            && let Ok(file) = memfd_create("upload", MemfdFlags::CLOEXEC)
        {
            return Ok(file.into());
        }
        self.scratch_file()
    }

    pub fn free_disk_bytes(&self, limits: &Limits) -> io::Result<u64> {
        Ok(DiskRoom::of(&self.scratch_folder, limits)?.free_bytes)
    }

    /// Fails unless a file of this size leaves the room that the day's other work needs.
    pub fn check_has_room(&self, bytes: u64, limits: &Limits) -> NodeResult<()> {
        DiskRoom::of(&self.scratch_folder, limits)?.check(bytes.saturating_mul(ROOM_FOR_EACH_BYTE))
    }

    /// Fails if the client has used up its quota for the day, or would with so many more bytes.
    pub fn check_quota(&self, snapshot: &Snapshot, client: Lei, bytes: u64) -> NodeResult<()> {
        let room = DiskRoom::of(&self.scratch_folder, &snapshot.config().limits)?;
        room.check_for(client, bytes, snapshot.books(), snapshot.now().date_naive())
    }

    /// The marks of the files that were set aside in the last day.
    pub fn recently_set_aside(&self) -> Vec<String> {
        self.crash_marks.recently_set_aside()
    }

    /// Runs `take` for a client's file, unless that file has killed the node twice.
    pub fn unless_set_aside<T>(
        &self,
        upload: Upload,
        take: impl FnOnce(Upload, &Attempt) -> NodeResult<T>,
    ) -> NodeResult<T> {
        let has_survived = || !self.watch.status().has_stopped;
        self.crash_marks.guard(upload.sender(), upload.digest(), has_survived, |attempt| take(upload, attempt))
    }

    /// Reads and judges the file, and has the host commit it. A small answer comes with it, for the caller to write.
    /// Returns `None` for an unfinished file that is left alone.
    pub fn take(&self, host: &dyn IntakeHost, offer: Offer) -> NodeResult<Option<(TakenFile, Option<Box<Delivery>>)>> {
        let Offer { upload, turn, duplicates, may_be_unfinished } = offer;
        let (sender, digest, bytes) = (upload.sender(), upload.digest(), upload.bytes());
        let arrival = turn.arrival();
        let taken_before = |snapshot: &Snapshot| -> io::Result<Option<TakenFile>> {
            let (Some(sender), Duplicates::GetFirstAnswer) = (sender, duplicates) else { return Ok(None) };
            Ok(snapshot.books().receipt_of(sender, digest)?.map(|receipt| TakenFile { receipt, is_new: false }))
        };
        let snapshot = host.snapshot()?;
        if let Some(taken) = taken_before(&snapshot)?
            && !snapshot.register().is_unfinished(taken.receipt.number)?
        {
            return Ok(Some((taken, None)));
        }
        let _waiting = Waiting::new(&self.watch, WaitingFile { sender, digest, arrival });
        // Times of receipt never go back. So a file that overtook one of the day before would push that into the new day.
        let own_day = WorkingDay::of(arrival.at);
        let is_its_turn = |status: &LiveStatus| status.awaits_files_of().is_none_or(|day| day >= own_day);
        loop {
            // A hold also ends by its age, which nobody announces.
            let status = self.watch.wait_until(Duration::from_secs(1), is_its_turn);
            if is_its_turn(&status) {
                break;
            } else if status.is_stopping || status.has_stopped {
                return Err(StopCause::HasStopped.into());
            }
        }
        turn.wait_to_be_read();
        // Two copies of a file go through here one after the other, so they are never both verified.
        self.unless_set_aside(upload, |upload, attempt| {
            let snapshot = host.snapshot()?;
            if let Some(taken) = taken_before(&snapshot)? {
                if snapshot.register().is_unfinished(taken.receipt.number)? {
                    return Err(io::Error::other("the node failed while it stored an earlier copy of this file").into());
                }
                return Ok(Some((taken, None)));
            }
            self.check_has_room(bytes, &snapshot.config().limits)?;
            if let Some(sender) = sender {
                self.check_quota(&snapshot, sender, 0)?;
            }
            let taken = self.judge.take(FileInHand { upload, turn, may_be_unfinished, attempt, snapshot, host })?;
            Ok(taken.map(|(receipt, answer)| (TakenFile { receipt, is_new: true }, answer)))
        })
    }
}
