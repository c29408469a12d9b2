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

use super::courier::Courier;
use crate::{
    store::{Due, Outbox, Outboxes, Store},
    values::time::Timestamp,
};

const RETRY_AFTER: TimeDelta = TimeDelta::minutes(1);
/// An answer with no more verdicts than this is out before its file is acknowledged.
const QUICK_ANSWER: usize = 1_000;

type Attempt = (Outbox, io::Result<()>);

pub(super) struct Post {
    pub backlog: Backlog,
    outbox: Outboxes,
    is_stopping: Arc<AtomicBool>,
    /// An answer does not wait for a day's files.
    under_way: [Option<(Due, thread::JoinHandle<Attempt>)>; 2],
    /// What has been delivered of each, and when to try the rest.
    failed: BTreeMap<Due, (Outbox, Timestamp)>,
}

/// How far the post has come.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Backlog {
    pub due: Vec<Due>,
    /// Why some of it could not be sent.
    pub failure: Option<String>,
}

impl Backlog {
    /// Whether all is sent, or something has failed.
    pub fn has_ended(&self) -> bool {
        self.due.is_empty() || self.failure.is_some()
    }
}

impl Post {
    pub fn new(outbox: Outboxes) -> Self {
        Self {
            backlog: Backlog::default(),
            outbox,
            is_stopping: Arc::default(),
            under_way: [None, None],
            failed: BTreeMap::new(),
        }
    }

    pub fn is_busy(&self) -> bool {
        self.under_way.iter().any(Option::is_some)
    }

    pub fn work(
        &mut self,
        store: &mut Store,
        now: Timestamp,
        courier: impl Fn(&Store) -> io::Result<Courier>,
    ) -> io::Result<()> {
        for (due, thread) in
            self.under_way.each_mut().map(|lane| lane.take_if(|(_, thread)| thread.is_finished())).into_iter().flatten()
        {
            let panicked = |_| (Outbox::new(self.outbox.clone()), Err(io::Error::other("its thread panicked")));
            self.settle(due, thread.join().unwrap_or_else(panicked), store, now);
        }
        for due in store.books().due()? {
            let lane = match due {
                Due::Answer(entry) => store
                    .books()
                    .receipt(entry)
                    .map(|receipt| (receipt.accepted + receipt.rejected > QUICK_ANSWER).then_some(0))?,
                Due::Letter(_) => None,
                _ => Some(1),
            };
            if lane.is_some_and(|lane| self.under_way[lane].is_some())
                || self.failed.get(&due).is_some_and(|(_, retry_at)| now < *retry_at)
            {
                continue;
            }
            let mut outbox =
                self.failed.remove(&due).map_or_else(|| Outbox::new(self.outbox.clone()), |(outbox, _)| outbox);
            let courier = Courier { is_stopping: Arc::clone(&self.is_stopping), ..courier(store)? };
            let attempt = move || {
                let outcome = courier.send(due, &mut outbox);
                (outbox, outcome)
            };
            match lane {
                None => self.settle(due, attempt(), store, now),
                Some(lane) => {
                    self.under_way[lane] = Some((due, thread::Builder::new().name("post".into()).spawn(attempt)?))
                }
            }
        }
        self.backlog.due = store.books().due()?;
        self.backlog.failure.take_if(|_| self.failed.is_empty());
        Ok(())
    }

    fn settle(&mut self, due: Due, (mut outbox, outcome): Attempt, store: &mut Store, now: Timestamp) {
        let sent = outbox.outcome(due.entry()).and_then(|sent| outcome.map(|()| sent));
        if let Err(error) = sent.and_then(|sent| store.record(sent, &[], now)) {
            tracing::error!(entry = due.entry(), %error, "files could not be sent, and will be tried again");
            self.backlog.failure = Some(error.to_string());
            self.failed.insert(due, (outbox, now + RETRY_AFTER));
        }
    }
}

impl Drop for Post {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        // Whatever it had not finished is still due at the next start.
        self.under_way.iter_mut().filter_map(Option::take).for_each(|(_, thread)| drop(thread.join()));
    }
}
