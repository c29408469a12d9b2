//! Numbers, times and links as the pages show them.

use std::borrow::Borrow;

use chrono::NaiveDate;

use crate::values::time::Timestamp;

pub fn number(count: impl Borrow<u64>) -> String {
    indicatif::HumanCount(*count.borrow()).to_string()
}

/// Rounded down, so that 100% means all.
pub fn share(part: u64, whole: u64) -> String {
    (1_000 * u128::from(part))
        .checked_div(whole.into())
        .map_or("–".into(), |tenths| format!("{}.{}%", tenths / 10, tenths % 10))
}

pub fn age(since: NaiveDate, day: NaiveDate) -> String {
    match (day - since).num_days() {
        ..=0 => "new".into(),
        1 => "1 day".into(),
        days => format!("{days} days"),
    }
}

pub fn timestamp(at: impl Borrow<Timestamp>) -> String {
    at.borrow().format("%F %H:%M UTC").to_string()
}

/// What JSON calls a variant, for people.
pub fn name(variant: &impl serde::Serialize) -> String {
    capital(&crate::values::label(variant).replace('_', " ").replace("lei ", "LEI "))
}

pub fn capital(text: &str) -> String {
    text.chars().take(1).flat_map(char::to_uppercase).chain(text.chars().skip(1)).collect()
}

pub fn sentence(text: &str) -> String {
    capital(text.trim_end_matches('.')) + "."
}

/// Empty values are left out.
pub fn link(path: &str, query: &[(&str, &str)]) -> String {
    let query = serde_urlencoded::to_string(Vec::from_iter(query.iter().filter(|(_, value)| !value.is_empty())))
        .unwrap_or_default();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

/// An old UTI may be any text, even `..`, so it is not put into a path.
pub fn derivative(uti: &str) -> String {
    link("/console/derivative", &[("uti", uti)])
}
