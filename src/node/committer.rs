//! Owns the store. After any commit it shows readers a new snapshot, and sends the files that have become due.

use std::{io, sync::Arc, time::Duration};

use chrono::TimeDelta;

use super::settings::{Reloadable, Settings};
use crate::{
    clock::Clock,
    config::Config,
    delivery::{DeliveryBacklog, DeliveryQueue, order_replacements, remove_withdrawn_files},
    error::NodeResult,
    federation::MemberName,
    query::Snapshot,
    reference::Reference,
    status::{HealthIssue, StatusWatch},
    store::Store,
    values::{WorkingDay, time::Timestamp},
};

/// The wait after withdrawn files could not be removed from an outbox.
const RETRY_REMOVAL_AFTER: TimeDelta = TimeDelta::minutes(1);

/// A running node's store, with all that follows from a commit to it: a new snapshot, and files for clients.
pub(super) struct Committer {
    name: MemberName,
    config: Arc<Config>,
    reference: Reference,
    clock: Clock,
    watch: Arc<StatusWatch>,
    /// The entries of the log that the last snapshot had, and that the deliveries have been told of.
    published: u64,
    looked_for_deliveries: u64,
    /// Set while a withdrawal has not been carried out in full.
    retry_removal_at: Option<Timestamp>,
    /// Before the store, which its threads read.
    deliveries: DeliveryQueue,
    store: Store,
}

impl Committer {
    pub fn new(store: Store, name: MemberName, settings: &Settings, watch: Arc<StatusWatch>) -> io::Result<Self> {
        let mut committer = Self {
            name,
            config: Arc::new(settings.config.clone()),
            reference: settings.reference.clone(),
            clock: settings.clock.clone(),
            watch,
            published: 0,
            looked_for_deliveries: 0,
            retry_removal_at: None,
            deliveries: DeliveryQueue::new(settings.outbox.clone()),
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
            let last_known = last_at_work.max(self.store.control().clock_accepted_at.unwrap_or(last_at_work));
            self.clock.start_from(last_known, WorkingDay::of(last_known).next().next().midnight());
        }
        Ok(())
    }

    fn set_clock_hold(&self) {
        self.clock.set_hold(Duration::from_secs(60 * self.config.clock.hold_minutes.0));
    }

    pub fn reconfigure(&mut self, settings: &Reloadable) {
        self.config = Arc::clone(&settings.config);
        self.store.set_archive(self.config.archive.archive(self.store.folder()));
        self.deliveries.set_outboxes(settings.outboxes.clone());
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

    /// Sends what is due, and shows readers what has been committed.
    pub fn follow_up(&mut self) -> NodeResult<()> {
        // Whoever finds a file, or hears that it is due, must find its cause in the snapshot.
        self.publish()?;
        // Without the date, nobody can say who still has a right to a file.
        if self.clock.is_unknown() {
            return Ok(());
        }
        if self.retry_removal_at.is_some_and(|at| at <= self.now()) {
            self.enforce_withdrawals()?;
        }
        let is_refilling = self.store.control().restores.last().is_some_and(|last| last.is_refilling());
        if is_refilling || !self.backlog().due.is_empty() || self.looked_for_deliveries != self.store.entries() {
            let now = self.now();
            let snapshot = |store: &Store| Snapshot::new(&self.name, store, &self.config, &self.reference, now);
            self.deliveries.work(&mut self.store, now, snapshot)?;
            self.looked_for_deliveries = self.store.entries();
            self.publish()?;
            self.watch.update(|status| status.backlog.clone_from(self.deliveries.backlog()));
        }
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
