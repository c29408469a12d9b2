//! Two repositories' countersigned totals of one day (Article 3(4)).

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Content, MemberName, ProtocolError, Roster, Signed, Statement, Tally};
use crate::values::WorkingDay;

/// Two repositories' signed tallies of one day, in the order of their names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Confirmation {
    pub tallies: [Signed; 2],
}

/// The verified content of a confirmation: two repositories' tallies of one day, and whether they agree.
///
/// Where they do not, `paired` and `reconciled` are the first one's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Confirmed")]
pub struct ConfirmedTotals {
    pub day: WorkingDay,
    pub repositories: [MemberName; 2],
    pub paired: u64,
    pub reconciled: u64,
    pub agreed: bool,
    pub tallies: [Tally; 2],
}

impl Confirmation {
    /// Verifies both signatures, and that each statement is its author's tally with the other.
    pub fn open(&self, roster: &Roster) -> Result<ConfirmedTotals, ProtocolError> {
        let [first, second] = &self.tallies;
        let first = Statement::open(first, roster)?;
        let second = Statement::open(second, roster)?;
        match (first.content, second.content) {
            (Content::Tally { with: first_with, tally }, Content::Tally { with: second_with, tally: other })
                if first_with == second.author
                    && second_with == first.author
                    && first.author < second.author
                    && first.day == second.day =>
            {
                Ok(ConfirmedTotals {
                    day: first.day,
                    repositories: [first.author, second.author],
                    paired: tally.paired,
                    reconciled: tally.reconciled,
                    agreed: tally == other,
                    tallies: [tally, other],
                })
            }
            _ => Err("the two statements are not each other's tallies of one day".into()),
        }
    }
}
