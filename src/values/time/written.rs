//! Dates that a person writes into TOML, JSON or a query. chrono by itself reads `24-04-29` as of the year 24.

use std::fmt;

use chrono::NaiveDate;
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, Error, MapAccess, Unexpected, Visitor, value::MapAccessDeserializer},
};

use crate::values::InvalidValue;

const WANTED: &str = "a date (YYYY-MM-DD)";

/// For `#[serde(deserialize_with)]` on a date, an optional one or a list.
pub fn written<'de, D: Deserializer<'de>, T: Dates>(deserializer: D) -> Result<T, D::Error> {
    T::Written::deserialize(deserializer).map(T::of)
}

/// A field type that [`written`] can read: a date, an optional date or a list of dates.
pub trait Dates {
    type Written: DeserializeOwned;

    fn of(written: Self::Written) -> Self;
}

impl Dates for NaiveDate {
    type Written = Written;

    fn of(Written(date): Written) -> Self {
        date
    }
}

impl<T: Dates> Dates for Option<T> {
    type Written = Option<T::Written>;

    fn of(written: Self::Written) -> Self {
        written.map(T::of)
    }
}

impl<T: Dates> Dates for Vec<T> {
    type Written = Vec<T::Written>;

    fn of(written: Self::Written) -> Self {
        written.into_iter().map(T::of).collect()
    }
}

/// A date that was deserialized strictly as `YYYY-MM-DD`.
pub struct Written(NaiveDate);

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // postcard cannot say what comes next.
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(Spelling)
        } else {
            deserializer.deserialize_str(Spelling)
        }
    }
}

/// The serde visitor that reads a [`Written`] date from a string or from a bare TOML date.
struct Spelling;

impl<'de> Visitor<'de> for Spelling {
    type Value = Written;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(WANTED)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Written, E> {
        // chrono writes a sign before a year that four digits cannot hold, and what it wrote must be read back.
        let date = if text.starts_with(['+', '-']) { text.parse().ok() } else { super::date(text) };
        date.map(Written).ok_or_else(|| E::custom(InvalidValue::new(text, WANTED)))
    }

    /// That is how TOML hands over a date with no quotes.
    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<Written, M::Error> {
        match toml::value::Datetime::deserialize(MapAccessDeserializer::new(map)) {
            Ok(bare) => self.visit_str(&bare.to_string()),
            Err(_) => Err(M::Error::invalid_type(Unexpected::Map, &self)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, serde::Serialize, Deserialize)]
    struct Dated {
        #[serde(deserialize_with = "written")]
        days: Vec<NaiveDate>,
    }

    #[test]
    fn what_was_written_is_read_back_from_json_and_postcard() {
        let dated = Dated { days: vec![NaiveDate::from_ymd_opt(2024, 4, 29).unwrap(), NaiveDate::MIN, NaiveDate::MAX] };
        assert_eq!(serde_json::from_str::<Dated>(&serde_json::to_string(&dated).unwrap()).unwrap(), dated);
        assert_eq!(postcard::from_bytes::<Dated>(&postcard::to_stdvec(&dated).unwrap()).unwrap(), dated);
    }
}
