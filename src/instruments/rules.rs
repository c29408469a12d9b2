//! ESMA's rules for one instrument's record (Article 2(1) and 2(4)).

use std::{collections::BTreeSet, io};

use chrono::NaiveDate;
use serde::Serialize;

use super::{Instrument, Matrix};
use crate::{
    reference::{Dataset, Reference, Registration, codes},
    values::{Lei, isin, time},
};

const EARLIEST: NaiveDate = NaiveDate::from_ymd_opt(1899, 12, 31).unwrap();
const WARNINGS: [&str; 3] = ["INS-126", "INS-127", "INS-128"];

/// A condition that a value in an instrument's field must meet, such as being a known venue.
#[derive(Clone, Copy)]
enum Demand {
    Venue,
    OwnVenue,
    Currency,
    CurrencyOrPreEuro,
    Entity,
    Isin,
    NotAncient,
    NotBeforeAdmission,
    /// If the CFI begins so, it is this.
    OptionType(&'static str, &'static str),
    NotPastUnlessTerminated,
    NotBeforeTermination,
    Alike,
}

const RULES: [(&str, &[u8], Demand); 23] = [
    ("INS-105", &[6], Demand::Venue),
    ("INS-107", &[6], Demand::OwnVenue),
    ("INS-108", &[32], Demand::Currency),
    ("INS-109", &[13], Demand::CurrencyOrPreEuro),
    ("INS-110", &[42, 47], Demand::CurrencyOrPreEuro),
    ("INS-111", &[16], Demand::CurrencyOrPreEuro),
    ("INS-112", &[5], Demand::Entity),
    ("INS-113", &[27], Demand::Entity),
    ("INS-114", &[1], Demand::Isin),
    ("INS-115", &[26], Demand::Isin),
    ("INS-116", &[19], Demand::Isin),
    ("INS-117", &[11], Demand::NotAncient),
    ("INS-118", &[12], Demand::NotAncient),
    ("INS-119", &[12], Demand::NotBeforeAdmission),
    ("INS-120", &[15], Demand::NotAncient),
    ("INS-121", &[15], Demand::NotBeforeAdmission),
    ("INS-122", &[24], Demand::NotAncient),
    ("INS-123", &[24], Demand::NotBeforeAdmission),
    ("INS-124", &[30], Demand::OptionType("OP", "PUTO")),
    ("INS-125", &[30], Demand::OptionType("OC", "CALL")),
    ("INS-126", &[15, 24], Demand::NotPastUnlessTerminated),
    ("INS-127", &[15, 24], Demand::NotBeforeTermination),
    ("INS-129", &[16], Demand::Alike),
];

/// One validation rule that an instrument's record or its file has failed, with the message for its sender.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct InstrumentFinding {
    pub id: &'static str,
    /// Its number in Table 2.
    pub field: Option<String>,
    pub message: String,
}

/// The status that feedback gives one instrument's record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RecordStatus {
    Accepted,
    Warned,
    Rejected,
}

/// The result of validating one instrument's record, or a whole file if it has no index.
#[derive(Debug, Clone, Serialize)]
pub struct InstrumentVerdict {
    pub index: Option<usize>,
    /// Its `TechRcrdId`.
    pub record: Option<String>,
    pub isin: Option<String>,
    pub mic: Option<String>,
    pub status: RecordStatus,
    pub rules: Vec<InstrumentFinding>,
}

/// The inputs for validating instruments: the day, the CFI matrix, reference data, and the notifier's venues.
pub struct InstrumentChecks<'a> {
    pub day: NaiveDate,
    pub matrix: &'a Matrix,
    pub reference: &'a Reference,
    /// Those that the notifier reports for, if that is known.
    pub venues: Option<&'a BTreeSet<String>>,
}

impl InstrumentFinding {
    pub fn new(id: &'static str, field: Option<u8>, message: impl Into<String>) -> Self {
        Self { id, field: field.map(|field| field.to_string()), message: message.into() }
    }

    /// Makes one finding about several fields.
    pub(super) fn on(id: &'static str, fields: &[u8], message: &str) -> Option<Self> {
        let numbers = Vec::from_iter(fields.iter().map(u8::to_string)).join(", ");
        fields.first().map(|&first| Self::new(id, Some(first), format!("{message}: {numbers}")))
    }
}

impl InstrumentVerdict {
    pub fn of(place: Option<(usize, &Instrument)>, rules: Vec<InstrumentFinding>) -> Self {
        let status = match rules.iter().map(|rule| WARNINGS.contains(&rule.id)).min() {
            None => RecordStatus::Accepted,
            Some(true) => RecordStatus::Warned,
            Some(false) => RecordStatus::Rejected,
        };
        let text =
            |of: fn(&Instrument) -> Option<&str>| place.and_then(|(_, instrument)| of(instrument)).map(String::from);
        let record = text(|of| of.note("TechRcrdId"));
        let isin = text(|of| of.text(1));
        let mic = text(|of| of.text(6));
        Self { index: place.map(|(index, _)| index), record, isin, mic, status, rules }
    }
}

