//! What a repository tells observers of its day: its totals, and its open cases. It names no derivative.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::MemberName;
use crate::values::WorkingDay;

/// A repository's public summary of one day: its run's totals and its open cases.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bulletin {
    /// It counts from 1 for each day. The highest replaces the others.
    pub version: u32,
    /// `None` if the day's run has given no results.
    pub totals: Option<RunSummary>,
    pub cases: Vec<OpenCase>,
}

/// The totals of one run: counts of a repository's sides, and of the pairs of which it holds both.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Summary")]
pub struct RunSummary {
    pub in_scope: u64,
    pub paired: u64,
    pub unpaired: u64,
    pub reconciled: u64,
    pub stale: u64,
    pub local_pairs: u64,
}

/// A bulletin's entry for one unresolved case with a peer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct OpenCase {
    pub peer: MemberName,
    pub cause: CaseCause,
    pub since: WorkingDay,
    /// The number of derivatives that it is narrowed down to.
    pub count: u64,
}

/// The kind of problem that kept two repositories from agreeing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "Cause")]
pub enum CaseCause {
    /// The exchange was not finished at the cut-off.
    Unreachable,
    OtherProtocol,
    OtherRulebook,
    /// One side of a derivative is at two repositories.
    HeldTwice,
    /// The peer went on answering, and gave no details.
    Withheld,
    /// A statement or its attachment broke the protocol.
    Invalid,
    /// The peer signed two different statements for one day.
    Contradiction,
    /// The two count other pairs, or have other results.
    Disagreement,
    /// The peer ended the exchange, for a cause of its own.
    EndedByPeer,
    /// This node did not run the day.
    Missed,
    /// One that a later release has named.
    #[serde(other)]
    Other,
}

impl Bulletin {
    pub const MAX_VERSION: u32 = 1_000;
    pub const MAX_CASES: usize = 1_000;

    /// Whether it is within the limits, and its totals are consistent.
    pub(super) fn is_sound(&self) -> bool {
        (1..=Self::MAX_VERSION).contains(&self.version)
            && self.cases.len() <= Self::MAX_CASES
            && self.totals.is_none_or(RunSummary::adds_up)
    }
}

impl std::ops::AddAssign for RunSummary {
    fn add_assign(&mut self, other: Self) {
        self.in_scope += other.in_scope;
        self.paired += other.paired;
        self.unpaired += other.unpaired;
        self.reconciled += other.reconciled;
        self.stale += other.stale;
        self.local_pairs += other.local_pairs;
    }
}

impl RunSummary {
    fn adds_up(self) -> bool {
        self.paired.checked_add(self.unpaired) == Some(self.in_scope)
            && self.reconciled <= self.paired
            && self.local_pairs <= self.paired / 2
            && self.stale <= self.in_scope
    }
}
