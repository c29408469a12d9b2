//! The outcome of exploring one seed.

use std::collections::BTreeMap;

/// The record of one seed's simulation: how often each kind of event happened, and a trace of them.
#[derive(Default)]
pub(super) struct SeedRecord {
    pub(super) counts: BTreeMap<&'static str, u64>,
    /// One line for each event. `None` without `--trace`.
    pub(super) trace: Option<Vec<String>>,
}

/// The description of an invariant that a seed has broken.
pub(super) type Violation = String;

impl SeedRecord {
    pub(super) fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    pub(super) fn note(&mut self, line: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            trace.push(line());
        }
    }
}
