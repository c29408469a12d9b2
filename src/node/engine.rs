//! The one thread that owns the store. It takes a call, then a peer's message, then does a slice of the run, in turn.

use std::{io, sync::Arc, time::Duration};

use chrono::NaiveDate;
use tokio::{runtime::Runtime, sync::mpsc};

use super::{
    Backlog, Board, Progress, Settings, Trouble,
    closing::next_closing,
    courier::Courier,
    peer_notices::{Asking, NOTICES_TOKEN},
    post::Post,
    running::Running,
};
use crate::{
    end_of_day::Closing,
    federation::{
        Confirmation, Confirmed, Name, Role, Roster, Signed,
        wire::{Heard, MAX_CONFIRMATIONS_IN_RESPONSE, Request, Response},
    },
    network::{Command, Event, Network},
    reconcile::Watch,
    store::{Fact, Receipt, Store, Submission},
    values::{Lei, WorkingDay, time::Timestamp},
    verify::{Verdict, Verification, rules::Examiner},
};

/// The longest wait before the clock is read again. It may have been set, or the machine suspended.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// The same while files are being written.
const WAIT_FOR_POST: Duration = Duration::from_millis(10);
/// Different confirmations that are kept for one day and two repositories. A run that is repeated says the same.
const MAX_CONFIRMATIONS_ALIKE: usize = 16;
/// The token of an observer's requests. A run's is its number, which is never 0.
const WATCH_TOKEN: u64 = 0;

pub(super) type Task = Box<dyn FnOnce(&mut Engine) + Send>;

pub(super) struct Engine {
    pub settings: Settings,
    pub name: Name,
    pub roster: Arc<Roster>,
    /// The day whose keys the network admits.
    admitted_on: NaiveDate,
    pub board: Arc<Board>,
    pub network: Network,
    running: Option<Running>,
    watch: Option<Watch>,
    pub verification: Verification,
    pub examiner: Examiner,
    pub asking: Asking,
    /// The entries of the log that other threads have been shown.
    published: u64,
    /// Before the store, which its thread reads.
    post: Post,
    pub store: Store,
}

impl Engine {
    pub fn start(store: Store, settings: Settings, board: Arc<Board>) -> io::Result<Self> {
        store.roll().test_clock.iter().for_each(|&ahead| settings.clock.set(chrono::Utc::now() + ahead));
        let today = settings.clock.now().date_naive();
        let roster = Roster::open(&settings.roster, settings.registrar).map_err(io::Error::other)?;
        let member = roster.holder(settings.key.public(), today);
        let name = member
            .ok_or_else(|| io::Error::other(format!("the roster has no member with this node's key on {today}")))?;
        let name = name.name.clone();
        let network = Network::start(settings.key.clone(), settings.listen)?;
        let (signed, roster) = (settings.roster.clone(), Arc::new(roster));
        let verification = Verification {
            categories: settings.categories.clone(),
            disabled: settings.config.verification.disabled_rules.clone(),
            reference: settings.reference.clone(),
            regulated_markets: settings.rulebook.regulated_markets().clone(),
        };
        let (post, (running, watch, examiner, asking)) = (Post::new(settings.outbox.clone()), Default::default());
        let mut engine = Self {
            settings,
            name,
            roster,
            admitted_on: today,
            board,
            network,
            running,
            watch,
            verification,
            examiner,
            asking,
            published: 0,
            post,
            store,
        };
        engine.refresh_reference()?;
        engine.take_roster(&signed)?;
        engine.send_what_is_due();
        engine.publish();
        Ok(engine)
    }

    pub fn follow_test_clock(&self) {
        self.store.roll().test_clock.iter().for_each(|&ahead| self.settings.clock.set(chrono::Utc::now() + ahead));
    }

