//! What a party has to mend: its results added up, their causes, and its rejections.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, HashMap},
    io,
};

use chrono::{Days, NaiveDate};

use super::{PartyView, history::fields};
use crate::{
    derivative::{Field, Parties, View},
    federation::RunSummary,
    instruments::InstrumentDetails,
    reconcile::{BreakKind, BreakTotal, BreakTotals, Reconciliation, Rulebook, StoredResult},
    store::{FileReceipt, RuleRejections, RunRecord},
    values::{RunNumber, Uti, WorkingDay},
    verify::Verdict,
};

/// A party's choice among a run's breaks and unpaired sides.
#[derive(Debug, Clone, Default)]
pub struct BreakFilter {
    /// Either counterparty.
    pub counterparty: Option<String>,
    pub problem: Option<BreakKind>,
    pub only_new: bool,
}

/// The totals of a run's breaks that a party may see and a [`BreakFilter`] lets through.
#[derive(Default)]
pub struct BreakGroups {
    run: RunNumber,
    /// If only the problems that are new on the run's day are wanted.
    new_on: Option<NaiveDate>,
    groups: Vec<(Parties, BreakTotals)>,
    /// Those that there are to choose from, whichever the filter has.
    pub problems: BTreeSet<BreakKind>,
}

impl BreakGroups {
    /// One for each counterparty 2 and problem, in no order.
    pub fn causes(&self) -> Vec<(&(String, BreakKind), Cow<'_, BreakTotal>)> {
        let mut sums = HashMap::<_, Cow<'_, BreakTotal>>::new();
        for (key, total_of_kind) in self.groups.iter().flat_map(|(_, break_totals)| break_totals) {
            sums.entry(key).and_modify(|sum| sum.to_mut().add(total_of_kind)).or_insert(Cow::Borrowed(total_of_kind));
        }
        sums.into_iter().collect()
    }
}

/// One counterparty's side of a derivative as the last run compared it, or if that had no result for it, as it is now.
pub struct ComparedSide {
    pub counterparty_1: String,
    pub counterparty_2: String,
    pub fields: BTreeMap<Field, String>,
    pub outcome: Option<(WorkingDay, StoredResult)>,
    pub instrument: Option<InstrumentDetails>,
}

impl PartyView {
    /// The sets of parties in a run that the party may see, in the order of their keys in the register.
    pub(super) fn groups(&self, run: &RunRecord) -> io::Result<Vec<(Parties, RunSummary)>> {
        let mut groups = Vec::new();
        for (parties, totals) in self.snapshot.register().totals(run.number)? {
            groups.extend(self.may_see(parties, run.day.date())?.then_some((parties, totals)));
        }
        groups.sort_by_key(|(parties, _)| (parties.submitter, parties.counterparty_1, parties.responsible));
        Ok(groups)
    }

    /// For each day with a run, of so many days up to `last`.
    pub fn totals(&self, last: WorkingDay, days: u64) -> io::Result<BTreeMap<WorkingDay, RunSummary>> {
        let (first, mut all) = (last.date().checked_sub_days(Days::new(days)), BTreeMap::new());
        for run in self.snapshot.books().runs().rev() {
            let run = run?;
            if Some(run.day.date()) <= first {
                break;
            } else if run.summary.is_some() && run.day <= last && !all.contains_key(&run.day) {
                let sum = all.entry(run.day).or_default();
                self.groups(&run)?.into_iter().for_each(|(_, totals)| *sum += totals);
            }
        }
        Ok(all)
    }

    pub fn break_groups(&self, run: &RunRecord, break_filter: &BreakFilter) -> io::Result<BreakGroups> {
        let mut break_groups = BreakGroups {
            run: run.number,
            new_on: break_filter.only_new.then(|| run.day.date()),
            ..BreakGroups::default()
        };
        for (parties, _) in self.groups(run)? {
            let is_first = break_filter
                .counterparty
                .as_deref()
                .is_none_or(|wanted| parties.counterparty_1.is_some_and(|lei| lei.as_str() == wanted));
            let mut break_totals = self.snapshot.register().break_totals(run.number, parties)?;
            break_totals.retain(|((other, problem), total_of_kind)| {
                let is_offered = (is_first || break_filter.counterparty.as_ref() == Some(other))
                    && (total_of_kind.new > 0 || !break_filter.only_new);
                break_groups.problems.extend(is_offered.then_some(*problem));
                is_offered && break_filter.problem.is_none_or(|wanted| wanted == *problem)
            });
            break_groups.groups.push((parties, break_totals));
        }
        Ok(break_groups)
    }

