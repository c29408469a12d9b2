//! The one thread that owns the store. It takes a call, then a peer's message, then does a slice of the run, in turn.

use std::{collections::BTreeSet, io, sync::Arc, time::Duration};

use chrono::{NaiveDate, TimeDelta};
use tokio::{runtime::Runtime, sync::mpsc};

use super::{
    DeliveryBacklog, HealthIssue, Settings, StatusWatch,
    closing::next_closing,
    deliveries::DeliveryQueue,
    peer_notices::{NOTICES_TOKEN, NoticeRequests},
    room::DiskRoom,
    snapshot::Snapshot,
    updates::RefusalCounts,
    withdrawal,
};
use crate::{
    end_of_day::ClosingOrder,
    federation::{
        MemberName, MemberRole, Roster, Signed,
        wire::{Request, Response, VerifiedGossip},
    },
    network::{Command, Event, Network},
    reconcile::reconciler::Reconciler,
    store::{Fact, FileReceipt, RunDb, Store, Submission},
    values::{EntryNumber, Lei, WorkingDay, time::Timestamp},
    verify::{Verdict, VerificationSettings, rules::RuleEngine},
};

/// The longest wait before the clock is read again. It may have been set, or the machine suspended.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// The same while files are being written.
const WAIT_FOR_DELIVERIES: Duration = Duration::from_millis(10);

/// The wait after withdrawn files could not be removed from an outbox.
const RETRY_REMOVAL_AFTER: TimeDelta = TimeDelta::minutes(1);

pub(super) type Task = Box<dyn FnOnce(&mut Engine) + Send>;

pub(super) struct Engine {
    pub settings: Settings,
    pub name: MemberName,
    pub roster: Arc<Roster>,
    /// The day whose keys the network admits.
    admitted_on: NaiveDate,
    pub status_watch: Arc<StatusWatch>,
    pub network: Network,
    /// Members that a simulation has cut this node off from.
    pub severed: BTreeSet<MemberName>,
    pub reconciler: Reconciler,
    pub scratch: RunDb,
    /// The day whose confirmations an observer waits for, and until when.
    pub watched: Option<(WorkingDay, Timestamp)>,
    pub verification: VerificationSettings,
    pub rule_engine: RuleEngine,
    pub asking: NoticeRequests,
    /// Another thread's request for a file, with its token.
    pub awaited: (u64, Option<std::sync::mpsc::SyncSender<Option<Response>>>),
    /// False until the run that a stop has cut off is taken up again, which waits for a time that can be believed.
    pub has_resumed: bool,
    /// Set while withdrawn files are still in an outbox.
    retry_removal_at: Option<Timestamp>,
    pub refused_confirmations: RefusalCounts,
    /// The entries of the log that other threads have been shown.
    published: u64,
    /// Before the store, which its thread reads.
    pub deliveries: DeliveryQueue,
    pub store: Store,
}

impl Engine {
    pub fn start(store: Store, settings: Settings, status_watch: Arc<StatusWatch>) -> io::Result<Self> {
        store.control().test_clock.iter().for_each(|&ahead| settings.clock.set(chrono::Utc::now() + ahead));
        let today = settings.clock.now().date_naive();
        let roster = Roster::open(&settings.roster, settings.registrar).map_err(io::Error::other)?;
        let member = roster.holder(settings.key.public(), today);
        let name = member
            .ok_or_else(|| io::Error::other(format!("the roster has no member with this node's key on {today}")))?;
        let name = name.name.clone();
        let network = Network::start(settings.key.clone(), settings.listen)?;
        let (signed, roster) = (settings.roster.clone(), Arc::new(roster));
        let verification = VerificationSettings {
            categories: settings.categories.clone(),
            disabled: settings.config.verification.disabled_rules.clone(),
            reference: settings.reference.clone(),
            regulated_markets: settings.rulebook.regulated_markets().clone(),
        };
        let (deliveries, (severed, watched, rule_engine, asking)) =
            (DeliveryQueue::new(settings.outbox.clone()), Default::default());
        let terms = settings.run_terms(&name);
        watch_clock(&store, &settings)?;
        status_watch.update(|status| status.peer_address = Some(network.address));
        let mut engine = Self {
            settings,
            name,
            roster,
            admitted_on: today,
            status_watch,
            network,
            severed,
            reconciler: Reconciler::new(terms),
            scratch: RunDb::of(&store)?,
            watched,
            verification,
            rule_engine,
            asking,
            awaited: (NOTICES_TOKEN / 2, None),
            has_resumed: false,
            retry_removal_at: None,
            refused_confirmations: RefusalCounts::default(),
            published: 0,
            deliveries,
            store,
        };
        engine.refresh_reference()?;
        engine.take_roster(&signed)?;
        engine.resume_once_time_is_known()?;
        engine.send_what_is_due();
        engine.publish();
        Ok(engine)
    }

