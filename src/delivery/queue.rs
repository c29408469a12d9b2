//! Sends the files that the books say are due, and tries again until they are out. After a crash it writes the same
//! files under the same names. What grows with the number of derivatives is written on other threads.

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use chrono::TimeDelta;

use super::{Outbox, Outboxes, Withheld, name_offset, resending::send_some_again, send, withdrawal::barred_from};
use crate::{
    error::NodeError,
    query::{Snapshot, deadline_of},
    store::{Fact, PendingDelivery, Store},
    values::time::Timestamp,
};

const RETRY_AFTER: TimeDelta = TimeDelta::minutes(1);
/// An answer with no more verdicts than this is out before its file is acknowledged.
const QUICK_ANSWER: usize = 1_000;

/// Sends the files that are due to clients, the earliest deadline first, on up to three threads that it owns.
pub struct DeliveryQueue {
    backlog: DeliveryBacklog,
    outboxes: Outboxes,
    /// Tells the threads to end.
    is_stopping: Arc<AtomicBool>,
    /// Tells the one job that fills the outboxes after a restore to end.
    stop_sending_again: Arc<AtomicBool>,
    under_way: BTreeMap<Lane, Job>,
    failed: BTreeMap<PendingDelivery, Failed>,
    /// When to go on with the files of before a restore, if that has failed.
    send_again_at: Option<Timestamp>,
    /// A broken invariant that a delivery has met, until [`Self::work`] returns it.
    fatal: Option<NodeError>,
}

/// A class of deliveries that has one thread to itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    /// An answer does not wait for a day's files.
    Answers,
    /// Results, notices and a day's first version.
    Deadlines,
    /// Later versions, what has failed before, and the outboxes after a restore. None of them may hold up the others.
    Background,
}

/// A delivery's thread.
enum Job {
    Send {
        due: PendingDelivery,
        withheld: Withheld,
        name_offset: Option<u64>,
        thread: thread::JoinHandle<(Outbox, io::Result<()>)>,
    },
    SendAgain(thread::JoinHandle<io::Result<Fact>>),
}

/// A delivery that has failed, and waits to be tried again.
struct Failed {
    /// It knows what has been delivered.
    outbox: Outbox,
    retry_at: Timestamp,
}

/// The deliveries that are still due to clients.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct DeliveryBacklog {
    pub due: Vec<PendingDelivery>,
    /// Why some of it could not be sent.
    pub failure: Option<String>,
}

impl DeliveryBacklog {
    /// Whether all is sent, or something has failed.
    pub fn has_ended(&self) -> bool {
        self.due.is_empty() || self.failure.is_some()
    }
}

impl Job {
    fn is_finished(&self) -> bool {
        match self {
            Self::Send { thread, .. } => thread.is_finished(),
            Self::SendAgain(thread) => thread.is_finished(),
        }
    }
}

impl DeliveryQueue {
    pub fn new(outboxes: Outboxes) -> Self {
        Self {
            backlog: DeliveryBacklog::default(),
            outboxes,
            is_stopping: Arc::default(),
            stop_sending_again: Arc::default(),
            under_way: BTreeMap::new(),
            failed: BTreeMap::new(),
            send_again_at: None,
            fatal: None,
        }
    }

    pub fn backlog(&self) -> &DeliveryBacklog {
        &self.backlog
    }

    pub fn outboxes(&self) -> &Outboxes {
        &self.outboxes
    }

    /// Deliveries that begin from now on go there.
    pub fn set_outboxes(&mut self, outboxes: Outboxes) {
        self.outboxes = outboxes;
    }

    pub fn is_busy(&self) -> bool {
        !self.under_way.is_empty()
    }

    /// Begins what is due, and records what has gone out. `snapshot` gives the store as it is now. A failure goes into the
    /// backlog, and only a broken invariant is returned.
    pub fn work(
        &mut self,
        store: &mut Store,
        now: Timestamp,
        snapshot: impl Fn(&Store) -> io::Result<Snapshot>,
    ) -> Result<(), NodeError> {
        if let Err(error) = self.try_work(store, now, snapshot) {
            self.note_failure(error);
        }
        self.fatal.take().map_or(Ok(()), Err)
    }

