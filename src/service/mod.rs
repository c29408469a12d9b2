//! A node as a service: its folder, its API, and the work that it does by itself until it is told to stop.

mod admin;
mod certificates;
mod home;
mod inboxes;
mod registrar;
mod retention;
mod schedule;

use std::{
    io,
    sync::{Arc, Condvar, Mutex, PoisonError},
    thread,
    time::{Duration, Instant},
};

pub use admin::Admin;
pub use home::{Founding, Home};
pub use registrar::Registrar;
pub use retention::archive_sealed;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::{
    federation::{Role, Roster, SecretKey},
    node::{Clock, Node, Settings, Trouble},
    reconcile::Rulebook,
    store::{Store, create_private},
    values::{WorkingDay, time::Timestamp},
    web::{self, Api, Server},
};

const TICK: Duration = Duration::from_millis(100);
const SLOW_TICK: Duration = Duration::from_millis(500);
const PAUSE_AFTER_TROUBLE: Duration = Duration::from_secs(10);
/// An operator's command may hold the folder for a moment.
const PATIENCE_FOR_FOLDER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Stop,
    /// It needs another key, another socket or another config.
    Restart,
}

/// From its making on, SIGTERM, SIGINT and SIGHUP wait to be asked for.
pub struct Signals {
    stops: [Signal; 2],
    reload: Signal,
    runtime: tokio::runtime::Runtime,
}

/// Tells the threads around a node to end.
#[derive(Default)]
struct Stop(Mutex<bool>, Condvar);

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let _inside = runtime.enter();
        let stops = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        Ok(Self { stops, reload: signal(SignalKind::hangup())?, runtime })
    }

    pub fn wait(&mut self, patience: Duration) -> Option<End> {
        let Self { stops: [terminate, interrupt], reload, runtime } = self;
        runtime.block_on(async {
            tokio::select! {
                _ = terminate.recv() => Some(End::Stop),
                _ = interrupt.recv() => Some(End::Stop),
                _ = reload.recv() => Some(End::Restart),
                () = tokio::time::sleep(patience) => None,
            }
        })
    }
}

impl Stop {
    /// False once it is time to end.
    fn pause(&self, length: Duration) -> bool {
        let is_due = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        !*self.1.wait_timeout_while(is_due, length, |is_due| !*is_due).unwrap_or_else(PoisonError::into_inner).0
    }

    fn now(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.1.notify_all();
    }

    /// Does a piece of work again and again, and has the node show its failure until it next succeeds.
    fn repeat(&self, node: &Node, trouble: Trouble, pause: Duration, mut work: impl FnMut() -> io::Result<()>) {
        let mut next = Duration::ZERO;
        while self.pause(next) {
            let failure = work().err();
            next = if failure.is_some() { PAUSE_AFTER_TROUBLE } else { pause };
            node.report(trouble, failure.map(|error| error.to_string()));
        }
    }
}

/// Runs until a signal comes. SIGHUP counts only if `can_reload` says that the config is sound.
pub fn run(home: &Home, rulebook: Rulebook, signals: &mut Signals, can_reload: &dyn Fn() -> bool) -> io::Result<End> {
    let tls = home.tls()?;
    let (node, key, is_alone) = start(home, rulebook)?;
    let server =
        Server::start(home.config.api.listen, Some(tls), Api::router(Arc::clone(&node)), home.config.limits.clone())?;
    node.note_api(format!("https://{}", server.address));
    let (socket, stop) = (admin::Socket::bind(home)?, Arc::new(Stop::default()));
    let peers = (!is_alone).then(|| node.address().to_string());
    tracing::info!(api = %format!("https://{}", server.address), peers, "the node is running");
    retention::begin(home, &node, &stop)?;
    let end = thread::scope(|scope| {
        let (mut schedule, mut inboxes) = (schedule::Schedule::default(), inboxes::Inboxes::new(home));
        let (node, stop) = (&*node, &*stop);
        scope.spawn(move || stop.repeat(node, Trouble::Schedule, TICK, || schedule.keep(node)));
        scope.spawn(move || stop.repeat(node, Trouble::Inbox, SLOW_TICK, || inboxes.scan(node, stop)));
        scope.spawn(move || stop.repeat(node, Trouble::Instruments, 2 * SLOW_TICK, || node.tend_instruments()));
        scope.spawn(|| socket.serve(node, stop));
        let end = loop {
            match signals.wait(SLOW_TICK) {
                Some(End::Restart) if !can_reload() => {}
                Some(end) => break Ok(end),
                None if must_restart(home, node, &key, is_alone) => break Ok(End::Restart),
                None => {}
            }
            if let Some(cause) = node.status().troubles.remove(&Trouble::Store) {
                break Err(io::Error::other(cause));
            }
        };
        stop.now();
        socket.wake();
        end
    });
    drop(server);
    tracing::info!("the node is stopping");
    end
}