    pub fn follow_test_clock(&self) {
        self.store.control().test_clock.iter().for_each(|&ahead| self.settings.clock.set(chrono::Utc::now() + ahead));
    }

    pub fn resume_once_time_is_known(&mut self) -> io::Result<()> {
        if self.has_resumed || self.settings.clock.is_unknown() {
            return Ok(());
        }
        self.has_resumed = true;
        self.enforce_withdrawals()?;
        self.apply_due_updates()?;
        self.resume_run()
    }

    /// Takes out of the outboxes what their recipients have lost the right to, and orders what they are still owed.
    pub fn enforce_withdrawals(&mut self) -> io::Result<()> {
        let (now, keep_days) = (self.now(), self.settings.config.drop_folders.keep_days.0);
        // The API stops serving such files as soon as it is shown the withdrawal.
        self.publish();
        self.deliveries.withhold(&self.snapshot()?)?;
        let removal = withdrawal::remove_withdrawn_files(&self.store, &self.settings.outbox, now.date_naive());
        self.retry_removal_at = removal.is_err().then_some(now + RETRY_REMOVAL_AFTER);
        self.status_watch.set_health_issue(HealthIssue::Outbox, removal.err().map(|error| error.to_string()));
        withdrawal::order_replacements(&mut self.store, keep_days, now)?;
        self.send_what_is_due();
        Ok(())
    }

    /// Lets other threads read what the store holds now.
    pub fn publish(&mut self) {
        if let Err(error) = self.store.check_health() {
            // The first cause is the one that tells.
            if !self.status_watch.status().troubles.contains_key(&HealthIssue::Store) {
                self.status_watch.set_health_issue(HealthIssue::Store, Some(error.to_string()));
            }
        } else if self.published != self.store.entries() {
            self.publish_anew();
        }
    }

    /// The same after a change that is no entry of the log.
    pub fn publish_anew(&mut self) {
        if let Ok(snapshot) = self.snapshot() {
            self.published = self.store.entries();
            self.status_watch.show(Some(snapshot));
        }
    }

    pub fn run(mut self, timer: &Runtime, mut tasks: mpsc::Receiver<Task>) {
        let mut wait = Duration::ZERO;
        loop {
            // Only the waiting is inside the runtime: all that follows may block.
            let (task, event) = timer.block_on(async {
                tokio::select! {
                    task = tasks.recv() => (Some(task), None),
                    Some(event) = self.network.events.recv() => (None, Some(event)),
                    () = async { if !wait.is_zero() { tokio::time::sleep(wait).await } } => (None, None),
                }
            });
            match task {
                Some(Some(task)) => task(&mut self),
                Some(None) => return,
                None => {}
            }
            if self.network.events.is_closed() {
                tracing::error!("the network's thread has ended");
                return;
            }
            wait = self.step(event).unwrap_or_else(|error| {
                tracing::error!(node = %self.name, %error, "the run has stopped");
                self.stop_run(&error);
                LONGEST_WAIT
            });
            self.publish();
        }
    }

    pub fn now(&self) -> Timestamp {
        self.settings.clock.now()
    }

    /// Returns how long there is nothing to do, if nothing comes.
    fn step(&mut self, event: Option<Event>) -> io::Result<Duration> {
        if self.now().date_naive() != self.admitted_on {
            self.admit()?;
            self.enforce_withdrawals()?;
        }
        self.resume_once_time_is_known()?;
        event.map_or(Ok(()), |event| self.take_event(event))?;
        self.ask_for_notices_if_due()?;
        if !self.has_resumed {
            return Ok(LONGEST_WAIT);
        }
        if self.retry_removal_at.is_some_and(|at| at <= self.now()) {
            self.enforce_withdrawals()?;
        }
        self.apply_due_updates()?;
        let due = self.with_reconciler(Reconciler::work)?;
        let is_refilling = self.store.control().restores.last().is_some_and(|last| last.is_refilling());
        if is_refilling || !self.deliveries.backlog.due.is_empty() {
            self.send_what_is_due();
        }
        let longest = if self.deliveries.is_busy() { WAIT_FOR_DELIVERIES } else { LONGEST_WAIT };
        Ok(due.map_or(longest, |due| (due - self.now()).to_std().unwrap_or_default().min(longest)))
    }

