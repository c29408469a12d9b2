//! When to ask a peer next. There is one request at a time to each, so a slow peer slows only its own exchange.

use chrono::TimeDelta;

use crate::values::time::Timestamp;

const FIRST_RETRY: TimeDelta = TimeDelta::milliseconds(50);
const LAST_RETRY: TimeDelta = TimeDelta::seconds(5);
/// While a peer's gossip keeps coming, what is missing is probably on its way.
const GOSSIP_GRACE: TimeDelta = TimeDelta::milliseconds(500);

pub(super) struct Schedule {
    is_waiting: bool,
    due: Timestamp,
    retry: TimeDelta,
}

impl Schedule {
    pub fn new() -> Self {
        Self { is_waiting: false, due: Timestamp::MIN_UTC, retry: FIRST_RETRY }
    }

    /// `None` while a response is awaited.
    pub fn due(&self) -> Option<Timestamp> {
        (!self.is_waiting).then_some(self.due)
    }

    pub fn asked(&mut self) {
        self.is_waiting = true;
    }

    /// A response came, or will not. Unless the exchange then moves on, the next request waits longer than the last.
    pub fn answered(&mut self, now: Timestamp) {
        (self.is_waiting, self.due) = (false, now + self.retry);
        self.retry = LAST_RETRY.min(self.retry * 2);
    }

    /// The exchange moved on, or the peer showed that it is ready.
    pub fn hurry(&mut self) {
        (self.due, self.retry) = (Timestamp::MIN_UTC, FIRST_RETRY);
    }

    pub fn heard_gossip(&mut self, now: Timestamp) {
        self.due = now + GOSSIP_GRACE;
    }
}
