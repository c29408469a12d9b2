//! Sends the files that the books say are due, and tries again until they are out. After a crash it writes the same
//! files under the same names. What grows with the number of derivatives is written on a thread of its own.

use std::{
    collections::BTreeMap,
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use chrono::TimeDelta;

use crate::{
    federation::Name,
    store::{Books, Due, Fact, Outbox, Register, Store},
    values::time::Timestamp,
};

const RETRY_AFTER: TimeDelta = TimeDelta::minutes(1);

/// All that writing a file takes.
pub(super) struct Courier {
    /// The node's name, fit for a file's.
    pub sender: String,
    pub register: Register,
    pub books: Books,
    is_stopping: Arc<AtomicBool>,
}

type Attempt = (Outbox, io::Result<()>);

pub(super) struct Post {
    sender: String,
    outbox: PathBuf,
    is_stopping: Arc<AtomicBool>,
    under_way: Option<(Due, thread::JoinHandle<Attempt>)>,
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

impl Courier {
    /// Fails once the node is stopping.
    pub fn go_on(&self) -> io::Result<()> {
        if self.is_stopping.load(Ordering::Relaxed) { Err(io::Error::other("the node is stopping")) } else { Ok(()) }
    }

    fn send(&self, due: Due, mut outbox: Outbox) -> Attempt {
        let outcome = match due {
            Due::Answer(entry) => self.send_answer(entry, &mut outbox),
            Due::Results(run) => self.send_results(run, &mut outbox),
        };
        (outbox, outcome)
    }
}

impl Post {
    pub fn new(name: &Name, outbox: PathBuf) -> Self {
        let sender = name.as_str().replace([' ', '_', '.'], "-");
        Self { sender, outbox, is_stopping: Arc::default(), under_way: None, failed: BTreeMap::new() }
    }

    pub fn is_busy(&self) -> bool {
        self.under_way.is_some()
    }

    pub fn work(&mut self, store: &mut Store, backlog: &mut Backlog, now: Timestamp) -> io::Result<()> {
        if let Some((due, thread)) = self.under_way.take_if(|(_, thread)| thread.is_finished()) {
            let panicked = |_| (Outbox::new(self.outbox.clone()), Err(io::Error::other("its thread panicked")));
            self.settle(due, thread.join().unwrap_or_else(panicked), store, backlog, now);
        }
        for due in store.books().due()? {
            let is_quick = matches!(due, Due::Answer(_));
            if (self.is_busy() && !is_quick) || self.failed.get(&due).is_some_and(|(_, retry_at)| now < *retry_at) {
                continue;
            }
            let outbox =
                self.failed.remove(&due).map_or_else(|| Outbox::new(self.outbox.clone()), |(outbox, _)| outbox);
            let courier = Courier {
                sender: self.sender.clone(),
                register: store.register().clone(),
                books: store.books().clone(),
                is_stopping: Arc::clone(&self.is_stopping),
            };
            if is_quick {
                self.settle(due, courier.send(due, outbox), store, backlog, now);
            } else {
                self.under_way =
                    Some((due, thread::Builder::new().name("post".into()).spawn(move || courier.send(due, outbox))?));
            }
        }
        backlog.due = store.books().due()?;
        backlog.failure.take_if(|_| self.failed.is_empty());
        Ok(())
    }

    fn settle(
        &mut self,
        due: Due,
        (mut outbox, outcome): Attempt,
        store: &mut Store,
        backlog: &mut Backlog,
        now: Timestamp,
    ) {
        let files = outbox.outcome().and_then(|files| outcome.map(|()| files));
        if let Err(error) = files.and_then(|files| store.record(Fact::Sent { entry: due.entry(), files }, &[], now)) {
            tracing::error!(node = %self.sender, entry = due.entry(), %error, "files could not be sent, and will be tried again");
            backlog.failure = Some(error.to_string());
            self.failed.insert(due, (outbox, now + RETRY_AFTER));
        }
    }
}

impl Drop for Post {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        // Whatever it had not finished is still due at the next start.
        drop(self.under_way.take().map(|(_, thread)| thread.join()));
    }
}