/// Returns the key that it uses too, and whether it is alone.
fn start(home: &Home, rulebook: Rulebook) -> io::Result<(Arc<Node>, SecretKey, bool)> {
    let (began, keys) = (Instant::now(), home.keys()?);
    let store = loop {
        match home.store() {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                if Admin::of_running(home).is_some() || began.elapsed() > PATIENCE_FOR_FOLDER {
                    return Err(error);
                }
                thread::sleep(TICK);
            }
            opened => break opened?,
        }
    };
    let (number, signed) = store.books().roster()?.ok_or_else(|| io::Error::other("the log has no roster"))?;
    let (roster, now) = (Roster::open(&signed, signed.key).map_err(io::Error::other)?, now_at(&store));
    let key = key_for(&keys, &roster, now).ok_or_else(|| {
        io::Error::other("the roster lists none of the keys in node.key for today: see `intertr roster rotate --help`")
    })?;
    if roster.holder(key.public(), now.date_naive()).is_some_and(|member| member.role == Role::Repository) {
        create_private(&home.drop_folder())?;
    }
    let settings = Settings {
        folder: home.folder.clone(),
        outbox: home.outboxes(),
        key: key.clone(),
        registrar: signed.key,
        roster: signed,
        // Nobody may connect to a node that is alone, so it takes no port that another could want.
        listen: if number == 0 { (std::net::Ipv4Addr::LOCALHOST, 0).into() } else { home.config.peers.listen },
        rulebook,
        categories: Default::default(),
        config: home.config.clone(),
        reference: Default::default(),
        clock: Clock::default(),
    };
    Ok((Arc::new(Node::start_on(store, settings)?), key.clone(), number == 0))
}

fn now_at(store: &Store) -> Timestamp {
    chrono::Utc::now() + store.roll().test_clock.unwrap_or_default()
}

/// The newest that counts. A statement made at a weekend is of its Friday, so the key should count then too.
fn key_for<'a>(keys: &'a [SecretKey], roster: &Roster, now: Timestamp) -> Option<&'a SecretKey> {
    let counts = |key: &SecretKey, day| roster.holder(key.public(), day).is_some();
    let of_today = keys.iter().filter(|key| counts(key, now.date_naive()));
    of_today.max_by_key(|key| counts(key, WorkingDay::of(now).date()))
}

/// A day's statements are all signed with one key, if that key lasts.
fn must_restart(home: &Home, node: &Node, key: &SecretKey, is_alone: bool) -> bool {
    let (status, now, keys) = (node.status(), node.now(), home.keys().unwrap_or_default());
    let Some(roster) = &status.roster else { return false };
    let may_change = status.role.is_none() || status.run_day.is_none_or(|day| now >= day.midnight());
    (is_alone && roster.number > 0)
        || (may_change && key_for(&keys, roster, now).is_some_and(|best| best.public() != key.public()))
}

impl Home {
    pub fn tls(&self) -> io::Result<tokio_rustls::TlsAcceptor> {
        web::acceptor(&self.folder.join(&self.config.api.certificate), &self.folder.join(&self.config.api.key))
    }
}
