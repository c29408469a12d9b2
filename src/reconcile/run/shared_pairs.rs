//! Reads the pairs that we share with one peer. Both repositories number them alike, in the order of the lookups.

use std::{io, ops::Range};

use serde::{Deserialize, Serialize};

use super::working_set::{self, RunSide, WorkingSet};
use crate::federation::MemberName;

/// A read-only view of the pairs of which we hold one side and one peer holds the other.
pub(super) struct SharedPairs<'a> {
    working_set: &'a dyn WorkingSet,
    peer: MemberName,
    count: u64,
    page_size: u64,
}

/// One page of the text whose digest a tally signs: a line for each pair, with its key and our result.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct ResultLines {
    pub count: u64,
    pub text: Vec<u8>,
}

impl<'a> SharedPairs<'a> {
    pub fn new(working_set: &'a dyn WorkingSet, peer: MemberName, count: u64, page_size: usize) -> Self {
        Self { working_set, peer, count, page_size: page_size as u64 }
    }

    pub fn peer(&self) -> &MemberName {
        &self.peer
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Returns the numbers of the pairs on the page that begins with `first`. It is empty if `first` is past the end.
    pub fn page(&self, first: u64) -> Range<u64> {
        first..self.count.min(first.saturating_add(self.page_size))
    }

    /// Returns our side of the pair with this number, which must be below the count.
    pub fn our_side(&self, number: u64) -> io::Result<RunSide> {
        let side_key = self.working_set.get(&working_set::shared_at(&self.peer, number))?;
        let side_key = side_key.ok_or_else(working_set::damaged)?;
        working_set::read(self.working_set, &side_key)?.ok_or_else(working_set::damaged)
    }

    /// Returns our lines for the page that begins with `first`.
    /// The line of a pair that is not compared has only its key.
    pub fn lines(&self, first: u64) -> io::Result<ResultLines> {
        if let Some(lines) = working_set::read(self.working_set, &working_set::lines_at(&self.peer, first))? {
            return Ok(lines);
        }
        let mut lines = ResultLines::default();
        for number in self.page(first) {
            lines.text.extend(self.our_side(number)?.key.pair_bytes());
            lines.text.push(b'\n');
            lines.count += 1;
        }
        Ok(lines)
    }
}
