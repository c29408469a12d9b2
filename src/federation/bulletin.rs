//! What a repository tells observers of its day: its totals, and its open cases. It names no derivative.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Content, MemberName, ProtocolError, Roster, Signed, Statement};
use crate::values::WorkingDay;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bulletin {
    /// From 1 for each day. The highest stands.
    pub version: u32,
    /// `None` if the day's run has given no results.
    pub totals: Option<RunSummary>,
    pub cases: Vec<OpenCase>,
}

/// A bulletin whose signature holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedBulletin {
    pub author: MemberName,
    pub day: WorkingDay,
    pub bulletin: Bulletin,
    pub signed: Signed,
}

/// Counts of a repository's sides, and of the pairs of which it holds both.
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct OpenCase {
    pub peer: MemberName,
    pub cause: CaseCause,
    pub since: WorkingDay,
    /// The derivatives that it is narrowed down to.
    pub count: u64,
}

/// What kept two repositories from agreeing.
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
}

impl SignedBulletin {
    pub fn open(signed: Signed, roster: &Roster) -> Result<Self, ProtocolError> {
        let Statement { author, day, content: Content::Bulletin(bulletin) } = Statement::open(&signed, roster)? else {
            return Err("the statement is not a bulletin".into());
        };
        let is_sound = (1..=Bulletin::MAX_VERSION).contains(&bulletin.version)
            && bulletin.cases.len() <= Bulletin::MAX_CASES
            && bulletin.totals.is_none_or(RunSummary::adds_up);
        if is_sound { Ok(Self { author, day, bulletin, signed }) } else { Err("the bulletin does not add up".into()) }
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
