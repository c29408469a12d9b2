//! The few facts that decisions consult all the time, and that are therefore held in memory.

use std::{collections::BTreeMap, sync::Arc};

use chrono::{NaiveDate, TimeDelta};

use super::{
    fact::{ConfigFiles, Fact, LogEntry},
    restore::Restores,
};
use crate::{
    access::{Accounts, Permits, Validity},
    lei_update::{LeiUpdates, UpdateStep},
    reconcile::{Cases, Closure},
    reference::Dataset,
    values::{Digest, EntryNumber, Lei, WorkingDay, time::Timestamp},
};

/// The logged facts that are held in memory: accounts, permits, LEI updates, cases and restores.
#[derive(Debug, Clone, Default)]
pub struct ControlState {
    accounts: Accounts,
    permits: Permits,
    test_clock: Option<TimeDelta>,
    updates: LeiUpdates,
    cases: Cases,
    restores: Restores,
    config_files: Option<Arc<ConfigFiles>>,
    imported: BTreeMap<Dataset, Digest>,
    clock_accepted_at: Option<Timestamp>,
    /// For a counterparty, in order: when it was flagged, and from which day its derivatives are dead, if they are.
    dead: BTreeMap<Lei, Vec<(Timestamp, Option<NaiveDate>)>>,
}

impl ControlState {
    pub(super) fn takes(fact: &Fact) -> bool {
        match fact {
            Fact::LeiUpdate(step) => !matches!(**step, UpdateStep::Refused { .. }),
            Fact::Permitted { .. }
            | Fact::Withdrawn { .. }
            | Fact::FlaggedDead { .. }
            | Fact::Account { .. }
            | Fact::ClockSet { .. }
            | Fact::ClockAccepted {}
            | Fact::Discrepancy(_)
            | Fact::CaseClosed { .. }
            | Fact::Imported { .. }
            | Fact::Configured(_)
            | Fact::Restored(_)
            | Fact::RestoreReviewed {}
            | Fact::SentAgain { .. } => true,
            _ => false,
        }
    }

    pub(super) fn apply(&mut self, number: EntryNumber, LogEntry { at, by, fact, .. }: &LogEntry) {
        match *fact {
            Fact::Permitted { permit, term } => self.permits.give(permit, term),
            Fact::Withdrawn { permit, from } => self.permits.withdraw(permit, from, number),
            Fact::FlaggedDead { counterparty, from } => self.dead.entry(counterparty).or_default().push((*at, from)),
            Fact::LeiUpdate(ref step) => self.updates.apply(number, *at, step),
            Fact::Discrepancy(ref found) => self.cases.add(number, *at, found),
            Fact::CaseClosed { case, ref reason } => {
                self.cases.close(case, Closure { at: *at, by: by.clone(), reason: reason.clone() })
            }
            Fact::Account { number: account_number, ref account } => {
                for lost in self.accounts.put(account_number, account.clone()) {
                    self.permits.withdraw(lost, at.date_naive(), number);
                }
                // An authority reads earlier days too.
                let always = Validity { from: NaiveDate::default(), until: None };
                account.permits().into_iter().for_each(|permit| self.permits.give(permit, always));
            }
            Fact::ClockSet { ahead_ms } if number == EntryNumber(1) || self.test_clock.is_some() => {
                self.test_clock = TimeDelta::try_milliseconds(ahead_ms);
            }
            Fact::ClockAccepted {} => self.clock_accepted_at = Some(*at),
            Fact::Imported { ref reference } => self.imported.extend(reference),
            Fact::Configured(ref files) => self.config_files = Some(Arc::new(files.clone())),
            Fact::Restored(restore) => self.restores.add(number, *at, restore),
            Fact::RestoreReviewed {} => self.restores.mark_reviewed(),
            Fact::SentAgain { down_to, .. } => self.restores.mark_sent_again(down_to),
            _ => {}
        }
    }

    pub fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    pub fn permits(&self) -> &Permits {
        &self.permits
    }

    /// How far a test node's clock is ahead of the system's.
    pub fn test_clock(&self) -> Option<TimeDelta> {
        self.test_clock
    }

    pub fn updates(&self) -> &LeiUpdates {
        &self.updates
    }

    pub fn cases(&self) -> &Cases {
        &self.cases
    }

    pub fn restores(&self) -> &Restores {
        &self.restores
    }

    /// As they were when the node last read them.
    pub fn config_files(&self) -> Option<&Arc<ConfigFiles>> {
        self.config_files.as_ref()
    }

    /// The reference data that has been imported.
    pub fn imported(&self) -> &BTreeMap<Dataset, Digest> {
        &self.imported
    }

    /// When an operator last said that the system's clock was right.
    pub fn clock_accepted_at(&self) -> Option<Timestamp> {
        self.clock_accepted_at
    }

    /// Whether a counterparty's derivatives are dead in a day's closing state, as far as was known before a moment.
    pub fn is_dead(&self, counterparty_1: Lei, day: WorkingDay, known_before: Timestamp) -> bool {
        let Some(flags) = self.dead.get(&counterparty_1) else { return false };
        match flags.iter().rfind(|(flagged_at, _)| *flagged_at < known_before) {
            Some((_, Some(dead_from))) => *dead_from < day.next().date(),
            _ => false,
        }
    }
}
