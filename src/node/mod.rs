//! A running member of the federation. It owns the clock and the threads, and wires
//! the store, the run and the network together.

mod act;
mod breaks;
mod client_notices;
mod clock;
mod closing;
mod config;
mod crash_marks;
mod deliveries;
mod engine;
mod federation_view;
mod feedback;
mod health;
mod history;
mod impact;
mod instruments;
mod intake;
mod overview;
mod party_view;
mod peer_notices;
mod reconciling;
mod reload;
mod resending;
mod room;
mod schedule;
mod snapshot;
mod status_watch;
mod stopped;
mod updates;
mod withdrawal;

use std::{
    collections::BTreeSet,
    io::{self, Read},
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, PoisonError, RwLock},
    thread,
    time::Duration,
};

pub use act::AdminRequest;
pub use breaks::{BreakFilter, BreakGroups, ComparedSide};
use chrono::NaiveDate;
pub use clock::Clock;
pub use config::{ArchiveConfig, Config, Limits, LogConfig, LogFormat, LogLevel};
use crash_marks::CrashMarks;
pub use deliveries::DeliveryBacklog;
use engine::{Engine, Task};
pub use federation_view::{CaseFile, Confirmations, FederationView, Rates, ReportedCase, SignedConfirmation};
pub use health::{Expiring, HealthIssue};
pub use history::{FieldChange, HistoryEntry, HistoryEvent, Viewer, history};
pub use impact::UpdateImpact;
pub use instruments::import_instruments;
use intake::IntakeSlots;
pub use intake::TakenFile;
pub use overview::{LastRun, LegalDeadline, NodeStatus, PeerStatus};
pub use party_view::{OutboxFile, PartyView, SideState, open_plain};
pub use room::Declined;
pub use schedule::{DailySchedule, DueTask, ScheduleState};
use snapshot::Snapshot;
use status_watch::StatusWatch;
pub use status_watch::{LiveStatus, RunProgress};
pub use stopped::OfflineNode;
use tokio::sync::mpsc;
pub use updates::Answered;

use crate::{
    access::{Permit, Validity},
    delivery::Outboxes,
    federation::{MemberName, PublicKey, SecretKey, Signed},
    lei_update::{LeiUpdate, UpdateRequest},
    reconcile::{Rulebook, run::RunConfig},
    reference::Reference,
    store::{Books, ControlState, Fact, Store, Upload},
    values::{Lei, UpdateNumber, Uti, WorkingDay, time::Timestamp},
    verify::{Categories, Unchecked, Verdict},
};

/// Calls that wait for the engine. A further caller waits for room.
const MAX_TASKS: usize = 16;

#[derive(Clone)]
pub struct Settings {
    /// For the reporting log and the databases.
    pub folder: PathBuf,
    /// For the files that go to clients.
    pub outbox: Outboxes,
    /// The roster must list it. That tells the node its name and its role.
    pub key: SecretKey,
    pub registrar: PublicKey,
    pub roster: Signed,
    pub listen: SocketAddr,
    pub rulebook: Rulebook,
    pub categories: Categories,
    pub config: Config,
    /// Besides what is imported into `folder`.
    pub reference: Reference,
    pub clock: Clock,
}

impl Settings {
    fn run_terms(&self, name: &MemberName) -> RunConfig {
        RunConfig {
            name: name.clone(),
            key: self.key.clone(),
            rulebook: self.rulebook.clone(),
            batch_sizes: Default::default(),
        }
    }
}

/// The settings that can change while the node runs.
#[derive(Clone)]
struct Reloadable {
    config: Arc<Config>,
    rulebook: Arc<Rulebook>,
    outboxes: Outboxes,
}

