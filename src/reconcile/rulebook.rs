//! All that peers must agree on for their comparisons to agree: tolerances, start dates, the event lag, the markets.

use std::{
    collections::{BTreeMap, BTreeSet},
    str::FromStr,
    sync::LazyLock,
};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::legs;
use crate::{
    derivative::{Field, View, field::VENUE},
    federation::{PROTOCOL_VERSION, wire::Hello},
    iso20022::Record,
    reference::codes::is_mic,
    values::{Decimal, Digest, WorkingDay, time},
};

const FORMAT: u32 = 1;

static BUILT_IN: LazyLock<RulebookFile> =
    LazyLock::new(|| toml::from_str(Rulebook::BUILT_IN_TEXT).expect("the built-in rulebook parses"));

/// The rules of comparison: which fields are compared, with what tolerance, and from when.
///
/// The default is ESMA's tolerances; another is parsed from TOML.
#[derive(Debug, Clone)]
pub struct Rulebook(RulebookFile);

/// The reason why a rulebook's text cannot be used.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct RulebookError(String);

/// The contents of a rulebook's TOML file.
///
/// The order of these keys is part of the peer protocol: the digest is taken of their JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RulebookFile {
    format: u32,
    event_lag_days: u8,
    days_after_end: u16,
    #[serde(deserialize_with = "time::written")]
    phases: Vec<NaiveDate>,
    regulated_markets: BTreeSet<String>,
    tolerances: Tolerances,
    fields: BTreeMap<Field, FieldRule>,
}

/// The limits within which two times, or two valuations, still match.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tolerances {
    pub hours_apart: u8,
    pub marked_to_market_percent: Decimal,
    pub marked_to_model_percent: Decimal,
}

/// A rulebook's entry for one field: the phase from which it is compared, and how.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FieldRule {
    phase: usize,
    comparison: ComparisonKind,
}

/// The test by which two values of a field match. `Rulebook::tolerance` puts each in words.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ComparisonKind {
    Exact,
    SameSet,
    Crossed,
    Opposite,
    Whole,
    TwoDecimals,
    TwoDecimalsOrInverse,
    ByNotation,
    SameDate,
    HoursApart,
    SameDateIfElectronic,
    ExecutionTime,
    ExactIfOtc,
    ValuationAmount,
    ValuationMethod,
}

impl Default for Rulebook {
    fn default() -> Self {
        Self(BUILT_IN.clone())
    }
}

impl FromStr for Rulebook {
    type Err = RulebookError;

    fn from_str(text: &str) -> Result<Self, RulebookError> {
        let file: RulebookFile = toml::from_str(text).map_err(|error| RulebookError(error.to_string()))?;
        match file.flaw() {
            Some(flaw) => Err(RulebookError(flaw)),
            None => Ok(Self(file)),
        }
    }
}

impl RulebookFile {
    fn flaw(&self) -> Option<String> {
        let percents = [&self.tolerances.marked_to_market_percent, &self.tolerances.marked_to_model_percent];
        if self.format != FORMAT {
            Some(format!("format is {}, and this version reads format {FORMAT}", self.format))
        } else if self.event_lag_days > 1 {
            Some("event_lag_days must be 0 or 1".into())
        } else if self.phases.is_empty() || !self.phases.is_sorted() {
            Some("phases must list at least one date, the earliest first".into())
        } else if percents.iter().any(|percent| percent.is_negative()) {
            Some("tolerances: a percentage is negative".into())
        } else if let Some(mic) = self.regulated_markets.iter().find(|mic| !is_mic(mic)) {
            Some(format!("regulated_markets: {mic:?} is not a MIC of 4 capital letters or digits"))
        } else {
            Field::all().find_map(|field| Some(format!("fields: {field} {}", self.flaw_of(field)?)))
        }
    }

    fn flaw_of(&self, field: Field) -> Option<&'static str> {
        let rule = self.fields.get(&field);
        if rule.is_none() && BUILT_IN.fields.contains_key(&field) {
            // Peers exchange the listed fields, and auth.107 cannot carry some of them without others.
            Some("is missing: to leave a field out, give it a phase that begins far in the future")
        } else if rule.is_some_and(|rule| !(1..=self.phases.len()).contains(&rule.phase)) {
            Some("has a phase that `phases` does not list")
        } else if legs::twin(field).is_some_and(|twin| self.fields.get(&twin) != rule) {
            Some("must be compared like the same field of the other leg")
        } else {
            None
        }
    }
}

