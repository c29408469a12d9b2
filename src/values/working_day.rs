//! The TARGET2 calendar, in UTC (Guidelines, paragraphs 595 and 643).

use std::{fmt, str::FromStr};

use chrono::{Datelike, Days, NaiveDate, Weekday};

use super::{InvalidValue, serde_as_text, time, time::Timestamp};

/// A working day: a date on which TARGET2 is open.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct WorkingDay(NaiveDate);

impl WorkingDay {
    /// The working day that a moment belongs to: a weekend goes with its Friday.
    pub fn of(moment: Timestamp) -> Self {
        Self::on_or_before(moment.date_naive())
    }

    pub fn on_or_before(date: NaiveDate) -> Self {
        Self(std::iter::successors(Some(date), NaiveDate::pred_opt).find(|&day| is_open(day)).unwrap_or(date))
    }

    pub fn on_or_after(date: NaiveDate) -> Self {
        if is_open(date) { Self(date) } else { Self(date).next() }
    }

    pub fn previous(self) -> Self {
        self.0.pred_opt().map_or(self, Self::on_or_before)
    }

    pub fn next(self) -> Self {
        self.0.iter_days().skip(1).find(|&day| is_open(day)).map_or(self, Self)
    }

    pub fn date(self) -> NaiveDate {
        self.0
    }

    pub fn start(self) -> Timestamp {
        time::start_of(self.0)
    }

    /// The midnight after which no step of this day's reconciliation may be taken (Article 3(3)(f)).
    pub fn midnight(self) -> Timestamp {
        time::start_of(self.0.succ_opt().unwrap_or(self.0))
    }
}

fn is_open(day: NaiveDate) -> bool {
    let is_weekend = matches!(day.weekday(), Weekday::Sat | Weekday::Sun);
    let is_fixed_holiday = matches!((day.month(), day.day()), (1 | 5, 1) | (12, 25 | 26));
    let is_easter = || {
        matches!(day.month(), 3 | 4)
            && easter_sunday(day.year()).is_some_and(|easter| matches!((day - easter).num_days(), -2 | 1))
    };
    !(is_weekend || is_fixed_holiday || is_easter())
}

/// The Sunday after the paschal full moon of the Gregorian calendar.
fn easter_sunday(year: i32) -> Option<NaiveDate> {
    let golden = year.rem_euclid(19);
    let century = year.div_euclid(100);
    let moon = (century - century / 4 - (8 * century + 13) / 25 + 19 * golden + 15).rem_euclid(30);
    let moon = if moon == 29 || (moon == 28 && golden > 10) { moon - 1 } else { moon };
    let full_moon = NaiveDate::from_ymd_opt(year, 3, 21)?.checked_add_days(Days::new(moon.try_into().ok()?))?;
    full_moon.checked_add_days(Days::new((7 - full_moon.weekday().num_days_from_sunday()).into()))
}

impl FromStr for WorkingDay {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match time::date(text) {
            Some(date) if is_open(date) => Ok(Self(date)),
            Some(_) => Err(InvalidValue::new(text, "a working day: TARGET2 is closed then")),
            None => Err(InvalidValue::new(text, "a date (YYYY-MM-DD)")),
        }
    }
}

impl fmt::Display for WorkingDay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(WorkingDay);

#[cfg(test)]
mod tests {
    use super::*;

    fn day(text: &str) -> WorkingDay {
        text.parse().unwrap()
    }

    #[test]
    fn easter_falls_where_the_almanac_has_it() {
        for date in ["1954-04-18", "1981-04-19", "2024-03-31", "2025-04-20", "2026-04-05", "2038-04-25", "2285-03-22"] {
            let date = time::date(date).unwrap();
            assert_eq!(easter_sunday(date.year()), Some(date));
        }
    }

    #[test]
    fn closing_days_are_stepped_over() {
        for (before, after) in [
            ("2026-12-18", "2026-12-21"),
            ("2026-04-02", "2026-04-07"),
            ("2026-04-30", "2026-05-04"),
            ("2025-12-24", "2025-12-29"),
            ("2025-12-31", "2026-01-02"),
        ] {
            assert_eq!(day(before).next(), day(after));
            assert_eq!(day(after).previous(), day(before));
        }
    }

    #[test]
    fn a_weekend_goes_with_friday() {
        assert_eq!(WorkingDay::of(time::timestamp("2026-12-20T23:59:59Z").unwrap()), day("2026-12-18"));
        assert!("2026-12-20".parse::<WorkingDay>().is_err());
    }
}
