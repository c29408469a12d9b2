//! What there is to mend in a result, since when, and how that adds up for those who mend it.

use std::{collections::BTreeMap, fmt, str::FromStr};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{Break, LikelyCause, Reconciliation, StoredResult, Valuation};
use crate::{derivative::Field, values::InvalidValue};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum BreakKind {
    Unpaired,
    /// Both must be valued, and neither is.
    Unvalued,
    Field(Field),
}

/// The sides of a run that have one problem with one counterparty.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct BreakTotal {
    pub count: u64,
    /// Those that did not have it in the day's run before.
    pub new: u64,
    #[serde(with = "crate::values::compact::date")]
    pub since: NaiveDate,
    pub likely_causes: BTreeMap<LikelyCause, u64>,
    pub near_misses: u64,
}

/// In the order of counterparty 2, and then of the problem.
pub type BreakTotals = Vec<((String, BreakKind), BreakTotal)>;

impl Reconciliation {
    pub(crate) fn problems(&self) -> Vec<BreakKind> {
        let mut fields: Vec<Field> = self.breaks.iter().filter_map(|found| found.field.parse().ok()).collect();
        fields.sort();
        fields.dedup();
        let is_unvalued =
            self.valuation == Valuation::NotReconciled && !fields.iter().any(|field| field.is_of_valuation());
        let whole = if self.paired { is_unvalued.then_some(BreakKind::Unvalued) } else { Some(BreakKind::Unpaired) };
        whole.into_iter().chain(fields.into_iter().map(BreakKind::Field)).collect()
    }

    /// The first, where a field breaks in several rows.
    pub(crate) fn break_of(&self, problem: BreakKind) -> Option<&Break> {
        self.breaks.iter().find(|found| found.field.parse().map(BreakKind::Field) == Ok(problem))
    }
}

impl StoredResult {
    /// Dates each problem, from the side's result before.
    pub(super) fn follow(&mut self, last: Option<&Self>, day: NaiveDate) {
        let since = |problem| {
            last.iter()
                .flat_map(|last| &last.problems)
                .find(|(other, _)| *other == problem)
                .map_or(day, |(_, since)| *since)
        };
        self.problems = self.result.problems().into_iter().map(|problem| (problem, since(problem))).collect();
        for found in self.result.breaks.iter_mut().filter(|found| found.likely_cause.is_none()) {
            let Some(before) =
                last.and_then(|last| last.result.breaks.iter().find(|before| before.field == found.field))
            else {
                continue;
            };
            let [ours, theirs, ours_before, theirs_before] = [&found.ours, &found.theirs, &before.ours, &before.theirs]
                .map(|value| value.as_deref().map(|text| text.trim_start_matches('-')));
            if ours != theirs && (theirs == ours_before || ours == theirs_before) {
                found.likely_cause = Some(LikelyCause::DayBehind);
            } else if (ours, theirs) == (ours_before, theirs_before) {
                found.likely_cause = before.likely_cause;
            }
        }
    }

    pub fn break_totals(&self, day: NaiveDate) -> impl Iterator<Item = (BreakKind, BreakTotal)> {
        self.problems.iter().map(move |&(problem, since)| {
            let likely_causes = self
                .result
                .break_of(problem)
                .and_then(|found| found.likely_cause)
                .map(|cause| (cause, 1))
                .into_iter()
                .collect();
            (
                problem,
                BreakTotal {
                    count: 1,
                    new: u64::from(since == day),
                    since,
                    likely_causes,
                    near_misses: u64::from(self.result.near_miss.is_some()),
                },
            )
        })
    }
}

impl BreakTotal {
    pub fn add(&mut self, more: &Self) {
        (self.count, self.new, self.since) = (self.count + more.count, self.new + more.new, self.since.min(more.since));
        self.near_misses += more.near_misses;
        more.likely_causes.iter().for_each(|(cause, count)| *self.likely_causes.entry(*cause).or_default() += count);
    }
}

impl BreakKind {
    pub fn title(self) -> String {
        match self {
            Self::Unpaired => "Unpaired".into(),
            Self::Unvalued => "No valuation on either side".into(),
            Self::Field(field) => field.title(),
        }
    }
}

impl fmt::Display for BreakKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unpaired => f.pad("unpaired"),
            Self::Unvalued => f.pad("unvalued"),
            Self::Field(field) => field.fmt(f),
        }
    }
}

impl FromStr for BreakKind {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        [Self::Unpaired, Self::Unvalued]
            .into_iter()
            .find(|problem| problem.to_string() == text)
            .map_or_else(|| text.parse().map(Self::Field), Ok)
    }
}
