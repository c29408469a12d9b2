//! The one thread that owns the store. In turn it takes a command or a peer's message, and gives each state machine a
//! slice of time. A machine's error leaves the others running, and only a broken invariant ends the thread.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use serde_json::Value;
use tokio::{runtime::Handle, sync::mpsc};

use super::{
    command::{Command, Reply},
    committer::Committer,
    peers::{Peers, Requester},
    runs::RunDriver,
    settings::{Reloadable, Settings},
    updates::UpdateDriver,
};
use crate::{
    admin::{AdminCommand, carry_out, check_has_closed},
    clock::Clock,
    delivery::Outboxes,
    end_of_day::ClosingOrder,
    error::{NodeError, NodeResult, Obstacle},
    federation::{
        MemberName, MemberRole, Roster, SecretKey, SignedPayload, Statement,
        wire::{Request, Response, VerifiedGossip},
    },
    instrument_service::next_file_for,
    intake::{FileJudge, TakenFile},
    lei_update::{Author, LeiUpdater, UpdaterContext},
    network::Event,
    query::next_closing,
    reconcile::{Rulebook, reconciler::Reconciler},
    schedule::DueTask,
    status::{Arrival, HealthIssue, StatusWatch},
    store::{Fact, RunDb, Store, Submission},
    values::{Lei, WorkingDay, time::Timestamp},
};

/// The longest wait before the clock is read again. It may have been set, or the machine suspended.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// The longest wait while files for clients are being written.
const WAIT_FOR_DELIVERIES: Duration = Duration::from_millis(10);

/// The state of the thread that owns a node's store and drives its state machines.
pub(super) struct Engine {
    clock: Clock,
    rulebook: Arc<Rulebook>,
    watch: Arc<StatusWatch>,
    peers: Peers,
    judge: FileJudge,
    runs: RunDriver,
    updates: UpdateDriver,
    /// False until what the time has brought since the last stop is done. That waits for a time that can be believed.
    has_caught_up: bool,
    /// An LEI update is half applied, so commands wait.
    is_applying_update: bool,
    is_filling_views: bool,
    is_stopping: bool,
    /// Last, so that the store closes last.
    committer: Committer,
}

impl Engine {
    pub fn start(mut store: Store, settings: Settings, watch: Arc<StatusWatch>) -> NodeResult<Self> {
        follow_test_clock(&store, &settings.clock);
        let now = settings.clock.now();
        if let Outboxes::Drop(_) = settings.outbox {
            // Until the inboxes have been looked at, they may hold files from the moment that the node stopped.
            let stopped_at = store.books().time_of_last_entry()?;
            watch.update(|status| status.oldest_in_inboxes = stopped_at.map(Arrival::at));
        }
        let roster = Roster::open(&settings.roster, settings.registrar).map_err(|error| NodeError::refused(error.0))?;
        let number = roster.number;
        let mut peers =
            Peers::start(settings.key.clone(), roster, settings.listen, now.date_naive(), Arc::clone(&watch))?;
        match store.books().roster()? {
            Some((_, last)) if last == settings.roster => {}
            Some((last, _)) if last >= number => {
                return Err(NodeError::refused(format!(
                    "this roster has number {number}, and the node has had number {last}"
                )));
            }
            _ => drop(store.record_by(None, Fact::Roster { number, signed: settings.roster.clone() }, now)?),
        }
        let runs = RunDriver::new(RunDb::of(&store)?, &peers, &settings.rulebook, Arc::clone(&watch));
        let updates = UpdateDriver::new(&store, Arc::clone(&watch));
        let committer = Committer::new(store, peers.name().clone(), &settings, Arc::clone(&watch))?;
        peers.admit(settings.clock.now().date_naive())?;
        let mut engine = Self {
            judge: FileJudge::new(settings.categories, &settings.config, &settings.rulebook),
            clock: settings.clock,
            rulebook: Arc::new(settings.rulebook),
            watch,
            peers,
            runs,
            updates,
            has_caught_up: false,
            is_applying_update: false,
            is_filling_views: true,
            is_stopping: false,
            committer,
        };
        engine.catch_up_with_time()?;
        engine.committer.follow_up()?;
        Ok(engine)
    }

