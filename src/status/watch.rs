//! What a running node shows to other threads, and what they can wait for.

use std::{
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use super::{Expiring, HealthIssue, LiveStatus};
use crate::{
    query::Snapshot,
    values::{WorkingDay, time::Timestamp},
};

/// Shares a node's [`LiveStatus`] and its latest [`Snapshot`] between threads.
#[derive(Default)]
pub struct StatusWatch {
    status: Mutex<LiveStatus>,
    changed: Condvar,
    snapshot: Mutex<Option<Snapshot>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl StatusWatch {
    pub fn status(&self) -> LiveStatus {
        locked(&self.status).clone()
    }

    /// As [`LiveStatus::awaits_files_of`], without a copy of the whole.
    pub fn awaits_files_of(&self) -> Option<WorkingDay> {
        locked(&self.status).awaits_files_of()
    }

    pub fn update(&self, change: impl FnOnce(&mut LiveStatus)) {
        change(&mut locked(&self.status));
        self.changed.notify_all();
    }

    /// The status as soon as it is as wanted, or as it is when `patience` runs out.
    pub fn wait_until(&self, patience: Duration, is_wanted: impl Fn(&LiveStatus) -> bool) -> LiveStatus {
        let waited = self.changed.wait_timeout_while(locked(&self.status), patience, |status| !is_wanted(status));
        waited.unwrap_or_else(PoisonError::into_inner).0.clone()
    }

    /// Shows a fault, or with no cause that it is over. It is logged when it begins or changes.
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

    /// Shows when something ends, or with `None` that it does not.
    pub fn set_end(&self, what: Expiring, end: Option<Timestamp>) {
        self.update(|status| match end {
            Some(end) => drop(status.ends.insert(what, end)),
            None => drop(status.ends.remove(&what)),
        });
    }

    pub fn publish(&self, snapshot: Option<Snapshot>) {
        *locked(&self.snapshot) = snapshot;
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        locked(&self.snapshot).clone()
    }
}
