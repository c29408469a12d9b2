//! When to ask a peer next. There is one request at a time to each, so a slow peer slows only its own exchange.

use chrono::TimeDelta;

use crate::values::time::Timestamp;

const FIRST_RETRY: TimeDelta = TimeDelta::milliseconds(50);
/// The longest pause. A peer that becomes ready connects, gossips or asks, so this matters only if that was lost.
const LAST_RETRY: TimeDelta = TimeDelta::minutes(5);

/// The timer for the next request to one peer, whose pause doubles while the peer gives nothing new.
pub struct Backoff {
    is_waiting: bool,
    due: Timestamp,
    retry: TimeDelta,
    is_hurried: bool,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { is_waiting: false, due: Timestamp::MIN_UTC, retry: FIRST_RETRY, is_hurried: false }
    }
}

impl Backoff {
    /// Returns when the next request is due, or `None` while a response is awaited.
    pub fn due(&self) -> Option<Timestamp> {
        (!self.is_waiting).then_some(self.due)
    }

    pub fn asked(&mut self) {
        self.is_waiting = true;
        self.is_hurried = false;
    }

    /// Takes note that a response came, or never will. Unless hurried, the next request waits longer than the last.
    pub fn answered(&mut self, now: Timestamp) {
        self.is_waiting = false;
        self.due = now + self.retry;
        self.retry = LAST_RETRY.min(self.retry * 2);
    }

    /// Makes the next request due at once, because the exchange moved on or the peer showed that it is ready.
    pub fn hurry(&mut self) {
        self.due = Timestamp::MIN_UTC;
        self.retry = FIRST_RETRY;
        self.is_hurried = true;
    }

    /// Whether [`Backoff::hurry`] was called since the last request.
    pub fn is_hurried(&self) -> bool {
        self.is_hurried
    }

    pub fn pause_until(&mut self, moment: Timestamp) {
        self.due = moment;
        self.retry = FIRST_RETRY;
    }
}