    /// Gives `take` each problem, after skipping so many, until it returns false. Returns how many there are.
    pub fn each_problem(
        &self,
        BreakGroups { run, new_on, groups, .. }: &BreakGroups,
        mut skipped: u64,
        mut take: impl FnMut(BreakKind, StoredResult) -> io::Result<bool>,
    ) -> io::Result<u64> {
        let (since, mut total, mut is_wanted) = (new_on.unwrap_or(NaiveDate::MIN), 0, true);
        for (parties, break_totals) in groups {
            for ((other, problem), total_of_kind) in break_totals {
                let count = if new_on.is_some() { total_of_kind.new } else { total_of_kind.count };
                if is_wanted && skipped < count {
                    let mut results = self.snapshot.register().results_of_kind(
                        (*run, *parties),
                        (other, *problem),
                        since,
                        skipped as usize,
                    );
                    while is_wanted && let Some(outcome) = results.next() {
                        is_wanted = take(*problem, outcome?)?;
                    }
                }
                (total, skipped) = (total + count, skipped.saturating_sub(count));
            }
        }
        Ok(total)
    }

    pub fn examine(&self, uti: &Uti, rulebook: &Rulebook) -> io::Result<Vec<ComparedSide>> {
        let (register, run, today) = (self.snapshot.register(), self.run(None)?, self.snapshot.now().date_naive());
        let mut all = Vec::new();
        for held in register.with_uti(uti) {
            let held = held?;
            let outcome = run
                .as_ref()
                .map_or(Ok(None), |run| register.result_for(run, &held).map(|found| Some((run.day, found?))))?;
            let (state, parties, day) = match &outcome {
                Some((day, outcome)) => {
                    let whole = register.whole_for(&held, day.previous())?;
                    let state = whole
                        .as_ref()
                        .unwrap_or(&held)
                        .state(rulebook.closing_view(day.previous()), day.previous().date());
                    (state, Some(outcome.result.parties()), day.date())
                }
                None => (held.state(View::LATEST, today), None, today),
            };
            if let Some(state) = state
                && self.may_see(parties.unwrap_or_else(|| Parties::of(&state.record)), day)?
            {
                let (counterparty_1, counterparty_2) =
                    (state.key.counterparty_1.to_string(), state.key.counterparty_2.to_string());
                all.push(ComparedSide {
                    counterparty_1,
                    counterparty_2,
                    fields: fields(&state.record),
                    outcome,
                    instrument: self.instrument(&state.record)?,
                });
            }
        }
        Ok(all)
    }

    /// Results with something to mend, each with its place in the run. `after` is such a place, or empty.
    pub fn breaks(&self, run: &RunRecord, after: &[u8], limit: usize) -> io::Result<Vec<(Vec<u8>, Reconciliation)>> {
        let (register, mut found) = (self.snapshot.register(), Vec::new());
        for (parties, _) in self.groups(run)? {
            if found.len() < limit {
                for row in register.unclean(run.number, parties, after).take(limit - found.len()) {
                    found.push(row.map(|(place, outcome)| (place, outcome.result))?);
                }
            }
        }
        Ok(found)
    }

    /// By rule.
    pub fn rejections(&self, since: WorkingDay) -> io::Result<BTreeMap<String, RuleRejections>> {
        self.snapshot.register().report_history().rejections(since, |parties, day| self.may_see(parties, day.date()))
    }

    /// The first of one of the party's own files.
    pub fn rejected(&self, receipt: &FileReceipt, limit: usize) -> io::Result<Vec<Verdict>> {
        let rows = self.snapshot.register().report_history().rejected_of_file(receipt.number, receipt.received_at);
        rows.take(limit).filter_map(|row| row.map(|row| row.verdict).transpose()).collect()
    }
}
