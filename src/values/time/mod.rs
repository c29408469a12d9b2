//! Dates and times as XML Schema spells them. A time with no zone is UTC, as every time in a report must be.

mod written;

use chrono::{DateTime, NaiveDate, NaiveTime, SecondsFormat, TimeDelta, Utc};
pub use written::written;

pub type Timestamp = DateTime<Utc>;

/// An `xs:date`. A zone after it does not move the day.
pub fn date(text: &str) -> Option<NaiveDate> {
    let mut rest = text.as_bytes();
    let date = take_date(&mut rest)?;
    zone(rest).map(|_| date)
}

/// An `xs:dateTime`.
pub fn timestamp(text: &str) -> Option<Timestamp> {
    let mut rest = text.as_bytes();
    let date = take_date(&mut rest)?;
    take(&mut rest, b'T')?;
    let since_midnight = take_clock(&mut rest)?;
    let since_midnight = if rest == b"Z" { since_midnight } else { since_midnight - zone(rest)? };
    let within_day =
        u32::try_from(since_midnight.num_seconds()).ok().zip(u32::try_from(since_midnight.subsec_nanos()).ok());
    Some(match within_day.and_then(|(seconds, nanos)| NaiveTime::from_num_seconds_from_midnight_opt(seconds, nanos)) {
        Some(time) => date.and_time(time).and_utc(),
        None => start_of(date) + since_midnight,
    })
}

/// An `xs:time`, as the time of day in UTC.
pub fn time_of_day(text: &str) -> Option<NaiveTime> {
    let mut rest = text.as_bytes();
    let since_midnight = take_clock(&mut rest)?;
    Some(NaiveTime::MIN + (since_midnight - zone(rest)?))
}

/// An `xs:gYear`.
pub fn year(text: &str) -> Option<i32> {
    let mut rest = text.as_bytes();
    let year = take_year(&mut rest)?;
    zone(rest).map(|_| year)
}

pub fn start_of(date: NaiveDate) -> Timestamp {
    date.and_time(NaiveTime::MIN).and_utc()
}

/// For people: `3 h 05 min left`.
pub fn left(now: Timestamp, due: Timestamp) -> String {
    let minutes = (due - now).abs().num_minutes();
    let span = if minutes < 72 * 60 {
        format!("{} h {:02} min", minutes / 60, minutes % 60)
    } else {
        format!("{} days", minutes / (24 * 60))
    };
    span + if due < now { " OVERDUE" } else { " left" }
}

/// The form that the Annex asks for: `2026-12-16T09:30:00Z`.
pub fn spelt(moment: Timestamp) -> String {
    moment.to_rfc3339_opts(SecondsFormat::Secs, true)
}

fn take(rest: &mut &[u8], wanted: u8) -> Option<()> {
    *rest = rest.strip_prefix(&[wanted])?;
    Some(())
}

fn take_digits<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let digits;
    (digits, *rest) = rest.split_at(rest.iter().take_while(|c| c.is_ascii_digit()).count());
    digits
}

fn number<'a>(digits: impl IntoIterator<Item = &'a u8>) -> u32 {
    digits.into_iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'))
}

/// What follows two digits is never a digit, so a third fails there.
#[inline]
fn take_pair(rest: &mut &[u8]) -> Option<u32> {
    let ([tens @ b'0'..=b'9', ones @ b'0'..=b'9'], after) = rest.split_first_chunk()? else { return None };
    *rest = after;
    Some(number([tens, ones]))
}

/// Five digits at most, which leaves room for any arithmetic on a date.
fn take_year(rest: &mut &[u8]) -> Option<i32> {
    let sign = if take(rest, b'-').is_some() { -1 } else { 1 };
    let mut year = take_pair(rest)? * 100 + take_pair(rest)?;
    if let Some((fifth @ b'0'..=b'9', after)) = rest.split_first().filter(|_| year >= 1000) {
        year = year * 10 + number([fifth]);
        *rest = after;
    }
    i32::try_from(year).ok().filter(|&year| year != 0).map(|year| sign * year)
}

fn take_date(rest: &mut &[u8]) -> Option<NaiveDate> {
    let year = take_year(rest)?;
    let month = take(rest, b'-').and_then(|()| take_pair(rest))?;
    let day = take(rest, b'-').and_then(|()| take_pair(rest))?;
    NaiveDate::from_ymd_opt(year, month, day)
}

fn take_clock(rest: &mut &[u8]) -> Option<TimeDelta> {
    let hour = take_pair(rest)?;
    let minute = take(rest, b':').and_then(|()| take_pair(rest))?;
    let second = take(rest, b':').and_then(|()| take_pair(rest))?;
    let mut nanos = 0;
    if take(rest, b'.').is_some() {
        let digits = Some(take_digits(rest)).filter(|digits| !digits.is_empty())?;
        nanos = number(digits.iter().chain(std::iter::repeat(&b'0')).take(9));
    }
    let is_valid = (hour < 24 && minute < 60 && second < 60) || (hour, minute, second, nanos) == (24, 0, 0, 0);
    TimeDelta::new(i64::from(hour * 3600 + minute * 60 + second), nanos).filter(|_| is_valid)
}

/// The offset from UTC, which must be all that is left.
fn zone(rest: &[u8]) -> Option<TimeDelta> {
    let (sign, mut rest) = match rest {
        [] | [b'Z'] => return Some(TimeDelta::zero()),
        [b'+', rest @ ..] => (1, rest),
        [b'-', rest @ ..] => (-1, rest),
        _ => return None,
    };
    let hours = take_pair(&mut rest)?;
    let minutes = take(&mut rest, b':').and_then(|()| take_pair(&mut rest))?;
    let offset = hours * 60 + minutes;
    (rest.is_empty() && minutes < 60 && offset <= 14 * 60).then(|| TimeDelta::minutes(sign * i64::from(offset)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_moment_are_equal() {
        for text in ["2026-01-01T09:00:00+09:00", "2025-12-31T24:00:00Z", "2026-01-01T00:00:00.000"] {
            assert_eq!(timestamp(text).map(spelt).as_deref(), Some("2026-01-01T00:00:00Z"), "{text}");
        }
        assert_eq!(time_of_day("00:30:00+01:00"), NaiveTime::from_hms_opt(23, 30, 0));
        assert_eq!(date("2024-02-29-05:00"), NaiveDate::from_ymd_opt(2024, 2, 29));
    }

    #[test]
    fn what_xml_schema_forbids_is_refused() {
        for text in
            ["2025-02-29", "0000-01-01", "26-01-01", "02026-01-01", "2026-1-1", "2026-01-01+15:00", "16/12/2026"]
        {
            assert_eq!(date(text), None, "{text}");
        }
        for text in ["T24:00:01Z", "T10:00Z", "T10:00:60Z", "T10:00:00.Z", " 10:00:00Z", "T10:00:00z", "T10:00:00+0200"]
        {
            assert_eq!(timestamp(&format!("2026-01-01{text}")), None, "{text}");
        }
    }
}
