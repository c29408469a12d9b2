//! What the reporting log keeps of an update's changes, so that a rebuild decides nothing anew.

use serde::{Deserialize, Serialize};

use crate::{
    derivative::{Counterparty, Id, Key, LeiReplacement, field::COUNTERPARTY_1},
    values::{Lei, UpdateNumber, WorkingDay},
};

/// The changes that one slice of an LEI update has made. This JSON is a stored format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Renamed {
    pub update: UpdateNumber,
    pub day: WorkingDay,
    pub derivatives: Vec<RenamedDerivative>,
    pub portfolios: Vec<RenamedPortfolio>,
}

/// A derivative in which an LEI update has replaced identifiers.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenamedDerivative {
    /// The key before the update.
    pub key: Key,
    #[serde(rename = "swaps")]
    pub replacements: Vec<LeiReplacement>,
}

/// A portfolio whose margin record an LEI update has moved.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenamedPortfolio {
    /// The counterparties before the update.
    pub counterparty_1: Lei,
    pub counterparty_2: Counterparty,
    pub code: String,
    #[serde(rename = "swaps")]
    pub replacements: Vec<LeiReplacement>,
}

impl RenamedPortfolio {
    /// The portfolio's identity before the update, and after it.
    pub fn ids(&self) -> [Id; 2] {
        let new = self
            .replacements
            .iter()
            .find(|replacement| replacement.field == COUNTERPARTY_1)
            .map_or(self.counterparty_1, |replacement| replacement.new);
        [self.counterparty_1, new].map(|counterparty_1| Id::portfolio(counterparty_1, &self.code))
    }
}