    /// Trouble with the outbox stops neither a run nor the taking of reports.
    pub fn send_what_is_due(&mut self) {
        // Without the date, nobody can say who still has a right to a file.
        if !self.has_resumed {
            return;
        }
        let now = self.now();
        let snapshot =
            |store: &Store| Snapshot::new(&self.name, store, &self.settings.config, &self.verification.reference, now);
        if let Err(error) = self.deliveries.work(&mut self.store, now, snapshot) {
            tracing::error!(node = %self.name, %error, "what is due could not be read");
            self.deliveries.backlog.failure = Some(error.to_string());
        }
        self.status_watch.update(|status| status.backlog.clone_from(&self.deliveries.backlog));
    }

    pub fn backlog(&self) -> &DeliveryBacklog {
        &self.deliveries.backlog
    }

    pub fn snapshot(&self) -> io::Result<Snapshot> {
        Snapshot::new(&self.name, &self.store, &self.settings.config, &self.verification.reference, self.now())
    }

    pub fn refresh_reference(&mut self) -> io::Result<()> {
        self.verification.reference.refresh(&self.settings.folder)
    }

    fn take_event(&mut self, event: Event) -> io::Result<()> {
        match event {
            Event::Linked(linked) => self.take_links(linked),
            Event::Heard(heard) => match *heard {
                VerifiedGossip::Notice(signed) => self.take_notice(signed).map(drop),
                heard => self.with_reconciler(|reconciler, at| reconciler.handle_gossip(at, heard)),
            },
            Event::Asked { peer, request, reply } => {
                let response = match request {
                    Request::Notices { after } => {
                        Response::Notices { notices: self.store.control().updates.notices_after(&after) }
                    }
                    Request::File { after } => {
                        self.next_file(&peer, after).unwrap_or_else(|_| Response::refused("the file cannot be read"))
                    }
                    request => self.with_reconciler(|reconciler, at| reconciler.answer(at, &peer, request))?,
                };
                self.network.send(Command::Answer(reply, response))
            }
            Event::Answered { peer, token: NOTICES_TOKEN, response } => self.take_notices(
                &peer,
                if let Some(Response::Notices { notices }) = response { Some(notices) } else { None },
            ),
            Event::Answered { response, token, .. } if token == self.awaited.0 => {
                self.awaited
                    .1
                    .take()
                    .into_iter()
                    .zip([response])
                    .for_each(|(asker, response)| drop(asker.send(response)));
                Ok(())
            }
            Event::Answered { peer, response, token } => {
                self.with_reconciler(|reconciler, at| reconciler.handle_response(at, &peer, token, response))
            }
        }
    }

    pub fn record(&mut self, fact: Fact) -> io::Result<EntryNumber> {
        self.store.record(fact, &[], self.now())
    }

    pub fn role(&self) -> Option<MemberRole> {
        self.roster.holder(self.settings.key.public(), self.now().date_naive()).map(|member| member.role)
    }

    pub fn take_roster(&mut self, signed: &Signed) -> io::Result<()> {
        let roster = Roster::open(signed, self.settings.registrar).map_err(io::Error::other)?;
        match self.store.books().roster()? {
            Some((_, last)) if last == *signed => {}
            Some((last, _)) if last >= roster.number => {
                return Err(io::Error::other(format!(
                    "this roster has number {}, and the node has had number {last}",
                    roster.number
                )));
            }
            _ => drop(self.record(Fact::Roster { number: roster.number, signed: signed.clone() })?),
        }
        self.roster = Arc::new(roster);
        self.admit()
    }

    pub fn admit(&mut self) -> io::Result<()> {
        self.admitted_on = self.now().date_naive();
        self.status_watch.update(|status| (status.roster, status.role) = (Some(Arc::clone(&self.roster)), self.role()));
        self.network.send(Command::Admit {
            roster: Arc::clone(&self.roster),
            day: self.admitted_on,
            except: self.severed.clone(),
        })
    }

