//! The ECB's euro reference rates: one day's or their history, as CSV or XML.

use std::{
    collections::BTreeMap,
    io::{self, BufReader, Read},
};

use chrono::{Datelike, NaiveDate};
use quick_xml::events::Event;

use super::{
    bounded::{Bounded, each_event},
    sheet::Sheet,
    table::{Facts, TableBuilder},
};
use crate::values::{Decimal, excerpt};

/// A rate is stored as a number of units in 28 bits, then its decimal places in 4.
const MAX_UNITS: u32 = (1 << 28) - 1;

/// What a euro buys of each currency, on one day.
#[derive(Debug, Default)]
pub struct Rates(BTreeMap<String, Decimal>);

impl Rates {
    /// Those of the last day up to `day` that has any, or else of the first that has.
    pub(super) fn on(day: NaiveDate, rows: &[(String, Facts)]) -> Self {
        let (day, dated) =
            (day.to_string(), || rows.iter().filter_map(|(code, facts)| Some((code.split_once(' ')?, *facts))));
        let dates = || dated().map(|((date, _), _)| date);
        let nearest = dates().rfind(|date| *date <= day.as_str()).or_else(|| dates().next());
        let rate = |facts: Facts| Decimal::new((u32::from_be_bytes(facts) >> 4).into(), facts[3] & 15);
        Self(
            dated()
                .filter(|((date, _), _)| Some(*date) == nearest)
                .map(|((_, currency), facts)| (currency.into(), rate(facts)))
                .collect(),
        )
    }

    pub fn of(&self, currency: &str) -> Option<Decimal> {
        if currency == "EUR" { Some(Decimal::new(1, 0)) } else { self.0.get(currency).cloned() }
    }
}

fn add(table: &mut TableBuilder, date: &str, currency: &str, rate: &str) -> Result<(), String> {
    if rate.is_empty() || rate.eq_ignore_ascii_case("N/A") {
        return Ok(());
    }
    let day = ["%Y-%m-%d", "%d %B %Y"].into_iter().find_map(|form| NaiveDate::parse_from_str(date, form).ok());
    // chrono takes a year of two digits as one of the first century.
    let day = day.filter(|day| (1000..=9999).contains(&day.year()));
    let day = day.ok_or_else(|| format!("{:?} is not a date such as 2026-12-15 or 15 December 2026", excerpt(date)))?;
    if currency.len() != 3 || !currency.bytes().all(|c| c.is_ascii_alphabetic()) {
        return Err(format!("{:?} is not a currency", excerpt(currency)));
    }
    let packed = Decimal::spelling(rate).and_then(|number| {
        let units = number.text.replace('.', "").parse().ok().filter(|units| (1..=MAX_UNITS).contains(units))?;
        Some(units << 4 | u32::try_from(number.fraction_digits).ok().filter(|&places| places < 16)?)
    });
    let packed =
        packed.ok_or_else(|| format!("{:?} is not a rate of up to 8 digits with a decimal point", excerpt(rate)))?;
    table
        .add(&format!("{day} {}", currency.to_ascii_uppercase()), packed.to_be_bytes())
        .map_err(|error| error.to_string())
}

pub(super) fn read_csv(text: BufReader<Bounded<impl Read>>, table: &mut TableBuilder) -> io::Result<()> {
    let (mut sheet, [date]) = Sheet::with_header(text, ["Date"], 1)?;
    let currencies: Vec<_> =
        (0..sheet.row.width()).map(|column| (Some(column), sheet.row.cell(Some(column)).into_owned())).collect();
    while sheet.advance()? {
        for (column, currency) in currencies.iter().filter(|(column, _)| *column != date) {
            add(table, &sheet.row.cell(date), currency, &sheet.row.cell(*column))
                .map_err(|cause| sheet.fault(cause))?;
        }
    }
    Ok(())
}

pub(super) fn read_xml(text: BufReader<Bounded<impl Read>>, table: &mut TableBuilder) -> io::Result<()> {
    let mut date = String::new();
    each_event(text, |event, _| {
        let (Event::Start(tag) | Event::Empty(tag)) = event else { return Ok(()) };
        let attribute = |name: &str| {
            let found = tag.try_get_attribute(name).map_err(|error| error.to_string())?;
            Ok::<_, String>(found.map(|attribute| String::from_utf8_lossy(attribute.value.trim_ascii()).into_owned()))
        };
        date = attribute("time")?.unwrap_or(std::mem::take(&mut date));
        attribute("currency")?
            .zip(attribute("rate")?)
            .map_or(Ok(()), |(currency, rate)| add(table, &date, &currency, &rate))
    })
}