impl InstrumentChecks<'_> {
    /// The rules that lack what they need, each with what that is.
    pub fn unchecked(&self) -> Vec<(&'static str, &'static str)> {
        let all = [
            (self.reference.has(Dataset::Mic), "INS-105", "the MIC list"),
            (self.venues.is_some(), "INS-107", "the venues that the sender reports for"),
            (self.reference.has(Dataset::Gleif), "INS-112", "GLEIF's data"),
            (self.reference.has(Dataset::Gleif), "INS-113", "GLEIF's data"),
        ];
        all.into_iter().filter(|(has, ..)| !has).map(|(_, id, needs)| (id, needs)).collect()
    }

    /// All but those of INS-104 and INS-128, which need other records. `Err` if it fails the CFI's, which come first.
    pub(super) fn findings(
        &self,
        instrument: &Instrument,
    ) -> io::Result<Result<Vec<InstrumentFinding>, Vec<InstrumentFinding>>> {
        let cfi = instrument.text(3).unwrap_or_default();
        let Some([missing, barred]) = self.matrix.faults(cfi, instrument.given()) else {
            return Ok(Err(vec![InstrumentFinding::new(
                "INS-101",
                Some(3),
                format!("the CFI {cfi} is of no known kind of instrument"),
            )]));
        };
        let of_cfi = [("INS-102", missing, "needs"), ("INS-103", barred, "cannot have")];
        let mut findings = Vec::from_iter(of_cfi.iter().filter_map(|(id, fields, verb)| {
            InstrumentFinding::on(id, fields, &format!("the CFI {cfi} {verb} these fields"))
        }));
        if !findings.is_empty() {
            return Ok(Err(findings));
        }
        for (id, fields, demand) in RULES {
            for (field, text) in fields.iter().flat_map(|&field| instrument.texts(field).map(move |text| (field, text)))
            {
                if let Some(fault) = self.fault(demand, instrument, field, text)? {
                    findings.push(InstrumentFinding::new(id, Some(field), format!("field {field} is {text}, {fault}")));
                    break;
                }
            }
        }
        Ok(Ok(findings))
    }

    fn fault(&self, demand: Demand, instrument: &Instrument, field: u8, text: &str) -> io::Result<Option<String>> {
        let (unless, other) = (
            |holds: bool, fault: &str| (!holds).then(|| fault.to_owned()),
            |field| instrument.text(field).unwrap_or_default(),
        );
        let is_before =
            |later: u8| instrument.date(field).zip(instrument.date(later)).is_some_and(|(date, later)| date < later);
        Ok(match demand {
            Demand::Venue => unless(
                !self.reference.has(Dataset::Mic) || self.reference.market(text)?.is_some(),
                "which is not in the MIC list",
            ),
            Demand::OwnVenue => {
                unless(self.venues.is_none_or(|venues| venues.contains(text)), "which the sender does not report for")
            }
            Demand::Currency => unless(codes::is_currency(text), "which is no currency in use"),
            Demand::CurrencyOrPreEuro => unless(
                codes::is_currency(text) || codes::is_pre_euro(text),
                "which is neither in use nor replaced by the euro",
            ),
            Demand::Entity if !text.parse::<Lei>().is_ok_and(|lei| lei.has_right_check_digits()) => {
                unless(false, "whose check digits are wrong")
            }
            Demand::Entity if !self.reference.has(Dataset::Gleif) => None,
            Demand::Entity => match self.reference.entity(text)? {
                Some(entity) => (entity.registration() == Registration::Ended)
                    .then(|| format!("whose status at GLEIF is {}", entity.status())),
                None => unless(false, "which GLEIF does not list"),
            },
            Demand::Isin => unless(
                text.split_at_checked(11).is_some_and(|(stem, last)| isin::check_digit(stem).to_string() == last),
                "whose check digit is wrong",
            ),
            Demand::NotAncient => {
                unless(instrument.date(field).is_none_or(|date| date >= EARLIEST), "before 1899-12-31")
            }
            Demand::NotBeforeAdmission => {
                let is_earlier = time::timestamp(text)
                    .zip(time::timestamp(other(11)))
                    .map_or(is_before(11), |(end, start)| end < start);
                is_earlier.then(|| format!("before the admission in field 11, {}", other(11)))
            }
            Demand::OptionType(start, wanted) => (other(3).starts_with(start) && text != wanted)
                .then(|| format!("and the CFI {} says {wanted}", other(3))),
            Demand::NotPastUnlessTerminated => unless(
                instrument.text(12).is_some() || instrument.date(field).is_none_or(|date| date >= self.day),
                "which has passed, and field 12 gives no termination",
            ),
            Demand::NotBeforeTermination => {
                is_before(12).then(|| format!("before the termination in field 12, {}", other(12)))
            }
            Demand::Alike => (text != other(field)).then(|| format!("and for the other amount {}", other(field))),
        })
    }
}
