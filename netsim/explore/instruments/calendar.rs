//! The deadlines for instruments in 2026, as the checker expects them. It shares no code with the machine's schedule.

use chrono::{Datelike, Days, NaiveDate, TimeDelta, Weekday};
use intertr::internal::values::time::{Timestamp, start_of};

/// A seed begins up to three days after one of these. It may meet a weekend or a change of summer time, but no holiday.
pub const STARTS: [&str; 4] = ["2026-03-25", "2026-06-08", "2026-10-21", "2026-12-09"];

/// In minutes of the Central European day.
pub const VENUES_CUT_OFF: i64 = 21 * 60;
pub const AUTHORITIES_CUT_OFF: i64 = 23 * 60 + 59;
pub const PUBLICATION: i64 = 6 * 60;
pub const LATEST_REMINDER: TimeDelta = TimeDelta::hours(6);

/// When a day's deadline is. Each is after the hour at which summer time begins and ends.
pub fn moment(day: NaiveDate, deadline: i64) -> Timestamp {
    let is_summer = ((3, 29)..(10, 25)).contains(&(day.month(), day.day()));
    start_of(day) + TimeDelta::minutes(deadline) - TimeDelta::hours(if is_summer { 2 } else { 1 })
}

/// The last day whose deadline has passed.
pub fn last_passed(deadline: i64, now: Timestamp) -> NaiveDate {
    let mut day = now.date_naive() + Days::new(1);
    while moment(day, deadline) > now {
        day = day - Days::new(1);
    }
    day
}

pub fn is_weekday(day: NaiveDate) -> bool {
    !matches!(day.weekday(), Weekday::Sat | Weekday::Sun)
}