    /// Lets other threads read what the store holds now.
    pub fn publish(&mut self) {
        if self.store.is_behind() {
            self.board.report(Trouble::Store, Some("a database could not be written: start the node again".into()));
        } else if self.published != self.store.entries()
            && let Ok(courier) = self.courier()
        {
            self.published = self.store.entries();
            self.board.show(Some(courier));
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
            wait = self.step(event).unwrap_or_else(|error| {
                tracing::error!(node = %self.name, %error, "the run has stopped");
                (self.running, self.watch) = (None, None);
                self.board.update(|status| (status.run, status.run_day) = (Progress::Failed(error.to_string()), None));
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
        }
        event.map_or(Ok(()), |event| self.take_event(event))?;
        self.keep_watch()?;
        self.ask_for_notices_if_due()?;
        self.settle_updates()?;
        let due = self.with_run(Running::work)?.flatten();
        if !self.post.backlog.due.is_empty() {
            self.send_what_is_due();
        }
        let longest = if self.post.is_busy() { WAIT_FOR_POST } else { LONGEST_WAIT };
        Ok(due.map_or(longest, |due| (due - self.now()).to_std().unwrap_or_default().min(longest)))
    }

    /// Trouble with the outbox stops neither a run nor the taking of reports.
    pub fn send_what_is_due(&mut self) {
        let now = self.now();
        let courier =
            |store: &Store| Courier::new(&self.name, store, &self.settings.config, &self.verification.reference, now);
        if let Err(error) = self.post.work(&mut self.store, now, courier) {
            tracing::error!(node = %self.name, %error, "what is due could not be read");
            self.post.backlog.failure = Some(error.to_string());
        }
        self.board.update(|status| status.backlog.clone_from(&self.post.backlog));
    }

    pub fn backlog(&self) -> &Backlog {
        &self.post.backlog
    }

    pub fn courier(&self) -> io::Result<Courier> {
        Courier::new(&self.name, &self.store, &self.settings.config, &self.verification.reference, self.now())
    }

    fn refresh_reference(&mut self) -> io::Result<()> {
        self.verification.reference.refresh(&self.settings.folder)
    }

    fn with_run<T>(&mut self, act: impl FnOnce(&mut Running, &mut Self) -> io::Result<T>) -> io::Result<Option<T>> {
        let Some(mut running) = self.running.take() else { return Ok(None) };
        let outcome = act(&mut running, self)?;
        self.running = Some(running);
        Ok(Some(outcome))
    }

    fn take_event(&mut self, event: Event) -> io::Result<()> {
        match event {
            Event::Linked(linked) => self.take_links(linked)?,
            Event::Heard(heard) => match *heard {
                Heard::Confirmation(confirmed, confirmation) => self.keep_confirmation(confirmed, confirmation)?,
                Heard::Notice(signed) => drop(self.take_notice(signed)?),
                Heard::Lookups(statement, parcel) => {
                    self.with_run(|running, engine| {
                        running.drive(engine, |run, around| run.handle_gossip(around, statement, parcel))
                    })?;
                }
            },
            Event::Asked { peer, request, reply } => {
                let response = self.answer(&peer, request)?;
                self.network.send(Command::Answer(reply, response))?;
            }
            Event::Answered { peer, token: NOTICES_TOKEN, response } => {
                self.take_notices(
                    &peer,
                    if let Some(Response::Notices { notices }) = response { notices } else { Vec::new() },
                )?;
            }
            Event::Answered {
                token: WATCH_TOKEN, response: Some(Response::Confirmations { confirmations }), ..
            } => {
                for confirmation in confirmations {
                    if let Ok(confirmed) = confirmation.open(&self.roster) {
                        self.keep_confirmation(confirmed, confirmation)?;
                    }
                }
            }
            Event::Answered { peer, response, token }
                if self.running.as_ref().is_some_and(|running| running.number == token) =>
            {
                self.with_run(|running, engine| {
                    running.drive(engine, |run, around| run.handle_response(around, &peer, response))
                })?;
            }
            Event::Answered { .. } => {}
        }
        Ok(())
    }

    fn answer(&mut self, peer: &Name, request: Request) -> io::Result<Response> {
        Ok(match request {
            Request::Hello(_) => Response::Hello(self.settings.rulebook.hello()),
            Request::Notices { after } => {
                Response::Notices { notices: self.store.roll().updates.notices_after(&after) }
            }
            Request::Confirmations { day } => {
                let mut all = self.store.books().confirmations(day)?;
                all.sort_by_key(|(confirmed, _)| !confirmed.repositories.contains(&self.name));
                all.truncate(MAX_CONFIRMATIONS_IN_RESPONSE);
                Response::Confirmations {
                    confirmations: all.into_iter().map(|(_, confirmation)| confirmation).collect(),
                }
            }
            _ => {
                let answer = self
                    .with_run(|running, engine| running.drive(engine, |run, around| run.answer(around, peer, request)));
                answer?.unwrap_or(Response::NotReady)
            }
        })
    }

    pub fn keep_confirmation(&mut self, confirmed: Confirmed, confirmation: Confirmation) -> io::Result<()> {
        let known = self.store.books().confirmations_like(&confirmed)?;
        if known.len() < MAX_CONFIRMATIONS_ALIKE && known.iter().all(|(other, _)| *other != confirmed) {
            self.record(Fact::Confirmation { confirmed: confirmed.clone(), confirmation: Box::new(confirmation) })?;
        }
        self.watch.iter_mut().for_each(|watch| watch.handle_confirmation(&confirmed));
        Ok(())
    }

    fn keep_watch(&mut self) -> io::Result<()> {
        let now = self.now();
        if self.watch.take_if(|watch| watch.is_over(now)).is_some() {
            self.board.update(|status| status.run = Progress::Over);
        }
        let Some(watch) = &mut self.watch else { return Ok(()) };
        let request = Request::Confirmations { day: watch.day() };
        let mut peers = watch.poll_requests(now).into_iter();
        peers
            .try_for_each(|peer| self.network.send(Command::Ask { peer, request: request.clone(), token: WATCH_TOKEN }))
    }

    pub fn record(&mut self, fact: Fact) -> io::Result<u64> {
        self.store.record(fact, &[], self.now())
    }

    fn role(&self) -> Option<Role> {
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

    fn admit(&mut self) -> io::Result<()> {
        self.admitted_on = self.now().date_naive();
        self.board.update(|status| (status.roster, status.role) = (Some(Arc::clone(&self.roster)), self.role()));
        self.network.send(Command::Admit(Arc::clone(&self.roster), self.admitted_on))
    }

    pub fn submit(&mut self, submission: Submission) -> io::Result<Vec<Verdict>> {
        self.confirm_is_repository()?;
        let received_at = self.settled_now()?;
        self.refresh_reference()?;
        let named = self.verification.unchecked(&self.examiner);
        let verdicts = self.store.submit(submission, &self.verification, &mut self.examiner, received_at)?;
        let Receipt { number, accepted, rejected, .. } = self.store.books().receipt(self.store.entries())?;
        tracing::info!(node = %self.name, entry = number, accepted, rejected, "a file was taken");
        self.board.update(|status| {
            status.reports = [status.reports[0] + accepted as u64, status.reports[1] + rejected as u64]
        });
        for rule in self.verification.unchecked(&self.examiner).iter().filter(|rule| !named.contains(rule)) {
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
        self.confirm_is_repository()?;
        let now = self.settled_now()?;
        let made = self.store.books().closings(Some(day)).flatten().find(|closing| closing.recipient.is_none());
        if let Some(made) = made.filter(|_| !takes_late_reports) {
            return Ok(made.version);
        }
        let Settings { rulebook, config, .. } = &self.settings;
        let closing = next_closing(&self.store, self.name.clone(), rulebook.has_event_lag(), config, day, now)?;
        let version = closing.version;
        self.refresh_reference()?;
        self.store.record_by(by, Fact::DayClosed(Closing { takes_late_reports, recipient, ..closing }), now)?;
        tracing::info!(node = %self.name, %day, version, "the day is closed");
        self.send_what_is_due();
        Ok(version)
    }

    /// Records that a day's midnight came before its run had ended.
    pub fn miss_day(&mut self, day: WorkingDay) -> io::Result<()> {
        tracing::error!(node = %self.name, %day, "the day was not reconciled, and now never will be");
        let begun = self.store.books().runs().next_back().transpose()?.filter(|run| run.day == day);
        self.record(begun.map_or(Fact::DayMissed { day }, |run| Fact::RunMissed { run: run.number })).map(drop)
    }

    pub fn confirm_is_repository(&self) -> io::Result<()> {
        let refusal = || io::Error::other(format!("{} is not a repository, and holds no reports", self.name));
        if self.role() == Some(Role::Repository) { Ok(()) } else { Err(refusal()) }
    }

    /// The time, with every LEI update applied whose day has closed by then.
    fn settled_now(&mut self) -> io::Result<Timestamp> {
        let now = self.not_before_the_past()?;
        self.settle_updates()?;
        // If a day closed meanwhile, the moment before it would put a report under the old LEI after the update.
        Ok(if WorkingDay::of(self.not_before_the_past()?) == WorkingDay::of(now) { now } else { self.settled_now()? })
    }

    pub fn not_before_the_past(&self) -> io::Result<Timestamp> {
        self.store.not_before_the_past(self.now())
    }

    pub fn begin_run(&mut self, day: WorkingDay, cut_off: Timestamp, by: Option<&str>) -> io::Result<()> {
        let today = self.settled_now()?.date_naive();
        if today != day.date() {
            return Err(io::Error::other(format!(
                "the run of {day} can take place only on that day, and it is {today}"
            )));
        }
        (self.running, self.watch) = (None, None);
        match self.role().ok_or_else(|| io::Error::other(format!("{} has no key in the roster today", self.name)))? {
            Role::Repository => {
                self.refresh_reference()?;
                self.running = Some(Running::begin(self, day, cut_off, by)?);
            }
            Role::Observer => {
                let watch = self.watch.insert(Watch::new(day, cut_off, &self.roster, self.settings.clock.now()));
                self.store
                    .books()
                    .confirmations(day)?
                    .iter()
                    .for_each(|(confirmed, _)| watch.handle_confirmation(confirmed));
            }
        }
        tracing::info!(node = %self.name, %day, "the run has begun");
        self.board.update(|status| {
            (status.run, status.run_day) = (Progress::Running { peers_settled: 0, peers: 0 }, Some(day))
        });
        Ok(())
    }
}

impl Drop for Engine {
    /// What others were shown keeps the databases open.
    fn drop(&mut self) {
        self.board.show(None);
    }
}
