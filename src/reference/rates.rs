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
    table::{Attributes, TableBuilder},
};
use crate::values::{Decimal, excerpt};

/// A rate is stored as a number of units in 28 bits, then its decimal places in 4.
const MAX_UNITS: u32 = (1 << 28) - 1;

/// The ECB's exchange rates of one day: the units of each currency that a euro buys.
#[derive(Debug, Default)]
pub struct Rates(BTreeMap<String, Decimal>);

impl Rates {
    /// The rates of the last day up to `day` that has any, or else of the first day that has.
    pub(super) fn on(day: NaiveDate, rows: &[(String, Attributes)]) -> Self {
        // A row's code is its date and its currency, so the rows are in order of date.
        let day = day.to_string();
        let mut dates = rows.iter().filter_map(|(code, _)| code.split_once(' ')).map(|(date, _)| date);
        let nearest = dates.clone().rfind(|date| *date <= day.as_str()).or_else(|| dates.next());
        let mut rates = BTreeMap::new();
        for (code, attributes) in rows {
            if let Some((date, currency)) = code.split_once(' ')
                && Some(date) == nearest
            {
                let units = u32::from_be_bytes(*attributes) >> 4;
                let places = attributes[3] & 15;
                rates.insert(currency.into(), Decimal::new(units.into(), places));
            }
        }
        Self(rates)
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
        (0..sheet.row().width()).map(|column| (Some(column), sheet.row().cell(Some(column)).into_owned())).collect();
    while sheet.advance()? {
        for (column, currency) in currencies.iter().filter(|(column, _)| *column != date) {
            add(table, &sheet.row().cell(date), currency, &sheet.row().cell(*column))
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
        if let Some(time) = attribute("time")? {
            date = time;
        }
        match (attribute("currency")?, attribute("rate")?) {
            (Some(currency), Some(rate)) => add(table, &date, &currency, &rate),
            _ => Ok(()),
        }
    })
}
