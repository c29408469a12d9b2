//! The order in which deliveries take their turns. Its cost does not grow with the number that wait.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use crate::{
    query::deadline_of,
    store::{Books, PendingDelivery},
    values::{EntryNumber, time::Timestamp},
};

/// An answer with no more verdicts than this is out before its file is acknowledged.
const QUICK_ANSWER: usize = 1_000;
/// So many such answers are written by one job, when they have been left to the queue.
const QUICK_ANSWERS_IN_JOB: usize = 100;

/// A class of deliveries that has one thread to itself.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    /// An answer does not wait for a day's files.
    Answers,
    /// Results, notices and a day's first version.
    Deadlines,
    /// Later versions, large deliveries that have failed before, and the outboxes after a restore. None of them may hold
    /// up the others.
    Background,
}

impl Lane {
    pub const ALL: [Self; 3] = [Self::Answers, Self::Deadlines, Self::Background];
}

/// The deliveries that are due and not under way.
#[derive(Default)]
pub(super) struct WaitingDeliveries {
    ready: BTreeMap<Lane, BTreeSet<Rank>>,
    /// By the time at which they are tried again.
    failed: BTreeSet<(Timestamp, PendingDelivery)>,
}

/// A delivery's place in its lane. What has never been tried comes first, by its deadline, and then what has waited longest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    retry_at: Option<Timestamp>,
    deadline: Timestamp,
    entry: EntryNumber,
    due: PendingDelivery,
    is_quick: bool,
}

impl Rank {
    fn of(due: PendingDelivery, retry_at: Option<Timestamp>, books: &Books) -> io::Result<Self> {
        let deadline = deadline_of(due, books)?.map_or(Timestamp::MAX_UTC, |(_, time)| time);
        Ok(Self { retry_at, deadline, entry: due.entry(), due, is_quick: is_quick(due, books)? })
    }

    fn lane(self) -> Lane {
        match self.due {
            _ if self.is_quick => Lane::Answers,
            _ if self.retry_at.is_some() => Lane::Background,
            PendingDelivery::Answer(_) | PendingDelivery::InstrumentFile(_) => Lane::Answers,
            PendingDelivery::Day { version: 2.., .. } => Lane::Background,
            PendingDelivery::Day { .. }
            | PendingDelivery::Results { .. }
            | PendingDelivery::Notices { .. }
            | PendingDelivery::Restored(_) => Lane::Deadlines,
        }
    }
}

/// Whether it is an answer of some milliseconds' work.
pub(super) fn is_quick(due: PendingDelivery, books: &Books) -> io::Result<bool> {
    let PendingDelivery::Answer(entry) = due else { return Ok(false) };
    let receipt = books.receipt(entry)?;
    Ok(receipt.accepted + receipt.rejected <= QUICK_ANSWER)
}

impl WaitingDeliveries {
    pub fn add(&mut self, due: PendingDelivery, books: &Books) -> io::Result<()> {
        let rank = Rank::of(due, None, books)?;
        self.ready.entry(rank.lane()).or_default().insert(rank);
        Ok(())
    }

    pub fn add_failed(&mut self, due: PendingDelivery, retry_at: Timestamp) {
        self.failed.insert((retry_at, due));
    }

    /// Gives the failed deliveries whose time has come their places in the lanes.
    pub fn retry_due(&mut self, now: Timestamp, books: &Books) -> io::Result<()> {
        while let Some(&(retry_at, due)) = self.failed.first().filter(|(retry_at, _)| *retry_at <= now) {
            let rank = Rank::of(due, Some(retry_at), books)?;
            self.ready.entry(rank.lane()).or_default().insert(rank);
            self.failed.pop_first();
        }
        Ok(())
    }

    /// The deliveries for a lane's next job: one, or some quick ones. They wait on until they are [removed](Self::remove_first).
    pub fn next_job(&self, lane: Lane) -> Vec<PendingDelivery> {
        let mut job = Vec::new();
        for rank in self.ready.get(&lane).into_iter().flatten().take(QUICK_ANSWERS_IN_JOB) {
            if rank.is_quick || job.is_empty() {
                job.push(rank.due);
            }
            if !rank.is_quick {
                break;
            }
        }
        job
    }

    pub fn remove_first(&mut self, lane: Lane) {
        self.ready.entry(lane).or_default().pop_first();
    }
}
