//! When to ask a peer next. There is one request at a time to each, so a slow peer slows only its own exchange.

use chrono::TimeDelta;

use crate::values::time::Timestamp;

const FIRST_RETRY: TimeDelta = TimeDelta::milliseconds(50);
/// A peer shows that it is ready by connecting, gossiping or asking, so this is only for when that was lost.
const LAST_RETRY: TimeDelta = TimeDelta::minutes(5);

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
    /// `None` while a response is awaited.
    pub fn due(&self) -> Option<Timestamp> {
        (!self.is_waiting).then_some(self.due)
    }

    pub fn asked(&mut self) {
        (self.is_waiting, self.is_hurried) = (true, false);
    }

    /// A response came, or will not. Unless the exchange then moves on, the next request waits longer than the last.
    pub fn answered(&mut self, now: Timestamp) {
        (self.is_waiting, self.due) = (false, now + self.retry);
        self.retry = LAST_RETRY.min(self.retry * 2);
    }

    /// The exchange moved on, or the peer showed that it is ready.
    pub fn hurry(&mut self) {
        (self.due, self.retry, self.is_hurried) = (Timestamp::MIN_UTC, FIRST_RETRY, true);
    }

    /// Whether there has been such a sign since the last request.
    pub fn is_hurried(&self) -> bool {
        self.is_hurried
    }

    pub fn pause_until(&mut self, moment: Timestamp) {
        (self.due, self.retry) = (moment, FIRST_RETRY);
    }
}
