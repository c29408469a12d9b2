//! Owns the store. After any commit it shows readers a new snapshot, and sends the files that have become due.

use std::{io, sync::Arc, time::Duration};

use chrono::TimeDelta;

use super::Reply;
use crate::{
    clock::Clock,
    config::Config,
    delivery::{Attempt, DeliveryBacklog, DeliveryQueue, Outboxes, order_replacements, remove_withdrawn_files},
    error::{NodeError, NodeResult},
    federation::MemberName,
    intake::{Commit, DiskRoom},
    query::Snapshot,
    reference::Reference,
    status::{HealthIssue, StatusWatch},
    store::{JudgedFile, Store},
    values::{EntryNumber, WorkingDay, time::Timestamp},
};

/// The wait after withdrawn files could not be removed from an outbox.
const RETRY_REMOVAL_AFTER: TimeDelta = TimeDelta::minutes(1);

/// A running node's store, with all that follows from a commit to it: a new snapshot, and files for clients.
pub struct Committer {
    name: MemberName,
    config: Arc<Config>,
    reference: Reference,
    clock: Clock,
    watch: Arc<StatusWatch>,
    /// The entries of the log that the last snapshot had.
    published: u64,
    /// The files that are in the log, and whose senders wait until the register has all of them.
    unacknowledged: Vec<(EntryNumber, Reply<Commit>)>,
    /// Set while a withdrawal has not been carried out in full.
    retry_removal_at: Option<Timestamp>,
    /// Before the store, which its threads read.
    deliveries: DeliveryQueue,
    store: Store,
}

/// What a [`Committer`] is started with.
pub struct CommitterSettings {
    pub name: MemberName,
    pub config: Arc<Config>,
    pub reference: Reference,
    pub outboxes: Outboxes,
    pub clock: Clock,
}

impl Committer {
    pub fn new(mut store: Store, settings: CommitterSettings, watch: Arc<StatusWatch>) -> io::Result<Self> {
        let CommitterSettings { name, config, reference, outboxes, clock } = settings;
        let mut committer = Self {
            name,
            config,
            reference,
            clock,
            watch,
            published: 0,
            unacknowledged: Vec::new(),
            retry_removal_at: None,
            deliveries: DeliveryQueue::new(outboxes, &mut store)?,
            store,
        };
        committer.refresh_reference()?;
        committer.doubt_a_long_outage()?;
        Ok(committer)
    }

    /// Has the clock doubt a time at which two working days or more would have passed unreconciled. Only an operator can
    /// tell so long an outage from a wrong clock.
    fn doubt_a_long_outage(&self) -> io::Result<()> {
        self.set_clock_hold();
        if let Some(last_at_work) = self.store.books().time_reached()? {
            let last_known = last_at_work.max(self.store.control().clock_accepted_at().unwrap_or(last_at_work));
            self.clock.start_from(last_known, WorkingDay::of(last_known).next().next().midnight());
        }
        Ok(())
    }

    fn set_clock_hold(&self) {
        self.clock.set_hold(Duration::from_secs(60 * self.config.clock.hold_minutes.0));
    }

    pub fn reconfigure(&mut self, config: Arc<Config>, outboxes: Outboxes) {
        self.config = config;
        self.store.set_archive(self.config.archive.archive(self.store.folder()));
        self.deliveries.set_outboxes(outboxes);
        self.set_clock_hold();
        self.published = 0;
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// [`Self::follow_up`] must come after whatever is committed through it.
    pub fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.config)
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn backlog(&self) -> &DeliveryBacklog {
        self.deliveries.backlog()
    }

    pub fn is_delivering(&self) -> bool {
        self.deliveries.is_busy()
    }

    /// The reference data, with whatever has been imported since it was last asked for.
    pub fn refresh_reference(&mut self) -> io::Result<Reference> {
        self.reference.refresh(self.store.folder())?;
        Ok(self.reference.clone())
    }

    pub fn snapshot(&self) -> io::Result<Snapshot> {
        Snapshot::new(&self.name, &self.store, &self.config, &self.reference, self.now())
    }

    /// Commits files with one sync. Each is answered by [`Self::follow_up`], or at once if it is too much for the disk or
    /// for its sender's quota.
    pub fn commit_files(&mut self, proposed: Vec<(JudgedFile, Reply<Commit>)>) -> NodeResult<()> {
        let (mut files, mut replies) = (Vec::new(), Vec::new());
        for (file, reply) in proposed {
            match self.check_has_room(&file, &files) {
                Ok(()) => {
                    files.push(file);
                    replies.push(reply);
                }
                Err(error) => drop(reply.send(Err(error))),
            }
        }
        if files.is_empty() {
            return Ok(());
        }
        match self.store.commit_files(files) {
            Ok(entries) => {
                self.unacknowledged.extend(entries.into_iter().zip(replies));
                Ok(())
            }
            Err(error) => {
                let error = NodeError::from(error);
                replies.into_iter().for_each(|reply| drop(reply.send(Err(error.duplicate()))));
                Err(error)
            }
        }
    }

