//! The three deadlines of Article 2, and the alerts that come before each is missed.

use chrono::{Days, NaiveDate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Alert, Concern, LeiUpdate, UpdateOrigin, UpdateStage};
use crate::values::WorkingDay;

const NOTICE: Days = Days::new(30);
const WORKING_DAYS_TO_BROADCAST: usize = 5;
const WORKING_DAYS_OF_WARNING: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "Deadline")]
pub enum UpdateDeadline {
    /// Paragraph 3(b): the other repositories and the parties are told within 5 working days.
    Broadcast,
    /// Paragraph 3(c): the authorities are told by the working day before it is applied.
    Authorities,
    /// Paragraph 1: it is applied on its date, or within 30 days of a request that came later than 30 days before.
    Application,
}

fn after(day: WorkingDay, working_days: usize) -> WorkingDay {
    (0..working_days).fold(day, |day, _| day.next())
}

impl LeiUpdate {
    /// The last day for a step.
    pub fn deadline(&self, deadline: UpdateDeadline) -> NaiveDate {
        let received = WorkingDay::of(self.received_at);
        let application = match self.origin {
            UpdateOrigin::Request { .. } => {
                WorkingDay::on_or_after(self.terms.date).date().max(self.received_at.date_naive() + NOTICE)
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
    pub fn alerts_due(&self, today: NaiveDate, is_announced: bool) -> impl Iterator<Item = Alert> {
        let deadlines = [
            (UpdateDeadline::Broadcast, "the notices to repositories and parties"),
            (UpdateDeadline::Authorities, "the notices to authorities"),
            (UpdateDeadline::Application, "the update itself"),
        ];
        deadlines.into_iter().filter(|_| self.is_open()).filter_map(move |(deadline, what)| {
            let last_day = self.deadline(deadline);
            let cause = match (self.stage, deadline) {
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
}
