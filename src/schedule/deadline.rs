//! The times by which a repository's work is due in law.

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::values::{WorkingDay, time::Timestamp};

/// A kind of work for which the regulation sets a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LegalDeadline {
    Answer,
    EndOfDay,
    Reconciliation,
    Results,
    LeiBroadcast,
    LeiAuthorities,
    LeiApplication,
}

/// Article 1(3).
pub fn answer_due_by(received_at: Timestamp) -> Timestamp {
    received_at + TimeDelta::minutes(60)
}

/// Article 3(5).
pub fn results_due_by(run_concluded_at: Timestamp) -> Timestamp {
    run_concluded_at + TimeDelta::minutes(60)
}

/// Article 4(2).
pub fn end_of_day_due_by(day: WorkingDay) -> Timestamp {
    day.next().start() + TimeDelta::hours(6)
}
