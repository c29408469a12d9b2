//! A result for every side in scope (Article 3(3)(e)). A peer that could not be reached turns nothing unpaired, and
//! if it is heard later that day, all the results are given again.

use std::{collections::BTreeSet, io};

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::{
    Exchange, ExchangeStep, Run, RunOutput, RunStage, WorkingSet,
    unmatched::{self, NearMissSearch},
    working_set::{self, Pairing, RunSide},
};
use crate::{
    derivative::Key,
    federation::{MemberName, RunSummary},
    reconcile::{Compared, StoredResult},
    values::time::Timestamp,
};

/// How long results that are out of date wait for other late peers whose exchanges are under way.
const PATIENCE_FOR_OTHERS: TimeDelta = TimeDelta::minutes(10);

/// Results while they are given.
pub(super) struct Conclusion {
    /// First our own lookups that found no pair are put with the peers', for near misses.
    chunks_sifted: u32,
    seeker: NearMissSearch,
    after: Vec<u8>,
    /// As they were when it began: exchanges go on meanwhile.
    heard: BTreeSet<MemberName>,
    unheard: BTreeSet<MemberName>,
    summary: RunSummary,
}

/// The results that were last given.
#[derive(Serialize, Deserialize)]
pub(super) struct Concluded {
    heard: BTreeSet<MemberName>,
    summary: RunSummary,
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
            self.state.stage = RunStage::Concluding(None);
        }
    }

    /// Whether the results that were last given hold all that is known.
    pub fn is_up_to_date(&self) -> bool {
        let lacks_something = |Concluded { heard, summary, .. }: &Concluded| {
            let mut late =
                self.state.exchanges.values().filter(|exchange| exchange.is_heard() && !heard.contains(&exchange.peer));
            late.any(|exchange| exchange.matching.pairs + summary.stale > 0)
        };
        !matches!(self.state.stage, RunStage::Concluding(_))
            && self.state.concluded.as_ref().is_some_and(|concluded| !lacks_something(concluded))
    }

    pub(super) fn is_time_to_conclude(&mut self, now: Timestamp) -> bool {
        let is_outdated = !self.is_up_to_date();
        let mut exchanges = self.state.exchanges.values();
        match &mut self.state.concluded {
            None => now >= self.state.cut_off || exchanges.all(Exchange::is_finished),
            Some(Concluded { revise_by, .. }) => {
                is_outdated
                    && (now >= *revise_by.get_or_insert(self.core.day.midnight().min(now + PATIENCE_FOR_OTHERS))
                        || !exchanges
                            .any(|exchange| matches!(exchange.step, ExchangeStep::Lookups | ExchangeStep::Details)))
            }
        }
    }

    pub(super) fn conclude(
        &mut self,
        working_set: &dyn WorkingSet,
        conclusion: Option<Box<Conclusion>>,
    ) -> io::Result<RunStage> {
        let mut conclusion = conclusion.unwrap_or_else(|| self.begin_conclusion().into());
        if let Some(keys) = working_set::read::<Vec<Key>>(working_set, &working_set::keys_at(conclusion.chunks_sifted))?
        {
            for key in keys {
                if !working_set.has(&working_set::pairing_at(&key))? {
                    self.core.rows.extend(unmatched::rows(&key));
                }
            }
            conclusion.chunks_sifted += 1;
            return Ok(RunStage::Concluding(Some(conclusion)));
        }
        let sides = working_set::sides(working_set, &conclusion.after, self.core.terms.batch_sizes.slice)?;
        let Some(after) = sides.last().map(|last| working_set::side_at(&last.key)) else {
            let Conclusion { heard, summary, .. } = *conclusion;
            self.core.outputs.push_back(RunOutput::Concluded(summary));
            self.state.concluded = Some(Concluded { heard, summary, revise_by: None });
            return Ok(RunStage::Exchanging);
        };
        let mut outcomes = Vec::with_capacity(sides.len());
        for RunSide { key, outcome, .. } in sides {
            let mut outcome = if outcome.result.paired {
                outcome
            } else {
                conclusion.outcome(&self.core.terms.name, working_set, &key, outcome)?
            };
            if !outcome.result.is_clean() {
                outcome.follow(working_set.last_result(&key)?.as_ref(), self.core.day.date());
            }
            if !outcome.result.paired {
                outcome.result.near_miss = conclusion.seeker.seek(working_set, &key)?;
            }
            outcome.count_in(&mut conclusion.summary);
            outcomes.push(outcome);
        }
        self.core.outputs.push_back(RunOutput::Results(outcomes));
        conclusion.after = after;
        Ok(RunStage::Concluding(Some(conclusion)))
    }

    fn begin_conclusion(&mut self) -> Conclusion {
        if self.state.concluded.is_none() {
            self.state.exchanges.values_mut().for_each(|exchange| exchange.stop_waiting(&mut self.core));
        }
        let exchanges = &self.state.exchanges;
        let (heard, unheard) = exchanges.keys().cloned().partition(|peer| exchanges[peer].is_heard());
        Conclusion {
            chunks_sifted: 0,
            seeker: NearMissSearch::default(),
            after: working_set::SIDES.into(),
            heard,
            unheard,
            summary: RunSummary::default(),
        }
    }
}

impl Conclusion {
    fn outcome(
        &self,
        us: &MemberName,
        working_set: &dyn WorkingSet,
        key: &Key,
        mut alone: StoredResult,
    ) -> io::Result<StoredResult> {
        let pairings: Vec<Pairing> = working_set::read(working_set, &working_set::pairing_at(key))?.unwrap_or_default();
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
        let is_unheard = |last: &StoredResult| {
            self.unheard.iter().any(|peer| last.result.repository.as_deref() == Some(peer.as_str()))
        };
        alone.result.stale = true;
        let Some(StoredResult { result: last, criteria, .. }) = working_set.last_result(key)?.filter(is_unheard) else {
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