    /// Runs until the handle is dropped, or an invariant is broken.
    pub fn run(mut self, runtime: &Handle, mut commands: mpsc::Receiver<Command>) {
        let mut wait = Duration::ZERO;
        while !self.is_stopping {
            // Only the waiting is inside the runtime: all that follows may block.
            let input = runtime.block_on(async {
                tokio::select! {
                    command = commands.recv(), if !self.is_applying_update || commands.is_closed() => {
                        command.map_or(Input::End, Input::Command)
                    }
                    event = self.peers.next_event() => event.map_or(Input::End, Input::Event),
                    () = async { if !wait.is_zero() { tokio::time::sleep(wait).await } } => Input::Nothing,
                }
            });
            let caught_up = self.catch_up_with_time();
            self.note("taking up the new day", caught_up);
            match input {
                Input::End => return,
                Input::Command(command) => self.obey(command),
                Input::Event(event) => {
                    let taken = self.take_event(event);
                    self.note("taking a peer's message", taken);
                }
                Input::Nothing => {}
            }
            wait = self.work();
        }
    }

    /// Logs the error of work that nobody waits for.
    fn note<T>(&mut self, work: &str, outcome: NodeResult<T>) -> Option<T> {
        let error = match outcome {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        tracing::error!(node = %self.peers.name(), %error, "{work} has failed");
        self.stop_if_broken(&error);
        None
    }

    fn stop_if_broken(&mut self, error: &NodeError) {
        if error.is_broken_invariant() {
            self.watch.set_health_issue(HealthIssue::Store, Some(error.to_string()));
            self.is_stopping = true;
        }
    }

    /// Does what a start, or a new calendar day, has brought.
    fn catch_up_with_time(&mut self) -> NodeResult<()> {
        let today = self.clock.now().date_naive();
        if today != self.peers.admitted_on() {
            self.peers.admit(today)?;
            self.committer.enforce_withdrawals()?;
        }
        if !self.has_caught_up && !self.clock.is_unknown() {
            self.committer.enforce_withdrawals()?;
            self.finish_updates(self.open_time())?;
            self.has_caught_up = true;
            self.runs.resume_if_due(&mut self.committer, &mut self.peers)?;
        }
        Ok(())
    }

    /// Gives each machine a slice. Returns how long there is nothing to do, if nothing comes.
    fn work(&mut self) -> Duration {
        let mut next_step = None;
        if self.has_caught_up {
            let open_day = WorkingDay::of(self.open_time());
            let has_more = self.updates.work(&mut self.committer, &mut self.peers, open_day);
            self.is_applying_update = self.note("an LEI update", has_more).unwrap_or(false);
        }
        if self.has_caught_up && !self.is_applying_update {
            let (committer, peers) = (&mut self.committer, &mut self.peers);
            let worked = self
                .runs
                .resume_if_due(committer, peers)
                .and_then(|()| self.runs.call(committer, peers, Reconciler::work));
            next_step = self.note("the run", worked).flatten();
        }
        if self.is_filling_views {
            let has_more = self.committer.store_mut().fill_views().map_err(NodeError::from);
            // After a failure the store's health check has it opened again.
            self.is_filling_views = self.note("filling a view", has_more).unwrap_or(false);
        }
        let followed_up = self.committer.follow_up();
        self.note("sending what is due", followed_up);
        let longest = if self.committer.is_delivering() { WAIT_FOR_DELIVERIES } else { LONGEST_WAIT };
        match next_step {
            _ if self.is_applying_update || self.is_filling_views => Duration::ZERO,
            Some(at) => (at - self.clock.now()).to_std().unwrap_or_default().min(longest),
            None => longest,
        }
    }

    fn take_event(&mut self, event: Event) -> NodeResult<()> {
        let (committer, peers) = (&mut self.committer, &mut self.peers);
        match event {
            Event::Linked(linked) => {
                for peer in linked.difference(&self.watch.status().linked) {
                    self.runs.handle_link(peer);
                }
                let asked = self.updates.call(committer, peers, |updater, at| {
                    updater.handle_links(at, linked.clone());
                    Ok(())
                });
                self.watch.update(|status| status.linked = linked);
                asked
            }
            Event::Heard(gossip) => match *gossip {
                VerifiedGossip::Notice(signed) => {
                    self.updates.call(committer, peers, |updater, at| Ok(updater.handle_notice(at, signed)?))
                }
                gossip => self.runs.call(committer, peers, |reconciler, at| reconciler.handle_gossip(at, gossip)),
            },
            Event::Asked { peer, request, reply } => {
                let response = match request {
                    Request::Notices { after } => {
                        Response::Notices { notices: committer.store().control().updates.notices_after(&after) }
                    }
                    Request::File { after } => self.next_file(&peer, after),
                    request => {
                        self.runs.call(committer, peers, |reconciler, at| reconciler.answer(at, &peer, request))?
                    }
                };
                Ok(self.peers.answer(reply, response)?)
            }
            Event::Answered { peer, token, response } => match peers.take_requester(token) {
                Some(Requester::Run(token)) => self
                    .runs
                    .call(committer, peers, |reconciler, at| reconciler.handle_response(at, &peer, token, response)),
                Some(Requester::LeiUpdates) => {
                    let notices = if let Some(Response::Notices { notices }) = response { Some(notices) } else { None };
                    self.updates.call(committer, peers, |updater, at| Ok(updater.handle_response(at, &peer, notices)?))
                }
                Some(Requester::Caller(reply)) => {
                    drop(reply.send(Ok(response)));
                    Ok(())
                }
                None => Ok(()),
            },
        }
    }

    /// The next file on instruments for a peer, signed.
    fn next_file(&self, peer: &MemberName, after: u64) -> Response {
        match next_file_for(peer, after, &self.committer.store().register().instruments, self.peers.roster()) {
            Ok(Some((content, attachment))) => {
                let statement =
                    Statement { author: self.peers.name().clone(), day: WorkingDay::of(self.clock.now()), content };
                Response::Statement(SignedPayload { signed: statement.sign(self.peers.key()), attachment })
            }
            Ok(None) => Response::NotReady,
            Err(_) => Response::refused("the file cannot be read"),
        }
    }

    fn obey(&mut self, command: Command) {
        let now = self.clock.now();
        match command {
            Command::Submit { submission, arrived_at, reply } => {
                self.answer(reply, |it| it.submit(*submission, arrived_at))
            }
            Command::Admin { command, by, reply } => self.answer(reply, |it| it.administer(*command, by.as_deref())),
            Command::Perform { task, reply } => self.answer(reply, |it| it.perform(task, None)),
            Command::RemakeDay { day, recipient, by, reply } => self.answer(reply, |it| {
                check_has_closed(it.committer.store(), day)?;
                it.close_day(day, Some(Remake { recipient, by: by.as_deref() }))
            }),
            Command::RunAgain { by, reply } => self.answer(reply, |it| it.run_again(by.as_deref())),
            Command::RequestUpdate { request, client, by, reply } => self.answer(reply, |it| {
                let author = client.map_or(operator(&by), Author::Client);
                it.with_updater(|updater, at| updater.request(at, request, author))
            }),
            Command::ApproveUpdate { update, by, reply } => {
                self.answer(reply, |it| it.with_updater(|updater, at| updater.approve(at, update, operator(&by))))
            }
            Command::DeclineUpdate { update, by, reply } => {
                self.answer(reply, |it| it.with_updater(|updater, at| updater.decline(at, update, operator(&by))))
            }
            Command::ConfirmUpdate { update, client, utis, reply } => {
                self.answer(reply, |it| it.with_updater(|updater, at| updater.confirm(at, update, client, utis)))
            }
            Command::AskForNotices { reply } => self.answer(reply, |it| {
                it.updates.call(&mut it.committer, &mut it.peers, |updater, at| {
                    updater.ask_peers(at);
                    Ok(())
                })
            }),
            Command::RecordInstruments { step, file, by, reply } => self
                .answer(reply, |it| Ok(it.committer.store_mut().record_instruments(by.as_deref(), step, file, now)?)),
            Command::RecordEvidence { payload: SignedPayload { signed, attachment }, reply } => {
                self.answer(reply, |it| {
                    it.committer.store_mut().record(Fact::Evidence { signed }, &attachment, now)?;
                    Ok(())
                })
            }
            Command::AskForFile { peer, after, reply } => {
                let asked = self.peers.ask(peer, Request::File { after }, Requester::Caller(reply));
                self.note("asking for a file", asked.map_err(NodeError::from));
            }
            Command::Reconfigure { settings, reply } => self.answer(reply, |it| it.reconfigure(settings)),
            Command::Reconnect { key, listen, reply } => self.answer(reply, |it| it.reconnect(*key, listen)),
            Command::Sever { members, reply } => {
                self.answer(reply, |it| Ok(it.peers.sever(members, now.date_naive())?))
            }
            Command::BeginCheckpoint { reply } => {
                self.answer(reply, |it| Ok(it.committer.store_mut().begin_checkpoint(now)?))
            }
            Command::Inspect(read) => {
                let finished = self.finish_updates(self.open_time());
                self.note("an LEI update", finished);
                read(self.committer.store());
            }
        }
    }

    fn answer<T>(&mut self, reply: Reply<T>, work: impl FnOnce(&mut Self) -> NodeResult<T>) {
        let outcome = work(self);
        if let Err(error) = &outcome {
            self.stop_if_broken(error);
        }
        let followed_up = self.committer.follow_up();
        self.note("sending what is due", followed_up);
        drop(reply.send(outcome));
    }

    /// Now, or the start of an earlier day in which a file arrived that is not yet committed. An LEI update waits for that.
    fn open_time(&self) -> Timestamp {
        let now = self.clock.now();
        self.watch.awaits_files_of().map_or(now, |day| day.start().min(now))
    }

    /// Applies every LEI update whose day has closed by `time`. It comes before whatever reads or changes a derivative.
    /// Returns that time, or a later one if its day has closed.
    fn finish_updates(&mut self, time: Timestamp) -> NodeResult<Timestamp> {
        if self.clock.is_unknown() {
            return Err(Obstacle::ClockInDoubt.into());
        }
        let time = self.committer.store().not_before_the_past(time)?;
        while self.updates.work(&mut self.committer, &mut self.peers, WorkingDay::of(time))? {}
        Ok(time.max(self.updates.open_day_from(WorkingDay::of(time)).start()))
    }

    fn with_updater<T>(
        &mut self,
        call: impl FnOnce(&mut LeiUpdater, &mut UpdaterContext<'_>) -> NodeResult<T>,
    ) -> NodeResult<T> {
        self.finish_updates(self.open_time())?;
        self.updates.call(&mut self.committer, &mut self.peers, call)
    }

    fn check_is_repository(&self) -> NodeResult<()> {
        match self.peers.role_on(self.clock.now().date_naive()) {
            Some(MemberRole::Repository) => Ok(()),
            // A repository whose key has lapsed takes reports again once the roster is mended.
            _ => {
                Err(io::Error::other(format!("{} is not a repository, and holds no reports", self.peers.name())).into())
            }
        }
    }

    fn submit(&mut self, submission: Submission, arrived_at: Timestamp) -> NodeResult<TakenFile> {
        self.check_is_repository()?;
        let received_at = self.finish_updates(arrived_at)?;
        let (reference, config) = (self.committer.refresh_reference()?, self.committer.config());
        let taken = self.judge.commit(self.committer.store_mut(), submission, received_at, &reference, &config)?;
        let (entry, accepted, rejected) = (taken.receipt.number.0, taken.receipt.accepted, taken.receipt.rejected);
        tracing::info!(node = %self.peers.name(), entry, accepted, rejected, "a file was taken");
        self.watch.update(|status| {
            status.reports_accepted += accepted as u64;
            status.reports_rejected += rejected as u64;
            status.unchecked = self.judge.unchecked();
        });
        Ok(taken)
    }

    fn perform(&mut self, task: DueTask, by: Option<&str>) -> NodeResult<()> {
        self.finish_updates(if let DueTask::Run { .. } = task { self.clock.now() } else { self.open_time() })?;
        let (committer, peers) = (&mut self.committer, &mut self.peers);
        match task {
            DueTask::Close(day) => self.close_day(day, None).map(drop),
            DueTask::Run { day, cut_off } => self.runs.begin(committer, peers, (day, cut_off), by),
            DueTask::Miss(day) => self.runs.call(committer, peers, |reconciler, at| reconciler.miss_day(at, day)),
        }
    }

    /// Orders a day's reports, and returns their version. A day is closed only once, unless it is remade.
    fn close_day(&mut self, day: WorkingDay, remake: Option<Remake<'_>>) -> NodeResult<u32> {
        self.check_is_repository()?;
        let now = self.committer.store().not_before_the_past(self.clock.now())?;
        self.finish_updates(self.open_time().max(day.next().start()).min(now))?;
        self.committer.refresh_reference()?;
        let config = self.committer.config();
        let store = self.committer.store_mut();
        let made = store.books().closings(Some(day)).flatten().find(|order| order.recipient.is_none());
        if let (Some(made), None) = (made, &remake) {
            return Ok(made.version);
        }
        let mut order =
            next_closing(store, self.peers.name().clone(), self.rulebook.has_event_lag(), &config, day, now)?;
        if let Some(remake) = &remake {
            order = ClosingOrder { takes_late_reports: true, recipient: remake.recipient, ..order };
        }
        let version = order.version;
        store.record_by(remake.and_then(|remake| remake.by), Fact::DayClosed(order), now)?;
        tracing::info!(node = %self.peers.name(), %day, version, "the day is closed");
        Ok(version)
    }

    fn run_again(&mut self, by: Option<&str>) -> NodeResult<WorkingDay> {
        let now = self.clock.now();
        let day = WorkingDay::of(now);
        let has_begun = self.watch.status().run_day == Some(day);
        let may_begin = has_begun || self.committer.store().books().last_closed_day()? >= Some(day.previous());
        if !may_begin || now >= day.midnight() {
            let cause = "only today's run can be repeated, once the day before is closed and until midnight UTC";
            return Err(NodeError::refused(cause));
        }
        self.perform(DueTask::Run { day, cut_off: self.committer.config().schedule.cut_off(day, now) }, by)?;
        Ok(day)
    }

    /// Logs an operator's order, and has the running node follow it.
    fn administer(&mut self, command: AdminCommand, by: Option<&str>) -> NodeResult<Value> {
        if matches!(command, AdminCommand::AcceptClock) {
            self.clock.accept();
        }
        let given = command.clone();
        let answer = carry_out(command, self.committer.store_mut(), by, self.clock.now())?;
        match given {
            AdminCommand::SetClock(_) => follow_test_clock(self.committer.store(), &self.clock),
            AdminCommand::NoteImport => drop(self.committer.refresh_reference()?),
            AdminCommand::InstallRoster { signed, .. } => {
                let roster = Roster::open(&signed, signed.key).map_err(io::Error::other)?;
                self.peers.take_roster(roster, self.clock.now().date_naive())?;
            }
            given if given.may_withdraw_a_right() => self.committer.enforce_withdrawals()?,
            _ => {}
        }
        self.runs.handle_news();
        self.catch_up_with_time()?;
        Ok(answer)
    }

    fn reconfigure(&mut self, settings: Reloadable) -> NodeResult<()> {
        self.judge.reconfigure(&settings.config, &settings.rulebook);
        self.committer.reconfigure(&settings);
        if settings.rulebook == self.rulebook {
            return Ok(());
        }
        // Peers learn the rulebook when they greet, and answers that are on their way are of the old one.
        self.rulebook = settings.rulebook;
        self.reconnect(self.peers.key().clone(), self.peers.address())
    }

    fn reconnect(&mut self, key: SecretKey, listen: SocketAddr) -> NodeResult<()> {
        let outcome = self.peers.reconnect(key, listen)?;
        // Every request to a peer went with the old network, so the machines go on from the disk, as after a start.
        self.runs.restart(&self.peers, &self.rulebook);
        self.updates = UpdateDriver::new(self.committer.store(), Arc::clone(&self.watch));
        self.has_caught_up = false;
        self.peers.admit(self.clock.now().date_naive())?;
        self.catch_up_with_time()?;
        Ok(outcome?)
    }
}

/// What has ended the engine's wait.
enum Input {
    Command(Command),
    Event(Event),
    Nothing,
    /// The handle was dropped, or the network has died.
    End,
}

/// An operator's order to make a day's reports again, for one recipient or for all.
struct Remake<'a> {
    recipient: Option<Lei>,
    by: Option<&'a str>,
}

fn operator(by: &Option<String>) -> Author<'_> {
    by.as_deref().map_or(Author::Node, Author::Operator)
}

fn follow_test_clock(store: &Store, clock: &Clock) {
    if let Some(ahead) = store.control().test_clock {
        clock.set(chrono::Utc::now() + ahead);
    }
}
