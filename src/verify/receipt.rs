//! The time of receipt that a report is verified with.

use chrono::{DateTime, Utc};

use crate::{
    derivative::{either, field, field::margin},
    iso20022::Record,
    values::time,
};

/// The time at which the repository is taken to have received a report.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Receipt {
    /// At this moment.
    At(DateTime<Utc>),
    /// At the report's own reporting timestamp, field 1.1. This suits files from the past.
    AsReported,
}

impl Receipt {
    pub(super) fn of(self, report: &Record) -> DateTime<Utc> {
        match self {
            Self::At(moment) => moment,
            Self::AsReported => {
                let reported =
                    either(report, field::REPORTING_TIMESTAMP, margin::REPORTING_TIMESTAMP).timestamp(report);
                reported.unwrap_or_else(|| {
                    time::start_of(
                        either(report, field::EVENT_DATE, margin::EVENT_DATE).date(report).unwrap_or_default(),
                    )
                })
            }
        }
    }
}
