//! Near misses in a run. They are sought only among lookups that found no pair here and name the firm itself as
//! counterparty 2, so a hint tells a firm nothing but what was reported against it.

use std::{collections::HashMap, io};

use super::{Row, WorkingSet, working_set};
use crate::{
    derivative::Key,
    reconcile::{Mismatch, NearMiss, near_miss::UnmatchedSides},
    values::Lei,
};

/// UTIs that are held in memory. Of more than this between two entities, only the first are searched.
const MAX_HELD: usize = 500_000;

/// The strays between two entities, read from the desk when they are first needed.
#[derive(Default)]
pub(super) struct NearMissSearch {
    groups: HashMap<(Lei, Lei), UnmatchedSides>,
    held: usize,
}

fn against(firm: &str, by: u8, rest: &str) -> Vec<u8> {
    [b"u", firm.as_bytes(), &[by], rest.as_bytes()].concat()
}

/// What follows the prefix in each key that has it. No text holds the byte 0xFF.
fn ends(working_set: &dyn WorkingSet, prefix: &[u8], limit: usize) -> io::Result<Vec<String>> {
    let rows = working_set.scan(prefix, &[prefix, &[0xFF]].concat(), limit)?;
    rows.into_iter()
        .map(|(key, _)| String::from_utf8(key[prefix.len()..].into()).map_err(|_| working_set::damaged()))
        .collect()
}

/// A lookup that found no pair: by its reporter, and by its UTI.
pub(super) fn rows(Key { uti, counterparty_1, counterparty_2 }: &Key) -> [Row; 2] {
    let firm = counterparty_2.as_str();
    [against(firm, b'r', &format!("{counterparty_1}{uti}")), against(firm, b'u', &format!("{uti}\0{counterparty_1}"))]
        .map(|key| (key, Vec::new()))
}

impl NearMissSearch {
    pub fn seek(&mut self, working_set: &dyn WorkingSet, ours: &Key) -> io::Result<Option<NearMiss>> {
        let Some(Key { uti, counterparty_1: other, .. }) = ours.mirror() else { return Ok(None) };
        let firm = ours.counterparty_1;
        let reporters = ends(working_set, &against(firm.as_str(), b'u', &format!("{uti}\0")), 2)?;
        if let Some(counterparty_1) = reporters.into_iter().find(|reporter| reporter != other.as_str()) {
            return Ok(Some(NearMiss { uti: uti.to_string(), counterparty_1, differs_by: Mismatch::Entity }));
        }
        if !self.groups.contains_key(&(firm, other)) {
            let unmatched = UnmatchedSides::new(
                other.as_str(),
                ends(working_set, &against(firm.as_str(), b'r', other.as_str()), MAX_HELD / 2)?,
            );
            if self.held + unmatched.count() >= MAX_HELD {
                *self = Self::default();
            }
            self.held += unmatched.count() + 1;
            self.groups.insert((firm, other), unmatched);
        }
        Ok(self.groups.get(&(firm, other)).and_then(|unmatched| unmatched.nearest(uti.as_str())))
    }
}
