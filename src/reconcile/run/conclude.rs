//! A result for every side in scope (Article 3(3)(e)). A peer that could not be reached turns nothing unpaired, and
//! if it is heard later that day, all the results are given again.

use std::{collections::BTreeSet, io};

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::{
    Desk, Exchange, Output, Run, Stage, Step,
    desk::{self, Pairing, Side},
};
use crate::{
    federation::{Name, Summary},
    reconcile::{Compared, Outcome},
    values::time::Timestamp,
};

/// How long results that are out of date wait for other late peers whose exchanges are under way.
const PATIENCE_FOR_OTHERS: TimeDelta = TimeDelta::minutes(10);

/// Results while they are given.
pub(super) struct Conclusion {
    after: Vec<u8>,
    /// As they were when it began: exchanges go on meanwhile.
    heard: BTreeSet<Name>,
    unheard: BTreeSet<Name>,
    summary: Summary,
}

/// The results that were last given.
#[derive(Serialize, Deserialize)]
pub(super) struct Concluded {
    heard: BTreeSet<Name>,
    summary: Summary,
    pub revise_by: Option<Timestamp>,
}

impl Exchange {
    /// Every pair that we share is compared.
    fn is_heard(&self) -> bool {
        self.comparing.our_tally.is_some()
    }
}

impl Run {
    pub fn has_concluded(&self) -> bool {
        self.state.concluded.is_some()
    }

    /// For when updated results were begun, and a crash took that from the desk.
    pub fn conclude_again(&mut self) {
        if self.has_concluded() {
            self.state.stage = Stage::Concluding(None);
        }
    }

    /// Whether the results that were last given hold all that is known.
    pub fn is_up_to_date(&self) -> bool {
        let lacks_something = |Concluded { heard, summary, .. }: &Concluded| {
            let mut late =
                self.state.exchanges.values().filter(|exchange| exchange.is_heard() && !heard.contains(&exchange.peer));
            late.any(|exchange| exchange.matching.pairs + summary.stale > 0)
        };
        !matches!(self.state.stage, Stage::Concluding(_))
            && self.state.concluded.as_ref().is_some_and(|concluded| !lacks_something(concluded))
    }

    pub(super) fn is_time_to_conclude(&mut self, now: Timestamp) -> bool {
        let is_outdated = !self.is_up_to_date();
        let mut exchanges = self.state.exchanges.values();
        match &mut self.state.concluded {
            None => now >= self.state.cut_off || exchanges.all(Exchange::is_settled),
            Some(Concluded { revise_by, .. }) => {
                is_outdated
                    && (now >= *revise_by.get_or_insert(self.seat.day.midnight().min(now + PATIENCE_FOR_OTHERS))
                        || !exchanges.any(|exchange| matches!(exchange.step, Step::Lookups | Step::Details)))
            }
        }
    }

    pub(super) fn conclude(&mut self, desk: &dyn Desk, conclusion: Option<Conclusion>) -> io::Result<Stage> {
        let mut conclusion = conclusion.unwrap_or_else(|| self.begin_conclusion());
        let sides = desk::sides(desk, &conclusion.after, self.seat.terms.portions.slice)?;
        let Some(after) = sides.last().map(|last| desk::side_at(&last.key)) else {
            let Conclusion { heard, summary, .. } = conclusion;
            self.seat.outputs.push_back(Output::Concluded(summary));
            self.state.concluded = Some(Concluded { heard, summary, revise_by: None });
            return Ok(Stage::Exchanging);
        };
        let outcomes = sides
            .into_iter()
            .map(|side| conclusion.outcome(&self.seat.terms.name, desk, side))
            .collect::<io::Result<Vec<_>>>()?;
        let summary = &mut conclusion.summary;
        for Outcome { result, .. } in &outcomes {
            summary.in_scope += 1;
            summary.paired += u64::from(result.paired);
            summary.unpaired += u64::from(!result.paired);
            summary.reconciled += u64::from(result.reconciled);
            summary.stale += u64::from(result.stale);
            summary.local_pairs += u64::from(result.two_sided && result.counterparty_1 < result.counterparty_2);
        }
        self.seat.outputs.push_back(Output::Results(outcomes));
        Ok(Stage::Concluding(Some(Conclusion { after, ..conclusion })))
    }

    fn begin_conclusion(&mut self) -> Conclusion {
        if self.state.concluded.is_none() {
            self.state.exchanges.values_mut().for_each(|exchange| exchange.stop_waiting(&mut self.seat));
        }
        let exchanges = &self.state.exchanges;
        let (heard, unheard) = exchanges.keys().cloned().partition(|peer| exchanges[peer].is_heard());
        Conclusion { after: desk::SIDES.into(), heard, unheard, summary: Summary::default() }
    }
}

impl Conclusion {
    fn outcome(&self, us: &Name, desk: &dyn Desk, Side { key, mut alone, .. }: Side) -> io::Result<Outcome> {
        let pairings: Vec<Pairing> = desk::read(desk, &desk::pairing_at(&key))?.unwrap_or_default();
        let whole = pairings
            .into_iter()
            .filter(|pairing| pairing.repository == *us || self.heard.contains(&pairing.repository));
        // If two repositories hold the other side, the first by name gives the result, whichever answered first.
        if let Some(Pairing { repository, compared }) = whole.min_by(|a, b| a.repository.cmp(&b.repository)) {
            alone.result.two_sided = repository == *us;
            alone.result.repository = Some(repository.to_string());
            return Ok(alone.paired(compared));
        }
        if self.unheard.is_empty() || key.mirror().is_none() {
            return Ok(alone);
        }
        // If the repository that held the other side was heard, that side is gone, or has moved to one that was not.
        let is_unheard =
            |last: &Outcome| self.unheard.iter().any(|peer| last.result.repository.as_deref() == Some(peer.as_str()));
        alone.result.stale = true;
        let Some(Outcome { result: last, criteria, .. }) = desk.last_result(&key)?.filter(is_unheard) else {
            return Ok(alone);
        };
        alone.result.repository = last.repository;
        Ok(alone.paired(Compared {
            reconciled: last.reconciled,
            valuation: last.valuation,
            breaks: last.breaks,
            criteria,
        }))
    }
}