    pub fn submit(&mut self, submission: Submission) -> io::Result<Vec<Verdict>> {
        self.check_is_repository()?;
        let received_at = self.now_with_updates_applied()?;
        self.refresh_reference()?;
        let named = self.verification.unchecked(&self.rule_engine);
        let (sender, books) = (submission.upload.sender, self.store.books().clone());
        let check_room = |bytes| {
            let room = DiskRoom::of(&self.settings.folder, &self.settings.config.limits)?;
            match sender {
                Some(sender) => room.check_for(sender, bytes, &books, received_at.date_naive()),
                None => room.check(bytes),
            }
        };
        let entry = self.store.next_entry();
        let verdicts =
            self.store.submit(submission, &self.verification, &mut self.rule_engine, received_at, check_room)?;
        let FileReceipt { number, accepted, rejected, .. } = self.store.books().receipt(entry)?;
        tracing::info!(node = %self.name, entry = number.0, accepted, rejected, "a file was taken");
        self.status_watch.update(|status| {
            status.reports = [status.reports[0] + accepted as u64, status.reports[1] + rejected as u64]
        });
        for rule in self.verification.unchecked(&self.rule_engine).iter().filter(|rule| !named.contains(rule)) {
            tracing::info!(node = %self.name, rule = rule.id, needs = %rule.needs, "a rule is not checked");
        }
        self.send_what_is_due();
        Ok(verdicts)
    }

    /// Returns the version of its reports.
    pub fn close_day(
        &mut self,
        day: WorkingDay,
        takes_late_reports: bool,
        recipient: Option<Lei>,
        by: Option<&str>,
    ) -> io::Result<u32> {
        self.check_is_repository()?;
        let now = self.now_with_updates_applied()?;
        let made = self.store.books().closings(Some(day)).flatten().find(|closing| closing.recipient.is_none());
        if let Some(made) = made.filter(|_| !takes_late_reports) {
            return Ok(made.version);
        }
        let Settings { rulebook, config, .. } = &self.settings;
        let closing = next_closing(&self.store, self.name.clone(), rulebook.has_event_lag(), config, day, now)?;
        let version = closing.version;
        self.refresh_reference()?;
        self.store.record_by(by, Fact::DayClosed(ClosingOrder { takes_late_reports, recipient, ..closing }), now)?;
        tracing::info!(node = %self.name, %day, version, "the day is closed");
        self.send_what_is_due();
        Ok(version)
    }

    pub fn check_is_repository(&self) -> io::Result<()> {
        let refusal = || io::Error::other(format!("{} is not a repository, and holds no reports", self.name));
        if self.role() == Some(MemberRole::Repository) { Ok(()) } else { Err(refusal()) }
    }

    /// The time, with every LEI update applied whose day has closed by then.
    pub fn now_with_updates_applied(&mut self) -> io::Result<Timestamp> {
        if self.settings.clock.is_unknown() {
            return Err(io::Error::other("the system's clock is in doubt: see `intertr status`"));
        }
        self.resume_once_time_is_known()?;
        let now = self.not_before_the_past()?;
        self.apply_due_updates()?;
        // If a day closed meanwhile, the moment before it would put a report under the old LEI after the update.
        Ok(if WorkingDay::of(self.not_before_the_past()?) == WorkingDay::of(now) {
            now
        } else {
            self.now_with_updates_applied()?
        })
    }

    pub fn not_before_the_past(&self) -> io::Result<Timestamp> {
        self.store.not_before_the_past(self.now())
    }
}

/// Has the clock doubt a time at which two working days or more would have passed unreconciled. Only an operator can tell
/// so long an outage from a wrong clock.
fn watch_clock(store: &Store, settings: &Settings) -> io::Result<()> {
    settings.clock.set_hold(Duration::from_secs(60 * settings.config.clock.hold_minutes.0));
    if let Some(last_at_work) = store.books().time_reached()? {
        let last_known = store.control().clock_accepted_at.map_or(last_at_work, |accepted| accepted.max(last_at_work));
        settings.clock.start_from(last_known, WorkingDay::of(last_known).next().next().midnight());
    }
    Ok(())
}

impl Drop for Engine {
    /// What others were shown keeps the databases open.
    fn drop(&mut self) {
        self.status_watch.show(None);
        self.status_watch.update(|status| {
            status.has_stopped = true;
            status.troubles.entry(HealthIssue::Store).or_insert("the thread that owns the store has ended".into());
        });
    }
}