/// Two are equal if repositories that use them can reconcile with each other.
impl PartialEq for Rulebook {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Rulebook {
    pub(crate) const BUILT_IN_TEXT: &str = include_str!("../../config/rulebook.toml");

    pub(crate) fn digest(&self) -> Digest {
        let json = serde_json::to_vec(&self.0).expect("a rulebook's map keys are texts, so it has a JSON form");
        Digest::of(&json)
    }

    /// Returns the greeting of a member that uses this rulebook.
    pub(crate) fn hello(&self) -> Hello {
        Hello { protocol: PROTOCOL_VERSION, rulebook: self.digest() }
    }

    /// Returns the fields that peers exchange: those of every phase, whether or not it has begun.
    pub(super) fn exchanged_fields(&self) -> impl Iterator<Item = Field> {
        self.0.fields.keys().copied()
    }

    pub(super) fn is_exchanged(&self, field: Field) -> bool {
        self.0.fields.contains_key(&field)
    }

    pub(super) fn tolerances(&self) -> &Tolerances {
        &self.0.tolerances
    }

    pub(super) fn is_on_regulated_market(&self, side: &Record) -> bool {
        VENUE.text(side).is_some_and(|mic| self.0.regulated_markets.contains(&*mic))
    }

    /// The first day of a phase, counted from 1.
    #[doc(hidden)]
    pub fn start_of_phase(&self, phase: usize) -> Option<NaiveDate> {
        self.0.phases.get(phase.checked_sub(1)?).copied()
    }

    /// The fields that a run on this day compares.
    pub(super) fn in_force(&self, day: NaiveDate) -> impl Iterator<Item = (Field, ComparisonKind)> {
        let phase = self.0.phases.iter().filter(|&&start| start <= day).count();
        self.0.fields.iter().filter(move |(_, rule)| rule.phase <= phase).map(|(&field, rule)| (field, rule.comparison))
    }

    pub(crate) fn closing_view(&self, day: WorkingDay) -> View {
        View::closing(day, self.has_event_lag())
    }

    pub(crate) fn has_event_lag(&self) -> bool {
        self.0.event_lag_days > 0
    }

    pub(crate) fn regulated_markets(&self) -> &BTreeSet<String> {
        &self.0.regulated_markets
    }

    pub(crate) fn adding_markets(mut self, markets: Vec<String>) -> Self {
        self.0.regulated_markets.extend(markets);
        self
    }

    /// A rulebook's text with more regulated markets. Its comments stay.
    pub(crate) fn with_markets(text: &str, markets: Vec<String>) -> Result<String, RulebookError> {
        /// The list of regulated markets in a rulebook's text, with its position there.
        #[derive(Deserialize)]
        struct Markets {
            regulated_markets: toml::Spanned<BTreeSet<String>>,
        }
        text.parse::<Self>()?;
        let known =
            toml::from_str::<Markets>(text).map_err(|error| RulebookError(error.to_string()))?.regulated_markets;
        let all: BTreeSet<_> = known.get_ref().iter().chain(&markets).map(|mic| format!("\"{mic}\",")).collect();
        let lines: Vec<_> = Vec::from_iter(all).chunks(14).map(|line| format!("    {}\n", line.join(" "))).collect();
        let list = if lines.is_empty() { "[]".into() } else { format!("[\n{}]", lines.concat()) };
        let mut text = text.to_owned();
        text.replace_range(known.span(), &list);
        Ok(text)
    }

    /// Whether a derivative that ended on `end` is still reconciled with the closing state of `day` (Article 3(3)(g)).
    pub(crate) fn is_recent(&self, end: NaiveDate, day: WorkingDay) -> bool {
        (day.date() - end).num_days() <= self.0.days_after_end.into()
    }
}

#[cfg(test)]
mod tests {
    /// The digest was worked out apart from this code, from the protocol's description.
    #[test]
    fn the_built_in_rulebook_has_the_digest_that_the_protocol_gives() {
        let digest = super::Rulebook::default().digest().to_string();
        assert!(include_str!("../../docs/protocol.md").contains(&digest), "{digest}");
    }
}
