//! Near misses in a run. They are sought only among lookups that found no pair here and name the firm itself as
//! counterparty 2, so a hint tells a firm nothing but what was reported against it.

use std::{collections::HashMap, io};

use super::{
    outbox::Outbox,
    working_set::{self, WorkingSet},
};
use crate::{
    derivative::Key,
    reconcile::{Mismatch, NearMiss, near_miss::UnmatchedSides},
    values::Lei,
};

/// UTIs that are held in memory. Of more than half this between two entities, only the first are searched.
const MAX_HELD: usize = 500_000;

/// The search for near misses of a run's unpaired sides, with a cache of the unmatched lookups that it has read.
#[derive(Default)]
pub(super) struct NearMissSearch {
    /// By the firm that was reported against, and the entity that reported.
    groups: HashMap<(Lei, Lei), UnmatchedSides>,
    /// The number of UTIs and groups in `groups`.
    held: usize,
}

/// Indexes a lookup that found no pair, both by its reporter and by its UTI.
pub(super) fn put(outbox: &mut Outbox, key: &Key) {
    let firm = key.counterparty_2.as_str();
    let reporter = key.counterparty_1.as_str();
    let uti = key.uti.as_str();
    outbox.put_bytes([by_reporter(firm, reporter).as_slice(), uti.as_bytes()].concat(), Vec::new());
    outbox.put_bytes([by_uti(firm, uti).as_slice(), reporter.as_bytes()].concat(), Vec::new());
}

/// Returns the prefix of the row keys that end in each UTI that `reporter` has reported against `firm`.
fn by_reporter(firm: &str, reporter: &str) -> Vec<u8> {
    format!("u{firm}r{reporter}").into_bytes()
}

/// Returns the prefix of the row keys that end in each entity that has reported `uti` against `firm`.
fn by_uti(firm: &str, uti: &str) -> Vec<u8> {
    format!("u{firm}u{uti}\0").into_bytes()
}

/// Returns what follows the prefix in each row key that has it.
fn suffixes(working_set: &dyn WorkingSet, prefix: &[u8], limit: usize) -> io::Result<Vec<String>> {
    // No UTF-8 text holds the byte 0xFF.
    let end = [prefix, &[0xFF]].concat();
    let rows = working_set.scan(prefix, &end, limit)?;
    rows.into_iter()
        .map(|(key, _)| String::from_utf8(key[prefix.len()..].into()).map_err(|_| working_set::damaged()))
        .collect()
}

impl NearMissSearch {
    /// Returns what the other party may have reported in place of the other side of `ours`.
    pub fn find(&mut self, working_set: &dyn WorkingSet, ours: &Key) -> io::Result<Option<NearMiss>> {
        let Some(Key { uti, counterparty_1: other, .. }) = ours.mirror() else { return Ok(None) };
        let firm = ours.counterparty_1;
        let reporters = suffixes(working_set, &by_uti(firm.as_str(), uti.as_str()), 2)?;
        if let Some(counterparty_1) = reporters.into_iter().find(|reporter| reporter != other.as_str()) {
            return Ok(Some(NearMiss { uti: uti.to_string(), counterparty_1, differs_by: Mismatch::Entity }));
        }
        if let Some(unmatched) = self.groups.get(&(firm, other)) {
            return Ok(unmatched.nearest(uti.as_str()));
        }
        let utis = suffixes(working_set, &by_reporter(firm.as_str(), other.as_str()), MAX_HELD / 2)?;
        let unmatched = UnmatchedSides::new(other.as_str(), utis);
        let nearest = unmatched.nearest(uti.as_str());
        if self.held + unmatched.count() >= MAX_HELD {
            *self = Self::default();
        }
        self.held += unmatched.count() + 1;
        self.groups.insert((firm, other), unmatched);
        Ok(nearest)
    }
}