    /// `before` are the files that are committed with it.
    fn check_has_room(&self, file: &JudgedFile, before: &[JudgedFile]) -> NodeResult<()> {
        let (mut of_sender, mut of_others) = (0, self.store.room_for_unfinished_files());
        for other in before {
            let is_of_sender = file.sender().is_some() && other.sender() == file.sender();
            *if is_of_sender { &mut of_sender } else { &mut of_others } += other.room_needed();
        }
        let room = DiskRoom::of(self.store.folder(), &self.config.limits)?;
        room.less(of_others).check_file(
            file.sender(),
            of_sender + file.room_needed(),
            self.store.books(),
            file.received_at(),
        )
    }

    /// Answers those whose files the register now has whole. If the store has failed, the next start finishes their files.
    fn acknowledge_files(&mut self) {
        let has_failed = self.store.has_failed();
        for (entry, reply) in std::mem::take(&mut self.unacknowledged) {
            if has_failed {
                drop(reply.send(Err(io::Error::other("a database could not be written").into())));
            } else if self.store.unfinished_files().any(|file| file == entry) {
                self.unacknowledged.push((entry, reply));
            } else {
                drop(reply.send(self.acknowledgement(entry)));
            }
        }
    }

    fn acknowledgement(&mut self, entry: EntryNumber) -> NodeResult<Commit> {
        let receipt = self.store.books().receipt(entry)?;
        let (accepted, rejected) = (receipt.accepted, receipt.rejected);
        tracing::info!(node = %self.name, entry = entry.0, accepted, rejected, "a file was taken");
        self.watch.update(|status| {
            status.reports_accepted += accepted as u64;
            status.reports_rejected += rejected as u64;
        });
        let snapshot = self.snapshot()?;
        let answer = self.deliveries.hand_out(entry, &mut self.store, &snapshot)?;
        self.show_backlog();
        Ok(Commit::Done { receipt, answer: answer.map(Box::new) })
    }

    /// Logs how the answers went that [`Commit::Done`] has handed out.
    pub fn record_deliveries(&mut self, attempts: Vec<Attempt>) {
        let now = self.now();
        self.deliveries.record(attempts, &mut self.store, now);
    }

    fn show_backlog(&self) {
        self.watch.update(|status| status.backlog.clone_from(self.deliveries.backlog()));
    }

    /// Sends what is due, and shows readers what has been committed.
    pub fn follow_up(&mut self) -> NodeResult<()> {
        // Whoever finds a file, or hears that it is due, must find its cause in the snapshot.
        self.publish()?;
        self.acknowledge_files();
        // Without the date, nobody can say who still has a right to a file.
        // A store that has failed may lack some of a file.
        if self.clock.is_unknown() || self.store.has_failed() {
            return Ok(());
        }
        if self.retry_removal_at.is_some_and(|at| at <= self.now()) {
            self.enforce_withdrawals()?;
        }
        let now = self.now();
        let snapshot = |store: &Store| Snapshot::new(&self.name, store, &self.config, &self.reference, now);
        self.deliveries.work(&mut self.store, now, snapshot)?;
        self.publish()?;
        self.show_backlog();
        Ok(())
    }

    fn publish(&mut self) -> io::Result<()> {
        if let Err(error) = self.store.check_health() {
            // The first cause is the one that tells.
            if !self.watch.status().troubles.contains_key(&HealthIssue::Store) {
                self.watch.set_health_issue(HealthIssue::Store, Some(error.to_string()));
            }
        } else if self.published != self.store.entries() {
            self.watch.publish(Some(self.snapshot()?));
            self.published = self.store.entries();
        }
        Ok(())
    }

    /// Takes out of the outboxes what their recipients have lost the right to, and orders what they are still owed.
    pub fn enforce_withdrawals(&mut self) -> io::Result<()> {
        let now = self.now();
        self.retry_removal_at = Some(now + RETRY_REMOVAL_AFTER);
        // The API stops serving such files as soon as it is shown the withdrawal.
        self.publish()?;
        self.deliveries.withhold(&self.snapshot()?)?;
        let failure = remove_withdrawn_files(&self.store, self.deliveries.outboxes(), now.date_naive()).err();
        self.watch.set_health_issue(HealthIssue::Outbox, failure.as_ref().map(|error| error.to_string()));
        order_replacements(&mut self.store, self.config.drop_folders.keep_days.0, now)?;
        if failure.is_none() {
            self.retry_removal_at = None;
        }
        Ok(())
    }
}

impl Drop for Committer {
    /// A snapshot that is still shown would keep the databases open.
    fn drop(&mut self) {
        self.watch.publish(None);
        self.watch.update(|status| {
            status.has_stopped = true;
            status.troubles.entry(HealthIssue::Store).or_insert("the thread that owns the store has ended".into());
        });
    }
}
