//! A result for every side in scope (Article 3(3)(e)). A peer that could not be reached turns nothing unpaired.

use std::io;

use super::{
    Desk, Output, Run, SLICE, Stage,
    desk::{self, Pairing, Side},
};
use crate::reconcile::{Compared, Outcome};

impl Run {
    pub(super) fn conclude(&mut self, desk: &mut dyn Desk, after: &[u8]) -> io::Result<Stage> {
        let sides = desk::sides(desk, after, SLICE)?;
        let Some(after) = sides.last().map(|last| desk::side_at(&last.key)) else {
            self.seat.outputs.push_back(Output::Concluded(self.summary));
            return Ok(Stage::Over);
        };
        let outcomes = sides.into_iter().map(|side| self.outcome(desk, side)).collect::<io::Result<Vec<_>>>()?;
        for Outcome { result, .. } in &outcomes {
            self.summary.in_scope += 1;
            self.summary.paired += u64::from(result.paired);
            self.summary.reconciled += u64::from(result.reconciled);
            self.summary.stale += u64::from(result.stale);
        }
        self.seat.outputs.push_back(Output::Results(outcomes));
        Ok(Stage::Concluding { after })
    }

    fn outcome(&self, desk: &dyn Desk, Side { key, mut alone, .. }: Side) -> io::Result<Outcome> {
        if let Some(Pairing { repository, compared }) = desk::read(desk, &desk::pairing_at(&key))? {
            alone.result.two_sided = repository == self.seat.name;
            alone.result.repository = Some(repository.to_string());
            return Ok(alone.paired(compared));
        }
        let unheard = || self.exchanges.values().filter(|exchange| exchange.tally().is_none());
        if unheard().next().is_none() || key.mirror().is_none() {
            return Ok(alone);
        }
        let Some(Outcome { result: last, criteria, .. }) = desk.last_result(&key)?.filter(|last| last.result.paired)
        else {
            alone.result.stale = true;
            return Ok(alone);
        };
        // If the repository that held the other side was heard, it holds it no longer.
        if !unheard().any(|exchange| last.repository.as_deref() == Some(exchange.peer.as_str())) {
            return Ok(alone);
        }
        (alone.result.stale, alone.result.repository) = (true, last.repository);
        Ok(alone.paired(Compared {
            reconciled: last.reconciled,
            valuation: last.valuation,
            breaks: last.breaks,
            criteria,
        }))
    }
}
