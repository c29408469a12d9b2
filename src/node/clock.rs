//! The node's only source of time.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Instant,
};

use crate::values::time::Timestamp;

/// The system's clock, or one that a simulation sets and that runs on from there. Clones share their setting.
#[derive(Debug, Clone, Default)]
pub struct Clock(Arc<Mutex<Option<(Timestamp, Instant)>>>);

impl Clock {
    pub fn starting_at(moment: Timestamp) -> Self {
        let clock = Self::default();
        clock.set(moment);
        clock
    }

    pub fn set(&self, moment: Timestamp) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((moment, Instant::now()));
    }

    pub fn now(&self) -> Timestamp {
        let setting = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        setting.map_or_else(chrono::Utc::now, |(moment, set_at)| moment + set_at.elapsed())
    }
}