/// Dropping it stops the node. A run that this cuts off goes on at the next start.
pub struct Node {
    reloadable: RwLock<Reloadable>,
    clock: Clock,
    intake_slots: IntakeSlots,
    crash_marks: CrashMarks,
    /// Work on instruments is done one piece at a time.
    instruments: std::sync::Mutex<()>,
    folder: PathBuf,
    scratch_folder: PathBuf,
    status_watch: Arc<StatusWatch>,
    tasks: Option<mpsc::Sender<Task>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Node {
    pub fn start(settings: Settings) -> io::Result<Self> {
        Self::start_on(Store::open(&settings.folder)?, settings)
    }

    pub fn start_on(store: Store, settings: Settings) -> io::Result<Self> {
        let reloadable = Reloadable {
            config: Arc::new(settings.config.clone()),
            rulebook: Arc::new(settings.rulebook.clone()),
            outboxes: settings.outbox.clone(),
        };
        let (clock, folder) = (settings.clock.clone(), settings.folder.clone());
        let (status_watch, crash_marks) = (Arc::new(StatusWatch::default()), CrashMarks::open(&folder)?);
        let engine = Engine::start(store, settings, Arc::clone(&status_watch))?;
        let scratch_folder = engine.store.scratch_folder();
        let (tasks, inbox) = mpsc::channel(MAX_TASKS);
        let timer = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let thread = thread::Builder::new().name("engine".into()).spawn(move || engine.run(&timer, inbox))?;
        Ok(Self {
            reloadable: RwLock::new(reloadable),
            crash_marks,
            clock,
            intake_slots: IntakeSlots::default(),
            instruments: Default::default(),
            folder,
            scratch_folder,
            status_watch,
            tasks: Some(tasks),
            thread: Some(thread),
        })
    }

    /// Where peers reach it.
    pub fn address(&self) -> SocketAddr {
        self.status().peer_address.unwrap_or((std::net::Ipv4Addr::UNSPECIFIED, 0).into())
    }

    pub fn config(&self) -> Arc<Config> {
        self.reloadable().config
    }

    pub fn rulebook(&self) -> Arc<Rulebook> {
        self.reloadable().rulebook
    }

    pub fn outboxes(&self) -> Outboxes {
        self.reloadable().outboxes
    }

    fn reloadable(&self) -> Reloadable {
        self.reloadable.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Takes up other settings, with no restart. With another rulebook, today's run begins again.
    pub fn reconfigure(&self, config: Config, rulebook: Rulebook, outboxes: Outboxes) -> io::Result<()> {
        *self.reloadable.write().unwrap_or_else(PoisonError::into_inner) = Reloadable {
            config: Arc::new(config.clone()),
            rulebook: Arc::new(rulebook.clone()),
            outboxes: outboxes.clone(),
        };
        self.call(move |engine| engine.reconfigure(config, rulebook, outboxes))
    }

    /// Meets the peers anew, with this key and at this address. If the address cannot be had, it stays at the old one.
    pub fn reconnect(&self, key: SecretKey, listen: SocketAddr) -> io::Result<()> {
        self.call(move |engine| engine.reconnect(key, listen))
    }

    /// Has the node show when something ends, or with `None` that it does not.
    pub fn note_end(&self, what: Expiring, end: Option<Timestamp>) {
        self.status_watch.update(|status| match end {
            Some(end) => drop(status.ends.insert(what, end)),
            None => drop(status.ends.remove(&what)),
        });
    }

    /// Verifies a file of reports. The file and its verdicts are on disk when this returns, and its answer is due.
    /// `sender` is who the file is proved to come from. With none, as in a replay, no permission is checked.
    pub fn submit(&self, name: &str, sender: Option<Lei>, file: impl Read) -> io::Result<Vec<Verdict>> {
        let upload = Upload::copy(name, sender, file, &self.scratch_folder)?;
        let store = |submission| self.call(|engine| engine.submit(submission));
        self.intake_slots.pass(upload.bytes, || upload.read(self.config().limits.budget()), store)
    }

    pub fn permit(&self, permit: Permit, term: Validity) -> io::Result<()> {
        self.call(move |engine| engine.record(Fact::Permitted { permit, term }).map(drop))
    }

    /// The permit no longer holds from this day on.
    pub fn withdraw(&self, permit: Permit, from: NaiveDate) -> io::Result<()> {
        self.call(move |engine| engine.record(Fact::Withdrawn { permit, from }).map(drop))
    }

    /// Checks a request for an LEI update, and keeps it for the operator. With no asker it is the operator's own.
    pub fn request_lei_update(&self, request: UpdateRequest, asker: Option<Lei>) -> Answered<UpdateImpact> {
        self.call(move |engine| engine.request_update(request, asker, None))
    }

    /// For a request or a peer's notice. A request is checked again, and its notices go out.
    pub fn approve_lei_update(&self, update: UpdateNumber) -> Answered<UpdateImpact> {
        self.call(move |engine| engine.approve_update(update, None))
    }

    pub fn decline_lei_update(&self, update: UpdateNumber) -> Answered<()> {
        self.call(move |engine| engine.decline_update(update, None))
    }

    /// Counterparty 1 or the entity responsible confirms the other fields, of these derivatives or of all its own.
    pub fn confirm_lei_update(&self, update: UpdateNumber, by: Lei, utis: Option<BTreeSet<Uti>>) -> Answered<u64> {
        self.call(move |engine| engine.confirm_update(update, by, utis))
    }

    pub fn lei_updates(&self) -> io::Result<Vec<LeiUpdate>> {
        self.call(|engine| {
            engine.apply_due_updates().map(|()| engine.store.control().updates.iter().cloned().collect())
        })
    }

    /// Fetches the notices of LEI updates that gossip has not brought. It belongs before a day's reports and its run.
    /// False if some peer had not answered when `patience` ran out.
    pub fn catch_up(&self, patience: Duration) -> io::Result<bool> {
        self.call(Engine::ask_all_for_notices)?;
        Ok(self.wait_until(patience, |status| status.notices_awaited == 0).notices_awaited == 0)
    }

    /// The rules that applied to some report since the node started, and lacked their reference data.
    pub fn unchecked(&self) -> io::Result<Vec<Unchecked>> {
        self.call(|engine| Ok(engine.verification.unchecked(&engine.rule_engine)))
    }

    /// Takes a newer roster, with no restart. Members that it leaves out are cut off.
    pub fn reload_roster(&self, roster: Signed) -> io::Result<()> {
        self.call(move |engine| engine.take_roster(&roster))
    }

    /// Makes the reports of a day that has ended, unless they are made. They are then due.
    pub fn close_day(&self, day: WorkingDay) -> io::Result<()> {
        self.call(move |engine| engine.close_day(day, false, None, None).map(drop))
    }

    /// Makes a day's reports again, with the reports that came late, for one recipient or for all.
    pub fn remake_day(&self, day: WorkingDay, recipient: Option<Lei>) -> io::Result<()> {
        self.call(move |engine| engine.close_day(day, true, recipient, None).map(drop))
    }

    /// A dissolved counterparty's derivatives are dead from this day on. With none, they are so no longer.
    pub fn flag_dead(&self, counterparty: Lei, from: Option<NaiveDate>) -> io::Result<()> {
        self.call(move |engine| engine.record(Fact::FlaggedDead { counterparty, from }).map(drop))
    }

    /// Begins the run of `day`, which must be today.
    /// An observer begins to wait for that day's confirmations.
    pub fn begin_run(&self, day: WorkingDay, cut_off: Timestamp) -> io::Result<()> {
        self.call(move |engine| engine.begin_run(day, cut_off, None))
    }

    pub fn miss_day(&self, day: WorkingDay) -> io::Result<()> {
        self.call(move |engine| engine.with_reconciler(|reconciler, at| reconciler.miss_day(at, day)))
    }

    /// For a simulated partition: these members, and no others, cannot connect until the node starts again.
    pub fn sever(&self, members: BTreeSet<MemberName>) -> io::Result<()> {
        self.call(move |engine| {
            engine.severed = members;
            engine.admit()
        })
    }

    /// `by` is who orders it, unless the node itself does.
    pub fn act(&self, by: Option<String>, act: AdminRequest) -> Answered<serde_json::Value> {
        match act {
            AdminRequest::ImportInstruments(path) => {
                let record = |step| {
                    self.call({
                        let by = by.clone();
                        move |engine| engine.record_instruments(by.as_deref(), step, None)
                    })
                };
                act::answer(import_instruments(std::fs::File::open(path)?, record)?)
            }
            AdminRequest::Overview => act::answer(self.overview()?),
            act => self.call(move |engine| engine.act(by.as_deref(), act)),
        }
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// True after a start with a system clock that is in doubt. [`Self::now`] is then when the node was last at work.
    pub fn is_time_unknown(&self) -> bool {
        self.clock.is_unknown()
    }

    /// These two do not wait for the engine.
    pub fn control(&self) -> io::Result<Arc<ControlState>> {
        self.snapshot().map(|snapshot| snapshot.control)
    }

    pub fn books(&self) -> io::Result<Books> {
        self.snapshot().map(|snapshot| snapshot.books)
    }

    /// The node's name, as its files have it.
    pub fn sender(&self) -> io::Result<String> {
        self.snapshot().map(|snapshot| snapshot.sender)
    }

    fn snapshot(&self) -> io::Result<Snapshot> {
        self.status_watch.snapshot().map(|snapshot| Snapshot { now: self.now(), ..snapshot }).ok_or_else(stopped)
    }

    pub fn status(&self) -> LiveStatus {
        self.status_watch.status()
    }

    /// For the work that goes on around the node. With no cause, the trouble is over.
    pub fn set_health_issue(&self, trouble: HealthIssue, cause: Option<String>) {
        self.status_watch.set_health_issue(trouble, cause);
    }

    pub fn note_api(&self, url: String) {
        self.status_watch.update(|status| status.api = Some(url));
    }

    /// Reads from the store, between two steps of the node's work.
    pub fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.call(|engine| read(&engine.store))
    }

    /// The status as soon as it is as wanted, or as it is when `patience` runs out.
    pub fn wait_until(&self, patience: Duration, is_wanted: impl Fn(&LiveStatus) -> bool) -> LiveStatus {
        self.status_watch.wait_until(patience, is_wanted)
    }

    fn call<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Engine) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (reply, outcome) = std::sync::mpsc::sync_channel(1);
        let task: Task = Box::new(move |engine| {
            let outcome = task(engine);
            engine.publish();
            drop(reply.send(outcome));
        });
        let sent = self.tasks.as_ref().and_then(|tasks| tasks.blocking_send(task).ok());
        sent.and_then(|()| outcome.recv().ok()).unwrap_or_else(|| Err(stopped()))
    }
}

fn stopped() -> io::Error {
    io::Error::other("the node has stopped")
}

impl Drop for Node {
    fn drop(&mut self) {
        self.tasks = None;
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the engine's thread had panicked");
        }
    }
}
