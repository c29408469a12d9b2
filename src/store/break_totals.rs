//! A run's results added up for each set of parties, so that a page of the console reads a few rows and not a million.

use std::{collections::BTreeMap, io, sync::PoisonError};

use chrono::NaiveDate;

use super::{
    Register,
    database::Batch,
    decode, encode,
    results::{group_key, parties_key},
    rows::{failed, get},
};
use crate::{
    derivative::Parties,
    federation::RunSummary,
    reconcile::{BreakKind, BreakTotal, BreakTotals, StoredResult},
    values::RunNumber,
};

/// What a key of the keyspace begins with.
const TOTALS: &[u8] = b"t";
const CLUSTERS: &[u8] = b"c";
const MEMBERS: &[u8] = b"m";

/// The results of one run, as far as they have come in.
#[derive(Default)]
pub(super) struct RunTotals {
    run: RunNumber,
    day: NaiveDate,
    count: u64,
    groups: BTreeMap<Parties, (RunSummary, TotalsByKind)>,
}

type TotalsByKind = BTreeMap<(String, BreakKind), BreakTotal>;

impl RunTotals {
    fn add(&mut self, outcome: &StoredResult) {
        let (totals, break_totals) = self.groups.entry(outcome.result.parties()).or_default();
        outcome.count_in(totals);
        for (problem, cluster) in outcome.break_totals(self.day) {
            let key = (outcome.result.counterparty_2.clone(), problem);
            break_totals.entry(key).and_modify(|sum| sum.add(&cluster)).or_insert(cluster);
        }
        self.count += 1;
    }
}

fn members_key(run: RunNumber, parties: Parties, counterparty_2: &str, problem: BreakKind) -> Vec<u8> {
    [MEMBERS, &group_key(run, parties), format!("{counterparty_2}\0{problem}\0").as_bytes()].concat()
}

impl Register {
    pub(super) fn begin_sums(&self, batch: &mut Batch, run: RunNumber, day: NaiveDate) -> io::Result<()> {
        *self.sums.lock().unwrap_or_else(PoisonError::into_inner) = RunTotals { run, day, ..RunTotals::default() };
        encode(&day).map(|day| batch.insert(&self.break_totals, run.to_be_bytes(), day))
    }

    pub(super) fn add_to_sums(
        &self,
        batch: &mut Batch,
        run: RunNumber,
        outcome: &StoredResult,
        side: &[u8],
    ) -> io::Result<()> {
        for (problem, since) in &outcome.problems {
            let key = members_key(run, outcome.result.parties(), &outcome.result.counterparty_2, *problem);
            batch.insert(&self.break_totals, [&key, side].concat(), encode(since)?);
        }
        Some(self.sums.lock().unwrap_or_else(PoisonError::into_inner))
            .filter(|sums| sums.run == run)
            .into_iter()
            .for_each(|mut sums| sums.add(outcome));
        Ok(())
    }

    pub(super) fn end_sums(&self, batch: &mut Batch, run: RunNumber, in_scope: u64) -> io::Result<()> {
        let mut sums = std::mem::take(&mut *self.sums.lock().unwrap_or_else(PoisonError::into_inner));
        // A start came in between, and has read only the rest of the results from the log.
        if (sums.run, sums.count) != (run, in_scope) {
            sums = RunTotals {
                day: get(&self.break_totals, &run.to_be_bytes())?.unwrap_or_default(),
                ..RunTotals::default()
            };
            self.results(run).try_for_each(|outcome| outcome.map(|outcome| sums.add(&outcome)))?;
        }
        let totals = Vec::from_iter(sums.groups.iter().map(|(parties, (totals, _))| (parties_key(*parties), totals)));
        batch.insert(&self.break_totals, [TOTALS, &run.to_be_bytes()].concat(), encode(&totals)?);
        for (parties, (_, break_totals)) in sums.groups.iter().filter(|(_, (_, break_totals))| !break_totals.is_empty())
        {
            batch.insert(
                &self.break_totals,
                [CLUSTERS, &group_key(run, *parties)].concat(),
                encode(&Vec::from_iter(break_totals))?,
            );
        }
        Ok(())
    }

    /// For each set of parties that has a result in a run that has concluded.
    pub fn totals(&self, run: RunNumber) -> io::Result<Vec<(Parties, RunSummary)>> {
        let Some(row) = self.break_totals.get([TOTALS, &run.to_be_bytes()].concat()).map_err(failed)? else {
            return Ok(Vec::new());
        };
        let totals: Vec<(&[u8], RunSummary)> = postcard::from_bytes(&row).map_err(io::Error::other)?;
        Ok(totals.into_iter().map(|(key, totals)| (super::results::parties_of(key), totals)).collect())
    }

    pub fn break_totals(&self, run: RunNumber, parties: Parties) -> io::Result<BreakTotals> {
        Ok(get(&self.break_totals, &[CLUSTERS, &group_key(run, parties)].concat())?.unwrap_or_default())
    }

    /// The results in one cluster whose problem is no older than `since`, by UTI, after skipping so many.
    pub fn results_of_kind(
        &self,
        (run, parties): (RunNumber, Parties),
        (counterparty_2, problem): (&str, BreakKind),
        since: NaiveDate,
        skipped: usize,
    ) -> impl Iterator<Item = io::Result<StoredResult>> {
        let prefix = members_key(run, parties, counterparty_2, problem);
        let rows = self.break_totals.prefix(&prefix).map(|row| row.into_inner().map_err(failed));
        let wanted = rows
            .filter(move |row| !row.as_ref().is_ok_and(|(_, day)| decode(day).is_ok_and(|day: NaiveDate| day < since)));
        wanted.skip(skipped).map(move |row| self.side_result(&run.to_be_bytes(), &row?.0[prefix.len()..]))
    }
}
