//! The simple types of a schema: which texts each takes, and how to say so to a submitter.

use std::{borrow::Cow, sync::OnceLock};

use super::{equality::is_same, pattern::Pattern};
use crate::values::{Decimal, time};

/// A date or time is kept as it was spelt, so its decimals of a second need a bound.
const MAX_TIME_BYTES: usize = 64;

/// The XML Schema base type of a value, such as text, decimal or date.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    Decimal,
    Boolean,
    Date,
    Timestamp,
    Time,
    Year,
}

/// A simple type of a schema: its base type, and the facets that restrict it.
#[derive(Debug)]
pub struct ValueType {
    kind: Kind,
    codes: Vec<&'static str>,
    pattern: Option<&'static str>,
    min_length: usize,
    max_length: Option<usize>,
    total_digits: Option<usize>,
    fraction_digits: Option<usize>,
    min: Option<i32>,
    max: Option<i32>,
    is_utc: bool,
    matcher: OnceLock<Option<Pattern>>,
}

impl ValueType {
    /// Reads a grammar's definition, such as `string minLength=1 maxLength=35`.
    pub(super) fn parse(base: &str, facets: impl Iterator<Item = &'static str>) -> Option<Self> {
        let kind = match base {
            "string" => Kind::Text,
            "decimal" => Kind::Decimal,
            "boolean" => Kind::Boolean,
            "date" => Kind::Date,
            "dateTime" => Kind::Timestamp,
            "time" => Kind::Time,
            "gYear" => Kind::Year,
            _ => return None,
        };
        let mut parsed = Self {
            kind,
            codes: Vec::new(),
            pattern: None,
            min_length: 0,
            max_length: None,
            total_digits: None,
            fraction_digits: None,
            min: None,
            max: None,
            is_utc: false,
            matcher: OnceLock::new(),
        };
        for facet in facets {
            match (kind, facet.split_once('=')?) {
                (Kind::Text, ("codes", codes)) => parsed.codes = codes.split(',').collect(),
                (Kind::Text, ("pattern", pattern)) => parsed.pattern = Some(pattern),
                (Kind::Timestamp, ("pattern", ".*Z")) => parsed.is_utc = true,
                (Kind::Text, ("minLength", length)) => parsed.min_length = length.parse().ok()?,
                (Kind::Text, ("maxLength", length)) => parsed.max_length = Some(length.parse().ok()?),
                (Kind::Decimal, ("totalDigits", digits)) => parsed.total_digits = Some(digits.parse().ok()?),
                (Kind::Decimal, ("fractionDigits", digits)) => parsed.fraction_digits = Some(digits.parse().ok()?),
                (Kind::Decimal, ("minInclusive", "0")) => parsed.min = Some(0),
                (Kind::Year, ("minInclusive", year)) => parsed.min = Some(year.parse().ok()?),
                (Kind::Year, ("maxInclusive", year)) => parsed.max = Some(year.parse().ok()?),
                _ => return None,
            }
        }
        Some(parsed)
    }

    /// The value as a record holds it, or `None` if this type does not take the text.
    /// Numbers and booleans get their one canonical spelling; everything else stays as it was written.
    pub fn accept<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        if self.kind == Kind::Text {
            return self.takes_text(text).then_some(Cow::Borrowed(text));
        }
        let text = text.trim_ascii();
        let is_valid = match self.kind {
            Kind::Text | Kind::Decimal => return self.accept_number(text),
            Kind::Boolean => {
                return match text {
                    "true" | "1" => Some("true".into()),
                    "false" | "0" => Some("false".into()),
                    _ => None,
                };
            }
            Kind::Date => time::date(text).is_some(),
            Kind::Timestamp => time::timestamp(text).is_some() && (!self.is_utc || text.ends_with('Z')),
            Kind::Time => time::time_of_day(text).is_some(),
            Kind::Year => time::year(text)
                .is_some_and(|year| self.min.is_none_or(|min| min <= year) && self.max.is_none_or(|max| year <= max)),
        };
        (is_valid && text.len() <= MAX_TIME_BYTES).then_some(Cow::Borrowed(text))
    }

    fn takes_text(&self, text: &str) -> bool {
        if !self.codes.is_empty() {
            return self.codes.iter().any(|code| is_same(code, text));
        }
        let characters = || if text.is_ascii() { text.len() } else { text.chars().count() };
        let has_length = self.max_length.is_none_or(|max| (self.min_length..=max).contains(&characters()));
        has_length
            && self.pattern.is_none_or(|pattern| {
                let matcher = self.matcher.get_or_init(|| Pattern::new(pattern));
                matcher.as_ref().is_some_and(|matcher| matcher.matches(text))
            })
    }

    fn accept_number<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        let number = Decimal::spelling(text)?;
        let fits = self.total_digits.is_none_or(|max| number.whole_digits + number.fraction_digits <= max)
            && self.fraction_digits.is_none_or(|max| number.fraction_digits <= max)
            && (self.min.is_none() || !number.text.starts_with('-'));
        fits.then_some(number.text)
    }

    /// What the type allows, in words.
    pub fn allowed(&self) -> String {
        match self.kind {
            Kind::Text => match (self.codes.as_slice(), self.pattern, self.max_length) {
                ([code], ..) => (*code).to_owned(),
                ([_, ..], ..) => format!("one of {}", self.codes.join(", ")),
                (_, Some(pattern), _) => pattern_in_words(pattern),
                (_, None, Some(max)) => format!("a text of {} to {max} characters", self.min_length),
                (_, None, None) => "any text".into(),
            },
            Kind::Decimal => {
                let sign = if self.min.is_some() { ", not negative" } else { "" };
                match (self.total_digits, self.fraction_digits) {
                    (Some(total), Some(0)) => format!("a whole number of up to {total} digits{sign}"),
                    (Some(total), Some(fraction)) => {
                        format!("a number of up to {total} digits, at most {fraction} after the decimal point{sign}")
                    }
                    _ => format!("a number{sign}"),
                }
            }
            Kind::Boolean => "true or false".into(),
            Kind::Date => "a date, YYYY-MM-DD".into(),
            Kind::Timestamp => "a date and time, YYYY-MM-DDThh:mm:ssZ".into(),
            Kind::Time => "a time, hh:mm:ssZ".into(),
            Kind::Year => match self.min.zip(self.max) {
                Some((min, max)) => format!("a year from {min} to {max}"),
                None => "a year, YYYY".into(),
            },
        }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The only values that it allows. Empty if it has no such list.
    pub fn codes(&self) -> &[&'static str] {
        &self.codes
    }

    pub fn pattern(&self) -> Option<&'static str> {
        self.pattern
    }
}

fn pattern_in_words(pattern: &str) -> String {
    let words = match pattern {
        "[A-Z0-9]{18,18}[0-9]{2,2}" => "an LEI: 18 capital letters or digits, then 2 digits",
        "[A-Z0-9]{18}[0-9]{2}[A-Z0-9]{0,32}" => "a UTI: an LEI, then up to 32 capital letters or digits",
        "[A-Z]{2,2}[A-Z0-9]{9,9}[0-9]{1,1}" => "an ISIN: 2 capital letters, 9 capital letters or digits, then a digit",
        "[A-Z]{2,2}" => "a country code of 2 capital letters",
        "[A-Z]{3,3}" => "a currency code of 3 capital letters",
        "[A-Z]{6,6}" => "a CFI code of 6 capital letters",
        "[A-Z0-9]{4,4}" => "a MIC of 4 capital letters or digits",
        _ => return format!("a text that matches {pattern}"),
    };
    words.to_owned()
}
