//! What goes wrong between a trade and its two reports, and what each fault must lead to.

use std::collections::BTreeSet;

use chrono::{Days, TimeDelta};
use fastrand::Rng;
use intertr::internal::{
    derivative::{
        Field,
        field::{EXECUTION_TIMESTAMP, NOTIONAL_1, UTI, VALUATION_AMOUNT, slot},
    },
    iso20022::Record,
    values::time,
};

use super::{
    draft::decimal,
    market::{chance, pick},
    trade::Trade,
};

/// A generated trade's reports, each with its repository, and the reconciliation result that they must get.
pub struct Reported {
    pub sides: Vec<(usize, Record)>,
    pub fault: Option<&'static str>,
    pub paired: bool,
    pub reconciled: bool,
    pub breaks: BTreeSet<Field>,
}

type Slip = fn(&str) -> Option<String>;

/// Mistakes in fields of the first phase, the likelier ones more than once. None breaks a validation rule.
const SLIPS: [(Field, Slip); 14] = [
    (Field::new(2, 55), |notional| Some(format!("{notional}0"))),
    (Field::new(2, 55), |notional| Some((notional.parse::<i64>().ok()? + 1_000).to_string())),
    (Field::new(2, 55), |notional| Some((notional.parse::<i64>().ok()? / 2).to_string())),
    (Field::new(2, 44), day_after),
    (Field::new(2, 44), day_after),
    (Field::new(2, 43), day_after),
    (Field::new(2, 46), day_after),
    (Field::new(2, 36), |version| Some(if version == "2002" { "1992" } else { "2002" }.into())),
    (Field::new(2, 37), |_| Some("true".into())),
    (Field::new(2, 79), as_fraction),
    (Field::new(2, 80), |day_count| Some(if day_count == "A004" { "A005" } else { "A004" }.into())),
    (Field::new(2, 48), |price| Some(format!("{:.0}", price.parse::<f64>().ok()? * 100.0))),
    (Field::new(2, 132), |kind| Some(if kind == "CALL" { "PUTO" } else { "CALL" }.into())),
    (Field::new(1, 17), |side| Some(if side == "BYER" { "SLLR" } else { "BYER" }.into())),
];

fn day_after(date: &str) -> Option<String> {
    Some((time::date(date)? + Days::new(1)).to_string())
}

/// The second side has the faults. A delegated trade has none, since one firm writes both reports.
pub fn plant(trade: &Trade<'_>, are_valuations_compared: bool, rng: &mut Rng) -> Reported {
    let fate = if trade.is_delegated() { u32::MAX } else { rng.u32(..100) };
    let value = match fate {
        0..2 => trade.value * 3 / 2,
        _ if trade.is_delegated() || trade.is_cleared() => trade.value,
        _ => trade.value + trade.value * rng.i64(-100..=100) / 10_000,
    };
    let (first, (repository, mut second)) = (trade.report(0, trade.value, rng), trade.report(1, value, rng));
    let mut reported =
        Reported { sides: vec![first], fault: None, paired: true, reconciled: true, breaks: BTreeSet::new() };
    reported.fault = match fate {
        0..2 => {
            reported.breaks.extend(are_valuations_compared.then_some(VALUATION_AMOUNT));
            Some("valuations_apart")
        }
        2..5 => return Reported { fault: Some("missing_sides"), paired: false, reconciled: false, ..reported },
        5..7 => {
            mistype_uti(&mut second, rng);
            (reported.paired, reported.reconciled) = (false, false);
            Some("mistyped_utis")
        }
        7..16 => {
            while reported.breaks.is_empty() || chance(25, rng) {
                let (field, slip) = pick(&SLIPS, rng);
                if !reported.breaks.contains(&field) && change(&mut second, field, slip) {
                    reported.breaks.insert(field);
                }
            }
            reported.reconciled = false;
            Some("with_broken_fields")
        }
        16..26 if trade.product.has_legs => {
            second = with_legs_swapped(&second);
            Some("with_legs_swapped")
        }
        26..32 => {
            change(&mut second, NOTIONAL_1, |notional| Some(format!("{notional}.4")));
            change(&mut second, EXECUTION_TIMESTAMP, |at| {
                Some(time::spelt(time::timestamp(at)? - TimeDelta::hours(1)))
            });
            Some("within_tolerance")
        }
        _ => None,
    };
    reported.sides.push((repository, second));
    reported
}

/// A mistake that a firm's system makes in every report.
#[derive(Clone, Copy)]
pub enum FaultPattern {
    RateAsFraction,
    ExpiryADayLate,
    ValuationSign,
    ZerosInUti,
}

impl FaultPattern {
    /// False if the report gives it no occasion.
    pub fn apply(self, record: &mut Record) -> bool {
        let sign = slot("CtrPtySpcfcData/Valtn/CtrctVal/Sgn");
        match self {
            Self::RateAsFraction => change(record, Field::new(2, 79), as_fraction),
            Self::ExpiryADayLate => change(record, Field::new(2, 44), day_after),
            Self::ValuationSign => {
                record.text(sign).map(|text| (text != "true").to_string()).map(|text| record.set(sign, &text)).is_some()
            }
            Self::ZerosInUti => change(record, UTI, |uti| Some(format!("{}0000{}", uti.get(..20)?, uti.get(20..)?))),
        }
    }
}

fn as_fraction(percent: &str) -> Option<String> {
    Some(decimal((percent.parse::<f64>().ok()? * 1_000.0).round() as i64, 5))
}

/// False if the report has no such field.
fn change(record: &mut Record, field: Field, slip: impl FnOnce(&str) -> Option<String>) -> bool {
    let changed = field.value(record.whole()).and_then(|value| Some((value.slot, slip(&value.text)?)));
    changed.map(|(slot, text)| record.set(slot, &text)).is_some()
}

/// The slip is in the random part of the UTI, so it cannot hit another trade's.
fn mistype_uti(record: &mut Record, rng: &mut Rng) {
    change(record, UTI, |uti| {
        let at = 26 + rng.u32(..6) as usize;
        let before = uti.get(..at)?;
        let wrong = uti.get(at..=at)?;
        let after = uti.get(at + 1..)?;
        Some(match rng.u32(..3) {
            0 => format!("{before}{after}"),
            1 => format!("{before}{wrong}{wrong}{after}"),
            _ => format!("{before}{}{after}", if wrong == "0" { "O" } else { "0" }),
        })
    });
}

fn with_legs_swapped(record: &Record) -> Record {
    let mut swapped = Record::default();
    for (at, text) in record.whole().values() {
        let path = at.path();
        let other = if path.contains("FrstLeg") {
            path.replace("FrstLeg", "ScndLeg")
        } else {
            path.replace("ScndLeg", "FrstLeg")
        };
        swapped.add(slot(&other), text);
    }
    swapped
}
