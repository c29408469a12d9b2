//! Article 1(1)(c): whether the sender may report for the counterparty, on the day of receipt.

use std::collections::BTreeSet;

use chrono::NaiveDate;

use super::{Finding, NOT_MANDATED, NOT_ONBOARDED};
use crate::{
    access::{Permit, Permits},
    derivative::{Parties, either, field, field::margin},
    iso20022::Record,
    values::Lei,
};

/// The authenticated sender of a file, with the permits that decide whom it may report for.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub lei: Lei,
    pub permits: &'a Permits,
}

impl Sender<'_> {
    /// Whether it may still send, under later permits, all that it may send under its own on that day.
    pub fn keeps_rights_under(self, later: &Permits, date: NaiveDate) -> bool {
        let onboarded = Permit::Onboarded { submitter: self.lei };
        let keeps_principals = || self.principals(date).into_iter().all(|it| later.may_act_for(self.lei, it, date));
        !self.permits.holds(onboarded, date) || (later.holds(onboarded, date) && keeps_principals())
    }

    /// The counterparties that it may report for on a day. It reads every permit.
    pub(super) fn principals(self, date: NaiveDate) -> BTreeSet<Lei> {
        let mut principals = BTreeSet::from([self.lei]);
        for given in self.permits.all() {
            let counterparty = match given.permit {
                Permit::Mandate { from, to } if to == self.lei => from,
                Permit::Responsible { counterparty, .. } => counterparty,
                _ => continue,
            };
            if self.permits.may_act_for(self.lei, counterparty, date) {
                principals.insert(counterparty);
            }
        }
        principals
    }

    /// The finding if the sender may not send this report. Its message tells nothing that the sender did not write.
    pub(super) fn fault(self, report: &Record, date: NaiveDate) -> Option<Finding> {
        let Self { lei, permits } = self;
        let parties = Parties::of(report);
        let field = either(report, field::SUBMITTING_ENTITY, margin::SUBMITTING_ENTITY);
        let (id, message) = if parties.submitter != Some(lei) {
            let named = parties.submitter.map_or("no LEI".into(), |named| named.to_string());
            (NOT_ONBOARDED, format!("{} is {named}, but the file was sent by {lei}", field.title()))
        } else if !permits.holds(Permit::Onboarded { submitter: lei }, date) {
            (NOT_ONBOARDED, format!("{} is {lei}, which is not onboarded here on {date}", field.title()))
        } else if parties.counterparty_1.is_some_and(|counterparty| permits.may_act_for(lei, counterparty, date)) {
            return None;
        } else {
            let counterparty = parties.counterparty_1.map_or("with no LEI".into(), |named| named.to_string());
            let from = format!("from counterparty 1 {counterparty} or from an entity on record as responsible for it");
            (NOT_MANDATED, format!("{} is {lei}, which on {date} has no mandate {from}", field.title()))
        };
        Some(Finding::new(id, field, report, message))
    }
}
