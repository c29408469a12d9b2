//! Bounds the memory that files take between being read and being stored.

use std::sync::{Mutex, PoisonError};

use crate::error::NodeResult;

/// Files up to this size do not wait while a larger one is read.
const SMALL_BYTES: u64 = 1 << 20;

/// The turns that files take at intake, since a file's reports are all in memory until it is stored. Of the small files and
/// of the large, one is read while another is stored.
#[derive(Default)]
pub(super) struct IntakeSlots {
    small: Turns,
    large: Turns,
}

/// The two locks for one size of file.
#[derive(Default)]
struct Turns {
    reading: Mutex<()>,
    storing: Mutex<()>,
}

impl IntakeSlots {
    /// `read` keeps its turn until it is the turn of `store`.
    pub fn pass<T, U>(
        &self,
        bytes: u64,
        read: impl FnOnce() -> NodeResult<T>,
        store: impl FnOnce(T) -> NodeResult<U>,
    ) -> NodeResult<U> {
        let turns = if bytes > SMALL_BYTES { &self.large } else { &self.small };
        let reading = turns.reading.lock().unwrap_or_else(PoisonError::into_inner);
        let contents = read()?;
        let _storing = turns.storing.lock().unwrap_or_else(PoisonError::into_inner);
        drop(reading);
        store(contents)
    }
}