    fn try_work(
        &mut self,
        store: &mut Store,
        now: Timestamp,
        snapshot: impl Fn(&Store) -> io::Result<Snapshot>,
    ) -> io::Result<()> {
        for (lane, job) in std::mem::take(&mut self.under_way) {
            if job.is_finished() {
                self.finish(job, store, now);
            } else {
                self.under_way.insert(lane, job);
            }
        }
        for due in self.ready(store, now)? {
            let lane = self.lane_of(due, store)?;
            if lane.is_none_or(|lane| !self.under_way.contains_key(&lane)) {
                self.begin(due, lane, snapshot(store)?, store)?;
            }
        }
        if !self.under_way.contains_key(&Lane::Background) && self.send_again_at.is_none_or(|at| at <= now) {
            self.begin_sending_again(store, &snapshot)?;
        }
        self.backlog.due = store.books().due()?;
        if self.failed.is_empty() && self.send_again_at.is_none() {
            self.backlog.failure = None;
        }
        Ok(())
    }

    /// What may begin now. What has never been tried comes first, by its deadline, and then what has waited longest.
    fn ready(&self, store: &Store, now: Timestamp) -> io::Result<Vec<PendingDelivery>> {
        let mut ready = Vec::new();
        for due in store.books().due()? {
            let retry_at = self.failed.get(&due).map(|failed| failed.retry_at);
            if retry_at.is_none_or(|at| at <= now) && !self.is_under_way(due) {
                let deadline = deadline_of(due, store.books())?.map_or(Timestamp::MAX_UTC, |(_, time)| time);
                ready.push((retry_at, deadline, due.entry(), due));
            }
        }
        ready.sort();
        Ok(ready.into_iter().map(|(.., due)| due).collect())
    }

    /// Keeps the files that are being written from those who have lost a right to them.
    pub fn withhold(&mut self, snapshot: &Snapshot) -> io::Result<()> {
        for job in self.under_way.values() {
            if let Job::Send { due, withheld, .. } = job {
                withheld.add(barred_from(snapshot, *due)?);
            }
        }
        // This job may be at any delivery, so it is stopped. It begins that one again.
        if let Some(Job::SendAgain(_)) = self.under_way.get(&Lane::Background)
            && let Some(Job::SendAgain(thread)) = self.under_way.remove(&Lane::Background)
        {
            self.stop_sending_again.store(true, Ordering::Relaxed);
            drop(thread.join());
        }
        Ok(())
    }

    fn is_under_way(&self, wanted: PendingDelivery) -> bool {
        self.under_way.values().any(|job| matches!(job, Job::Send { due, .. } if *due == wanted))
    }

    /// `None` for what is small enough to be written at once.
    fn lane_of(&self, due: PendingDelivery, store: &Store) -> io::Result<Option<Lane>> {
        Ok(match due {
            PendingDelivery::InstrumentFile(_) => None,
            PendingDelivery::Answer(entry) => {
                let receipt = store.books().receipt(entry)?;
                if receipt.accepted + receipt.rejected <= QUICK_ANSWER {
                    None
                } else if self.failed.contains_key(&due) {
                    Some(Lane::Background)
                } else {
                    Some(Lane::Answers)
                }
            }
            _ if self.failed.contains_key(&due) => Some(Lane::Background),
            PendingDelivery::Day { version: 2.., .. } => Some(Lane::Background),
            PendingDelivery::Day { .. }
            | PendingDelivery::Results { .. }
            | PendingDelivery::Notices { .. }
            | PendingDelivery::Restored(_) => Some(Lane::Deadlines),
        })
    }

