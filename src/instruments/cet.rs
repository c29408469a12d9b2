//! The deadlines, which are in Central European time, with its summer time.

use chrono::{Datelike, Days, NaiveDate, NaiveDateTime, TimeDelta};

use crate::values::time::{Timestamp, start_of};

/// After the day's beginning.
pub const VENUES_BY: TimeDelta = TimeDelta::hours(21);
pub const AUTHORITIES_BY: TimeDelta = TimeDelta::minutes(24 * 60 - 1);
pub const PUBLISHED_AT: TimeDelta = TimeDelta::hours(6);

pub fn local(instant: Timestamp) -> NaiveDateTime {
    let change = |month| {
        let last = NaiveDate::from_ymd_opt(instant.year(), month, 31)?;
        Some(start_of(last - Days::new(last.weekday().num_days_from_sunday().into())) + TimeDelta::hours(1))
    };
    let is_summer = (change(3)..change(10)).contains(&Some(instant));
    instant.naive_utc() + TimeDelta::hours(1 + i64::from(is_summer))
}

/// The last day whose deadline has passed, and how long ago that was.
pub fn last_passed(deadline: TimeDelta, now: Timestamp) -> (NaiveDate, TimeDelta) {
    let since = local(now) - deadline;
    (since.date(), since.time() - chrono::NaiveTime::MIN)
}

/// The first day whose deadline is still to come.
pub fn next_due(deadline: TimeDelta, now: Timestamp) -> NaiveDate {
    last_passed(deadline, now).0 + Days::new(1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::time::timestamp;

    #[test]
    fn the_venues_cut_off_moves_with_summer_time() {
        for (now, day) in [
            ("2026-03-27T19:59:59Z", 27),
            ("2026-03-27T20:00:00Z", 28),
            ("2026-03-29T19:00:00Z", 30),
            ("2026-10-24T19:00:00Z", 25),
            ("2026-10-25T19:30:00Z", 25),
        ] {
            assert_eq!(next_due(VENUES_BY, timestamp(now).unwrap()).day(), day, "{now}");
        }
    }
}
