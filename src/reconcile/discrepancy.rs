//! What kept two repositories from agreeing (Article 3(4)).

use serde::{Deserialize, Serialize};

use crate::{
    federation::Name,
    values::{Uti, WorkingDay},
};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discrepancy {
    pub day: WorkingDay,
    pub peer: Name,
    pub cause: Cause,
    /// In words, with no trade value.
    pub detail: String,
    /// The first of the derivatives concerned, where they are known.
    pub utis: Vec<Uti>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// The exchange was not finished at the cut-off.
    Unreachable,
    OtherProtocol,
    OtherRulebook,
    /// One side of a derivative is at two repositories.
    HeldTwice,
    /// A statement or its attachment broke the protocol.
    Invalid,
    /// The two tallies differ.
    Disagreement,
    /// The peer ended the exchange, for a cause of its own.
    EndedByPeer,
}
