//! What a margin report is held to: the derivatives that it covers, taken together.

use std::collections::BTreeSet;

use chrono::NaiveDate;

use crate::derivative::{Counterparty, Covered};

/// Derivatives of one portfolio that are read. With more, the rules that need them all do not run.
pub(super) const MAX_COVERED: usize = 10_000;

pub struct Cover {
    pub is_whole: bool,
    pub counterparties: BTreeSet<Counterparty>,
    pub venues: BTreeSet<Option<String>>,
    pub central_counterparties: BTreeSet<String>,
    pub portfolio_code: Option<String>,
    pub first_executed: Option<NaiveDate>,
    /// `None` if one of them has no end.
    pub last_end: Option<NaiveDate>,
}

impl Cover {
    /// `None` if there are none.
    pub(super) fn of(all: &[Covered], is_whole: bool) -> Option<Self> {
        Some(Self {
            is_whole,
            portfolio_code: all.first()?.portfolio_code.clone(),
            counterparties: all.iter().map(|one| one.counterparty_2.clone()).collect(),
            venues: all.iter().map(|one| one.venue.clone()).collect(),
            central_counterparties: all.iter().filter_map(|one| one.central_counterparty.clone()).collect(),
            first_executed: all.iter().map(|one| one.executed).min().flatten(),
            last_end: all.iter().try_fold(NaiveDate::MIN, |last, one| Some(last.max(one.end?))),
        })
    }
}
