//! What a running node shows to other threads, and what they can wait for.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use super::{DeliveryBacklog, Expiring, HealthIssue, snapshot::Snapshot};
use crate::{
    federation::{MemberName, MemberRole, Roster},
    reconcile::run::ExchangeStep,
    values::{Digest, Lei, WorkingDay, time::Timestamp},
};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LiveStatus {
    pub roster: Option<Arc<Roster>>,
    /// `None` if the node's key does not count today.
    pub role: Option<MemberRole>,
    /// The members that are connected and hear our gossip.
    pub linked: BTreeSet<MemberName>,
    pub run: RunProgress,
    /// The day of the last run that this process began, unless that failed.
    pub run_day: Option<WorkingDay>,
    pub steps: BTreeMap<MemberName, ExchangeStep>,
    pub backlog: DeliveryBacklog,
    /// Requests for notices of LEI updates that peers have yet to answer.
    pub notices_awaited: usize,
    /// Files that have arrived and are not yet verified, the oldest first.
    pub waiting: Vec<((Lei, Digest), Timestamp)>,
    /// Accepted and rejected, by this process.
    pub reports: [u64; 2],
    pub api: Option<String>,
    /// Where peers reach it.
    pub peer_address: Option<SocketAddr>,
    /// Of the server's certificate and of the node's key, as far as they end.
    pub ends: BTreeMap<Expiring, Timestamp>,
    pub troubles: BTreeMap<HealthIssue, String>,
    /// The engine's thread has ended, which it does by itself only if it panics.
    pub has_stopped: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum RunProgress {
    #[default]
    Idle,
    Running {
        peers_finished: usize,
        peers: usize,
    },
    /// A repository's results are due to its clients; an observer has every confirmation, or the cut-off has passed.
    Over,
    Failed(String),
}

#[derive(Default)]
pub(super) struct StatusWatch {
    status: Mutex<LiveStatus>,
    changed: Condvar,
    snapshot: Mutex<Option<Snapshot>>,
}

impl RunProgress {
    pub fn has_ended(&self) -> bool {
        matches!(self, Self::Over | Self::Failed(_))
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl StatusWatch {
    pub fn status(&self) -> LiveStatus {
        locked(&self.status).clone()
    }

    pub fn update(&self, change: impl FnOnce(&mut LiveStatus)) {
        change(&mut locked(&self.status));
        self.changed.notify_all();
    }

    pub fn wait_until(&self, patience: Duration, is_wanted: impl Fn(&LiveStatus) -> bool) -> LiveStatus {
        let waited = self.changed.wait_timeout_while(locked(&self.status), patience, |status| !is_wanted(status));
        waited.unwrap_or_else(PoisonError::into_inner).0.clone()
    }

    /// With no cause it is over. It is logged when it begins or changes.
    pub fn set_health_issue(&self, trouble: HealthIssue, cause: Option<String>) {
        self.update(|status| match cause {
            Some(cause) if status.troubles.get(&trouble) != Some(&cause) => {
                tracing::error!(?trouble, "{cause}");
                status.troubles.insert(trouble, cause);
            }
            Some(_) => {}
            None => drop(status.troubles.remove(&trouble)),
        });
    }

    pub fn show(&self, snapshot: Option<Snapshot>) {
        *locked(&self.snapshot) = snapshot;
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        locked(&self.snapshot).clone()
    }
}
