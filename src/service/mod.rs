//! A node as a service: its folder, its API, and the work that it does by itself until it is told to stop.

mod admin;
mod certificates;
mod inbox_file;
mod inbox_rota;
mod inboxes;
mod keys;
mod node_dir;
mod private_file;
mod process_user;
mod registrar;
mod restore;
mod retention;
mod running;
mod schedule;
mod view_filler;

use std::{
    io,
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

pub use admin::AdminClient;
pub use node_dir::{InitOptions, NodeDir};
pub use registrar::Registrar;
pub use restore::Restored;
pub use retention::archive_sealed;
pub use running::{LoadedConfig, run};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::{node::Node, status::HealthIssue, store::Store, values::time::Timestamp};

const TICK: Duration = Duration::from_millis(100);
const SLOW_TICK: Duration = Duration::from_millis(500);
const PAUSE_AFTER_TROUBLE: Duration = Duration::from_secs(10);

/// The request that a Unix signal makes of a running node: to stop, or to reload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signalled {
    Stop,
    /// The config and the certificate are to be read again.
    Reload,
}

/// A listener for the process's SIGTERM, SIGINT and SIGHUP.
///
/// It keeps each signal that arrives after its creation until `wait` asks for it.
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    reload: Signal,
    runtime: &'static tokio::runtime::Handle,
}

/// A flag that tells a node's background threads to end, and wakes them from their pauses.
#[derive(Default)]
struct CancelToken {
    is_cancelled: Mutex<bool>,
    changed: Condvar,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let runtime = crate::runtime::handle()?;
        let _inside = runtime.enter();
        let terminate = signal(SignalKind::terminate())?;
        let interrupt = signal(SignalKind::interrupt())?;
        Ok(Self { terminate, interrupt, reload: signal(SignalKind::hangup())?, runtime })
    }

    pub fn wait(&mut self, patience: Duration) -> Option<Signalled> {
        let Self { terminate, interrupt, reload, runtime } = self;
        runtime.block_on(async {
            tokio::select! {
                _ = terminate.recv() => Some(Signalled::Stop),
                _ = interrupt.recv() => Some(Signalled::Stop),
                _ = reload.recv() => Some(Signalled::Reload),
                () = tokio::time::sleep(patience) => None,
            }
        })
    }
}

impl CancelToken {
    /// Sleeps for `length`. Returns false, at once, when the token is cancelled.
    fn pause(&self, length: Duration) -> bool {
        let is_cancelled = self.is_cancelled.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = self.changed.wait_timeout_while(is_cancelled, length, |is_cancelled| !*is_cancelled);
        let (is_cancelled, _) = waited.unwrap_or_else(PoisonError::into_inner);
        !*is_cancelled
    }

    fn cancel(&self) {
        *self.is_cancelled.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.changed.notify_all();
    }

    /// Does a piece of work again and again, and has the node show its failure until it next succeeds.
    fn repeat(&self, node: &Node, trouble: HealthIssue, pause: Duration, mut work: impl FnMut() -> io::Result<()>) {
        let mut next = Duration::ZERO;
        while self.pause(next) {
            let failure = work().err();
            // Each inbox has its own pause, so that one firm's trouble slows no other's files.
            next = if failure.is_some() && trouble != HealthIssue::Inbox { PAUSE_AFTER_TROUBLE } else { pause };
            node.watch().set_health_issue(trouble, failure.map(|error| error.to_string()));
        }
    }
}

fn now_at(store: &Store) -> Timestamp {
    chrono::Utc::now() + store.control().test_clock().unwrap_or_default()
}
