//! The collateral of one derivative or of a portfolio (Guidelines, paragraphs 105, 106 and 558).
//! It has a timeline of its own, and is never reconciled.

use std::collections::HashSet;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{
    Counterparty, Derivative, Id, Rename, View,
    field::{CENTRAL_COUNTERPARTY, EXECUTION_TIMESTAMP, PORTFOLIO_CODE, VENUE, margin},
};
use crate::{
    iso20022::Record,
    values::{WorkingDay, time::Timestamp},
};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Margin {
    /// In the order that they count: by event date, then collateral timestamp, then reporting timestamp.
    updates: Vec<MarginUpdate>,
    /// How many reports it has ever accepted.
    accepted: u32,
    /// Each day on which the last derivative that it covered was errored, and how many it had accepted by then.
    errors: Vec<(WorkingDay, u32)>,
    /// The first closing state that the reports which are held suffice for, if any were forgotten or rewritten.
    whole_from: Option<WorkingDay>,
    renames: Vec<Rename>,
    /// It went on under a new LEI, and is kept here only for earlier days.
    pub has_moved: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct MarginUpdate {
    number: u32,
    rank: (NaiveDate, Option<Timestamp>, Timestamp),
    received: WorkingDay,
    record: Record,
}

/// What a margin report is held to, of one derivative that it covers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MarginedDerivative {
    pub counterparty_2: Counterparty,
    /// The portfolio that it is in now, and the day on which it joined that if it was not there from the start.
    pub portfolio: Option<(String, Option<NaiveDate>)>,
    /// It has moved on from the portfolio that is asked about. `end` is then no later than that.
    pub has_left: bool,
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
        self.updates.insert(at, MarginUpdate { number: self.accepted, rank, received, record });
        (self.accepted, self.has_moved) = (self.accepted.saturating_add(1), false);
    }

    /// Errors all that was reported so far. A revival of the derivative does not bring it back.
    pub fn error(&mut self, received_at: Timestamp) {
        self.errors.push((WorkingDay::of(received_at), self.accepted));
    }

    /// The report that counts in a view.
    pub fn state(&self, view: View) -> Option<&Record> {
        let errored = self.errors.iter().rfind(|(day, _)| view.knows(*day)).map_or(0, |(_, accepted)| *accepted);
        let counts = |update: &&MarginUpdate| view.shows(update.received, update.rank.0) && update.number >= errored;
        self.updates.iter().rfind(counts).map(|update| &update.record)
    }

    /// Forgets the reports that no closing state from `day` on can show.
    pub fn forget_superseded(&mut self, day: WorkingDay) {
        let (class, mut seen, held) = (View::class_from(day), HashSet::new(), self.updates.len());
        let errors_before =
            |update: &MarginUpdate| self.errors.partition_point(|(_, accepted)| *accepted <= update.number);
        self.updates.reverse();
        self.updates.retain(|update| seen.insert((class(update.received, update.rank.0), errors_before(update))));
        self.updates.reverse();
        if self.updates.len() < held {
            self.whole_from = self.whole_from.max(Some(day));
        }
    }

    /// Puts the new identifiers into all that it holds.
    pub fn rename(&mut self, rename: Rename) {
        self.updates.iter_mut().for_each(|update| rename.apply(&mut update.record));
        self.whole_from = self.whole_from.max(Some(rename.day));
        self.renames.push(rename);
    }

    /// The oldest first.
    pub fn renames(&self) -> &[Rename] {
        &self.renames
    }

    /// Otherwise that day's state takes the margin's whole history.
    pub fn is_whole_for(&self, day: WorkingDay) -> bool {
        self.whole_from <= Some(day)
    }

    /// The same margin before its first report, to accept them all again.
    pub fn emptied(&self) -> Self {
        Self { errors: self.errors.clone(), ..Self::default() }
    }
}

impl MarginedDerivative {
    /// `None` for an errored derivative, which no margin covers.
    pub fn of(derivative: &Derivative) -> Option<Self> {
        let latest = derivative.latest()?;
        let text = |field: super::Field| Some(field.text(latest.details?)?.into_owned());
        Some(Self {
            counterparty_2: derivative.key.counterparty_2.clone(),
            portfolio: text(PORTFOLIO_CODE).map(|code| (code, derivative.left.last().map(|(_, day)| *day))),
            has_left: false,
            venue: text(VENUE),
            central_counterparty: text(CENTRAL_COUNTERPARTY),
            executed: latest
                .details
                .and_then(|details| EXECUTION_TIMESTAMP.timestamp(details))
                .map(|moment| moment.date_naive()),
            end: latest.end_dates.end(),
        })
    }

    /// The portfolios that a derivative has been in, and last the one that it is in. An errored one is in none.
    pub fn in_portfolios(derivative: &Derivative) -> Vec<(Id, Self)> {
        let Some(now) = Self::of(derivative) else { return Vec::new() };
        let (id, code_now) =
            (|code| Id::portfolio(derivative.key.counterparty_1, code), now.portfolio.as_ref().map(|(code, _)| code));
        let former = derivative.left.iter().filter_map(|(code, last_day)| {
            let end = now.end.into_iter().chain([*last_day]).min();
            Some((
                id(code.as_ref().filter(|&code| Some(code) != code_now)?),
                Self { has_left: true, end, ..now.clone() },
            ))
        });
        former.chain(code_now.map(|code| (id(code), now.clone()))).collect()
    }
}
