//! The three deadlines of Article 2, and the alerts that come before each is missed.

use chrono::{Days, NaiveDate};

use super::{Alert, Concern, LeiUpdate, UpdateDeadline, UpdateOrigin, UpdateStage};
use crate::values::WorkingDay;

const NOTICE: Days = Days::new(30);
const WORKING_DAYS_TO_BROADCAST: usize = 5;
const WORKING_DAYS_OF_WARNING: usize = 2;

fn after(day: WorkingDay, working_days: usize) -> WorkingDay {
    (0..working_days).fold(day, |day, _| day.next())
}

/// The last day for a step of the update.
pub fn last_day_for(update: &LeiUpdate, deadline: UpdateDeadline) -> NaiveDate {
    let received = WorkingDay::of(update.received_at);
    let application = match update.origin {
        UpdateOrigin::Request { .. } => {
            WorkingDay::on_or_after(update.terms.date).date().max(update.received_at.date_naive() + NOTICE)
        }
        // Any later, and the pairs fall apart.
        UpdateOrigin::Notice { closing_day, .. } => closing_day.max(received).date(),
    };
    match deadline {
        UpdateDeadline::Broadcast => after(received, WORKING_DAYS_TO_BROADCAST).date(),
        UpdateDeadline::Authorities => WorkingDay::on_or_before(application).previous().max(received).date(),
        UpdateDeadline::Application => application,
    }
}

/// For each deadline that is not met and is near or past. `is_announced` says that its notices are out or going.
pub(super) fn alerts_due(update: &LeiUpdate, today: NaiveDate, is_announced: bool) -> impl Iterator<Item = Alert> {
    let deadlines = [
        (UpdateDeadline::Broadcast, "the notices to repositories and parties"),
        (UpdateDeadline::Authorities, "the notices to authorities"),
        (UpdateDeadline::Application, "the update itself"),
    ];
    deadlines.into_iter().filter(|_| update.is_open()).filter_map(move |(deadline, what)| {
        let last_day = last_day_for(update, deadline);
        let cause = match (update.stage, deadline) {
            (UpdateStage::Approved { day }, UpdateDeadline::Application) => {
                (day.date() > last_day).then_some("it was approved too late")?
            }
            (UpdateStage::Approved { .. }, _) => (!is_announced).then_some("its files could not be written")?,
            _ => "it awaits approval",
        };
        let is_near =
            after(WorkingDay::on_or_before(today), WORKING_DAYS_OF_WARNING) >= WorkingDay::on_or_before(last_day);
        let (concern, is) = if today > last_day {
            (Concern::Missed(deadline), "was")
        } else {
            (is_near.then_some(Concern::Near(deadline))?, "is")
        };
        Some(Alert { concern, detail: format!("the last day for {what} {is} {last_day}, and {cause}") })
    })
}
