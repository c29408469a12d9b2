//! The collateral of one derivative or of a portfolio (Guidelines, paragraphs 105, 106 and 558).
//! It has a timeline of its own, and is never reconciled.

use std::collections::HashSet;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{
    Counterparty, Derivative, Id, View,
    field::{CENTRAL_COUNTERPARTY, EXECUTION_TIMESTAMP, PORTFOLIO_CODE, VENUE, margin},
};
use crate::{
    iso20022::Record,
    values::{WorkingDay, time::Timestamp},
};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Margin {
    /// In the order that they count: by event date, then collateral timestamp, then reporting timestamp.
    updates: Vec<Update>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Update {
    rank: (NaiveDate, Option<Timestamp>, Timestamp),
    received: WorkingDay,
    /// The day on which the last derivative that it covered was errored.
    errored: Option<WorkingDay>,
    record: Record,
}

/// What a margin report is held to, of one derivative that it covers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Covered {
    pub counterparty_2: Counterparty,
    pub portfolio_code: Option<String>,
    pub venue: Option<String>,
    pub central_counterparty: Option<String>,
    pub executed: Option<NaiveDate>,
    pub end: Option<NaiveDate>,
}

impl Margin {
    pub fn accept(&mut self, record: Record, received_at: Timestamp) {
        let date = margin::EVENT_DATE.date(&record).unwrap_or(received_at.date_naive());
        let reported_at = margin::REPORTING_TIMESTAMP.timestamp(&record).unwrap_or(received_at);
        let (rank, received) =
            ((date, margin::COLLATERAL_TIMESTAMP.timestamp(&record), reported_at), WorkingDay::of(received_at));
        let at = self.updates.partition_point(|update| update.rank <= rank);
        self.updates.insert(at, Update { rank, received, errored: None, record });
        self.forget_superseded(received.previous());
    }

    /// Errors all that was reported so far. A revival of the derivative does not bring it back.
    pub fn error(&mut self, received_at: Timestamp) {
        for update in &mut self.updates {
            update.errored.get_or_insert(WorkingDay::of(received_at));
        }
    }

    /// The report that counts in a view.
    pub fn state(&self, view: View) -> Option<&Record> {
        let counts = |update: &&Update| {
            view.shows(update.received, update.rank.0) && !update.errored.is_some_and(|day| view.knows(day))
        };
        self.updates.iter().rfind(counts).map(|update| &update.record)
    }

    fn forget_superseded(&mut self, day: WorkingDay) {
        let (class, mut seen) = (View::class_from(day), HashSet::new());
        self.updates.reverse();
        self.updates.retain(|update| seen.insert((class(update.received, update.rank.0), update.errored)));
        self.updates.reverse();
    }
}

impl Covered {
    /// `None` for an errored derivative, which no margin covers.
    pub fn of(derivative: &Derivative) -> Option<Self> {
        let latest = derivative.latest()?;
        let text = |field: super::Field| Some(field.text(latest.details?)?.into_owned());
        Some(Self {
            counterparty_2: derivative.key.counterparty_2.clone(),
            portfolio_code: text(PORTFOLIO_CODE),
            venue: text(VENUE),
            central_counterparty: text(CENTRAL_COUNTERPARTY),
            executed: latest
                .details
                .and_then(|details| EXECUTION_TIMESTAMP.timestamp(details))
                .map(|moment| moment.date_naive()),
            end: latest.life.end(),
        })
    }

    /// The portfolio that a derivative is in, unless it is errored.
    pub fn portfolio_of(derivative: &Derivative) -> Option<Id> {
        Some(Id::portfolio(derivative.key.counterparty_1, &PORTFOLIO_CODE.text(derivative.latest()?.details?)?))
    }
}
