//! What a margin report is held to: the derivatives that it covers, taken together.

use std::collections::{BTreeMap, BTreeSet};

use chrono::NaiveDate;

use crate::derivative::{Counterparty, Covered};

/// Derivatives of one portfolio that are read. With more, the rules that need them all do not run.
pub(super) const MAX_COVERED: usize = 10_000;

pub struct Cover {
    pub is_whole: bool,
    pub counterparties: BTreeSet<Counterparty>,
    /// Each with the first execution there and the last end.
    pub venues: BTreeMap<Option<String>, (NaiveDate, NaiveDate)>,
    pub central_counterparties: BTreeSet<String>,
    /// As [`Covered::portfolio`], for a single derivative.
    pub portfolio: Option<(String, Option<NaiveDate>)>,
    pub first_executed: Option<NaiveDate>,
    /// `None` if one of them has no end.
    pub last_end: Option<NaiveDate>,
}

impl Cover {
    /// `None` if there are none.
    pub(super) fn of(all: &[Covered], is_whole: bool) -> Option<Self> {
        let mut venues = BTreeMap::new();
        for one in all {
            let (first, last) = venues.entry(one.venue.clone()).or_insert((NaiveDate::MAX, NaiveDate::MIN));
            (*first, *last) =
                (one.executed.unwrap_or(NaiveDate::MIN).min(*first), one.end.unwrap_or(NaiveDate::MAX).max(*last));
        }
        Some(Self {
            is_whole,
            portfolio: all.first()?.portfolio.clone(),
            counterparties: all.iter().map(|one| one.counterparty_2.clone()).collect(),
            venues,
            central_counterparties: all.iter().filter_map(|one| one.central_counterparty.clone()).collect(),
            first_executed: all.iter().map(|one| one.executed).min().flatten(),
            last_end: all.iter().try_fold(NaiveDate::MIN, |last, one| Some(last.max(one.end?))),
        })
    }
}
