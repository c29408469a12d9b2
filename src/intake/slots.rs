//! Bounds how many files take memory at once.

use std::sync::{Condvar, Mutex, PoisonError};

/// So many places, which are given out in the order in which they are asked for.
pub(super) struct Slots {
    counts: Mutex<Counts>,
    freed: Condvar,
}

/// How many places of some [`Slots`] have been asked for, and how many may have been given out.
struct Counts {
    asked: u64,
    allowed: u64,
}

/// One of the places, until it is dropped.
pub(super) struct Slot<'a>(&'a Slots);

impl Slots {
    pub fn new(places: u64) -> Self {
        Self { counts: Mutex::new(Counts { asked: 0, allowed: places }), freed: Condvar::new() }
    }

    pub fn wait_for_one(&self) -> Slot<'_> {
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        counts.asked += 1;
        let own = counts.asked;
        drop(self.freed.wait_while(counts, |counts| counts.allowed < own));
        Slot(self)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.counts.lock().unwrap_or_else(PoisonError::into_inner).allowed += 1;
        self.0.freed.notify_all();
    }
}