    fn begin(
        &mut self,
        due: PendingDelivery,
        lane: Option<Lane>,
        snapshot: Snapshot,
        store: &mut Store,
    ) -> io::Result<()> {
        let snapshot = Snapshot { is_cancelled: Arc::clone(&self.is_stopping), ..snapshot };
        let now = snapshot.now;
        let withheld = Withheld::default();
        withheld.add(barred_from(&snapshot, due)?);
        let name_offset = name_offset(&snapshot, due)?;
        let outbox = match self.failed.remove(&due) {
            Some(failed) => failed.outbox,
            None => Outbox::new(self.outboxes.clone(), name_offset),
        };
        let mut outbox = outbox.withholding(withheld.clone());
        let attempt = move || {
            let outcome = send(&snapshot, due, &mut outbox);
            (outbox, outcome)
        };
        match lane {
            None => {
                let (outbox, outcome) = attempt();
                self.record_sent(due, outbox, outcome, store, now);
            }
            Some(lane) => {
                let thread = thread::Builder::new().name("delivery".into()).spawn(attempt)?;
                self.under_way.insert(lane, Job::Send { due, withheld, name_offset, thread });
            }
        }
        Ok(())
    }

    fn begin_sending_again(
        &mut self,
        store: &Store,
        snapshot: impl Fn(&Store) -> io::Result<Snapshot>,
    ) -> io::Result<()> {
        if store.control().restores.last().is_none_or(|last| !last.is_refilling()) {
            return Ok(());
        }
        self.stop_sending_again = Arc::default();
        let snapshot = Snapshot { is_cancelled: Arc::clone(&self.stop_sending_again), ..snapshot(store)? };
        if snapshot.owes_files_again() {
            let outboxes = self.outboxes.clone();
            let thread =
                thread::Builder::new().name("delivery".into()).spawn(move || send_some_again(&snapshot, &outboxes))?;
            self.under_way.insert(Lane::Background, Job::SendAgain(thread));
        }
        Ok(())
    }

    fn finish(&mut self, job: Job, store: &mut Store, now: Timestamp) {
        let panicked = || io::Error::other("its thread panicked");
        match job {
            Job::Send { due, name_offset, thread, .. } => match thread.join() {
                Ok((outbox, outcome)) => self.record_sent(due, outbox, outcome, store, now),
                Err(_) => {
                    self.note_failure(panicked());
                    let outbox = Outbox::new(self.outboxes.clone(), name_offset);
                    self.failed.insert(due, Failed { outbox, retry_at: now + RETRY_AFTER });
                }
            },
            Job::SendAgain(thread) => {
                let sent = thread.join().unwrap_or_else(|_| Err(panicked()));
                self.send_again_at = None;
                if let Err(error) = sent.and_then(|sent| store.record(sent, &[], now)) {
                    self.note_failure(error);
                    self.send_again_at = Some(now + RETRY_AFTER);
                }
            }
        }
    }

    fn record_sent(
        &mut self,
        due: PendingDelivery,
        mut outbox: Outbox,
        outcome: io::Result<()>,
        store: &mut Store,
        now: Timestamp,
    ) {
        let sent = outbox.outcome(due.entry()).and_then(|sent| outcome.map(|()| sent));
        if let Err(error) = sent.and_then(|sent| store.record(sent, &[], now)) {
            self.note_failure(error);
            self.failed.insert(due, Failed { outbox, retry_at: now + RETRY_AFTER });
        }
    }

    fn note_failure(&mut self, error: io::Error) {
        tracing::error!(%error, "files could not be sent, and will be tried again");
        self.backlog.failure = Some(error.to_string());
        let error = NodeError::from(error);
        if error.is_broken_invariant() {
            self.fatal = Some(error);
        }
    }
}

impl Drop for DeliveryQueue {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.stop_sending_again.store(true, Ordering::Relaxed);
        // Whatever they had not finished is still due at the next start.
        for job in std::mem::take(&mut self.under_way).into_values() {
            match job {
                Job::Send { thread, .. } => drop(thread.join()),
                Job::SendAgain(thread) => drop(thread.join()),
            }
        }
    }
}
