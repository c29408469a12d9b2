//! Parsers for what several commands take: LEIs, times, dates, and the files of a rulebook and a config.

use std::path::Path;

use super::terminal::{self, Failure, about};
use crate::{
    config::Config,
    reconcile::Rulebook,
    values::{Lei, time},
};

/// An LEI that an operator types. A slip would give a party's rights to nobody, or to another.
pub(super) fn lei(text: &str) -> Result<Lei, String> {
    let lei: Lei = text.parse().map_err(|error| format!("{error}"))?;
    if lei.has_right_check_digits() { Ok(lei) } else { Err("its check digits are wrong".into()) }
}

pub(super) fn timestamp(text: &str) -> Result<time::Timestamp, &'static str> {
    time::timestamp(text).ok_or("give a time such as 2026-12-15T12:00:00Z")
}

pub(super) fn date(text: &str) -> Result<chrono::NaiveDate, &'static str> {
    time::date(text).ok_or("give a date such as 2026-12-16")
}

/// The rulebook in a file, or the built-in one.
pub fn rulebook(path: Option<&Path>) -> Result<Rulebook, Failure> {
    let Some(path) = path else { return Ok(Rulebook::default()) };
    terminal::read_text(path)?.parse().map_err(about(path))
}

/// The config in a file, or the defaults.
pub fn config(path: Option<&Path>) -> Result<Config, Failure> {
    let Some(path) = path else { return Ok(Config::default()) };
    terminal::read_text(path)?.parse().map_err(about(path))
}
