//! What the log holds of an LEI update's changes to the register. It says just which derivatives and portfolios changed
//! and how, so a rebuild decides nothing anew.

use serde::{Deserialize, Serialize};

use crate::{
    derivative::{Counterparty, Id, Key, LeiReplacement, field::COUNTERPARTY_1},
    values::{Lei, UpdateNumber, WorkingDay},
};

/// The derivatives and portfolios that one slice of an LEI update changed. Its JSON is a stored format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Renamed {
    pub update: UpdateNumber,
    pub day: WorkingDay,
    pub derivatives: Vec<RenamedDerivative>,
    pub portfolios: Vec<RenamedPortfolio>,
}

/// A derivative in which an LEI update replaced identifiers.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenamedDerivative {
    /// Its key before the update.
    pub key: Key,
    #[serde(rename = "swaps")]
    pub replacements: Vec<LeiReplacement>,
}

/// A portfolio whose margin record an LEI update moved.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenamedPortfolio {
    /// The counterparties are those before the update.
    pub counterparty_1: Lei,
    pub counterparty_2: Counterparty,
    pub code: String,
    #[serde(rename = "swaps")]
    pub replacements: Vec<LeiReplacement>,
}

impl RenamedPortfolio {
    /// The portfolio's identity before the update, and after it.
    pub fn ids(&self) -> [Id; 2] {
        let replacement = self.replacements.iter().find(|replacement| replacement.field == COUNTERPARTY_1);
        let new = replacement.map_or(self.counterparty_1, |replacement| replacement.new);
        [self.counterparty_1, new].map(|counterparty_1| Id::portfolio(counterparty_1, &self.code))
    }
}
