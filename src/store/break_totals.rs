//! A run's results added up for each set of parties, so that a page of the console reads a few rows and not a million.

use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use chrono::NaiveDate;
use fjall::Keyspace;
use serde::{Deserialize, Serialize};

use super::{
    database::{Batch, Database},
    encoding::{decode, encode},
    parties_key::{parties_key, parties_of},
    result_pages::{ResultId, run_key},
    results::Results,
    rows::{failed, flatten, get, value},
};
use crate::{
    derivative::Parties,
    federation::RunSummary,
    reconcile::{BreakKind, BreakTotal, BreakTotals, StoredResult},
    values::{EntryNumber, RunNumber, compact},
};

/// What a key begins with, unless it is a run's number alone, whose value is the run's day.
const SUMMARIES: &[u8] = b"t";
const TOTALS_BY_KIND: &[u8] = b"c";
const SIDES_BY_KIND: &[u8] = b"m";

/// The totals of each run's results, and an index of its results by kind of break.
#[derive(Clone)]
pub(super) struct ResultTotals {
    rows: Keyspace,
    results: Results,
    /// Of the run that is under way.
    running: Arc<Mutex<RunTotals>>,
}

/// One result in the index by kind of break. A row there has those of one entry of the log, in the order of their sides.
#[derive(Serialize, Deserialize)]
struct DatedBreak {
    id: ResultId,
    #[serde(with = "compact::date")]
    since: NaiveDate,
}

/// The totals of one run, as far as its results have come in.
#[derive(Default)]
struct RunTotals {
    run: RunNumber,
    day: NaiveDate,
    count: u64,
    groups: BTreeMap<Parties, GroupTotals>,
}

/// The totals of one set of parties in a run.
#[derive(Default)]
struct GroupTotals {
    summary: RunSummary,
    /// By counterparty 2 and kind of break.
    by_kind: BTreeMap<(String, BreakKind), BreakTotal>,
}

impl RunTotals {
    fn new(run: RunNumber, day: NaiveDate) -> Self {
        Self { run, day, count: 0, groups: BTreeMap::new() }
    }

    fn add(&mut self, outcome: &StoredResult) {
        let group = self.groups.entry(outcome.result.parties()).or_default();
        outcome.count_in(&mut group.summary);
        for (kind, total) in outcome.break_totals(self.day) {
            let key = (outcome.result.counterparty_2.clone(), kind);
            group.by_kind.entry(key).and_modify(|sum| sum.add(&total)).or_insert(total);
        }
        self.count += 1;
    }
}

impl ResultTotals {
    pub fn open(database: &Database, results: Results) -> io::Result<Self> {
        Ok(Self { rows: database.keyspace("break_totals")?, results, running: Arc::default() })
    }

    fn running(&self) -> MutexGuard<'_, RunTotals> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn begin_run(&self, batch: &mut Batch, run: RunNumber, day: NaiveDate) -> io::Result<()> {
        *self.running() = RunTotals::new(run, day);
        batch.insert(&self.rows, run.to_be_bytes(), encode(&day)?);
        Ok(())
    }

    /// Counts the results in one entry of the log, and indexes their breaks.
    pub fn add<'a>(
        &self,
        batch: &mut Batch,
        run: RunNumber,
        entry: EntryNumber,
        outcomes: impl Iterator<Item = (&'a StoredResult, ResultId)>,
    ) -> io::Result<()> {
        let mut running = self.running();
        let mut by_kind = BTreeMap::<_, Vec<DatedBreak>>::new();
        for (outcome, id) in outcomes {
            for &(kind, since) in &outcome.problems {
                let prefix = sides_prefix(run, outcome.result.parties(), &outcome.result.counterparty_2, kind);
                by_kind.entry(prefix).or_default().push(DatedBreak { id, since });
            }
            if running.run == run {
                running.add(outcome);
            }
        }
        for (prefix, breaks) in by_kind {
            batch.insert(&self.rows, [&prefix[..], &entry.to_be_bytes()].concat(), encode(&breaks)?);
        }
        Ok(())
    }

    pub fn conclude_run(&self, batch: &mut Batch, run: RunNumber, in_scope: u64) -> io::Result<()> {
        let mut totals = std::mem::take(&mut *self.running());
        // After a restart during the run, the totals in memory lack its earlier results.
        if totals.run != run || totals.count != in_scope {
            totals = self.add_up_stored(run)?;
        }
        let mut summaries = Vec::new();
        for (parties, group) in &totals.groups {
            summaries.push((parties_key(*parties), &group.summary));
            if !group.by_kind.is_empty() {
                batch.insert(&self.rows, totals_key(run, *parties), encode(&Vec::from_iter(&group.by_kind))?);
            }
        }
        batch.insert(&self.rows, summaries_key(run), encode(&summaries)?);
        Ok(())
    }

    fn add_up_stored(&self, run: RunNumber) -> io::Result<RunTotals> {
        let day = get(&self.rows, &run.to_be_bytes())?;
        let mut totals = RunTotals::new(run, day.ok_or_else(|| io::Error::other(format!("run {run} never began")))?);
        for outcome in self.results.of_run(run) {
            totals.add(&outcome?);
        }
        Ok(totals)
    }

    pub fn summaries(&self, run: RunNumber) -> io::Result<Vec<(Parties, RunSummary)>> {
        let Some(row) = self.rows.get(summaries_key(run)).map_err(failed)? else { return Ok(Vec::new()) };
        let summaries: Vec<(&[u8], RunSummary)> = decode(&row)?;
        summaries.into_iter().map(|(key, summary)| Ok((parties_of(key)?, summary))).collect()
    }

    /// Parties with no break have no row.
    pub fn by_kind(&self, run: RunNumber, parties: Parties) -> io::Result<BreakTotals> {
        Ok(get(&self.rows, &totals_key(run, parties))?.unwrap_or_default())
    }

    pub fn results_of_kind(
        &self,
        (run, parties): (RunNumber, Parties),
        (counterparty_2, kind): (&str, BreakKind),
        since: NaiveDate,
        skipped: usize,
    ) -> impl Iterator<Item = io::Result<StoredResult>> {
        let rows = self.rows.prefix(sides_prefix(run, parties, counterparty_2, kind));
        let mut breaks = flatten(rows.map(value::<Vec<DatedBreak>>));
        let mut left_to_skip = skipped;
        std::iter::from_fn(move || {
            for found in breaks.by_ref() {
                match found {
                    Err(error) => return Some(Err(error)),
                    Ok(found) if found.since < since => {}
                    Ok(_) if left_to_skip > 0 => left_to_skip -= 1,
                    Ok(found) => return Some(self.results.listed(found.id)),
                }
            }
            None
        })
    }
}

fn summaries_key(run: RunNumber) -> Vec<u8> {
    [SUMMARIES, &run.to_be_bytes()].concat()
}

fn totals_key(run: RunNumber, parties: Parties) -> Vec<u8> {
    [TOTALS_BY_KIND, &run_key(run, &parties_key(parties))].concat()
}

fn sides_prefix(run: RunNumber, parties: Parties, counterparty_2: &str, kind: BreakKind) -> Vec<u8> {
    [SIDES_BY_KIND, &run_key(run, &parties_key(parties)), format!("{counterparty_2}\0{kind}\0").as_bytes()].concat()
}
