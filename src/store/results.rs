//! The register's daily results. One is stored only if it differs from the side's result in the run before. Each run
//! lists its own in full, by side and by the parties that may see them, so reading a run never reads another.

use std::{collections::BTreeMap, io, ops::Bound};

use either::Either;
use fjall::{Keyspace, Slice};

use super::{
    damage::damaged_view,
    database::{Batch, Database},
    encoding::{decode, encode},
    parties_key::{parties_key, parties_of},
    result_pages::{Page, ResultId, ResultPages},
    rows::{all_under, failed, flatten, value},
};
use crate::{
    derivative::{Id, Key, Parties},
    reconcile::StoredResult,
    values::{EntryNumber, Lei, RunNumber, Uti},
};

/// In a key of the index: whether the results have something to mend.
const UNCLEAN: u8 = 0;
const CLEAN: u8 = 1;

/// The results of every reconciliation run, one for each side of a derivative.
#[derive(Clone)]
pub(super) struct Results {
    /// By [`ResultId`]. A row never changes, and any number of runs may list it.
    rows: Keyspace,
    pages: ResultPages,
    /// A key is the run, the parties, [`UNCLEAN`] or [`CLEAN`], and an entry of the log. The value is the ids of such
    /// results in that entry, in the order of their sides.
    by_parties: Keyspace,
}

impl Results {
    pub fn open(database: &Database) -> io::Result<Self> {
        Ok(Self {
            rows: database.keyspace("results")?,
            by_parties: database.keyspace("by_parties")?,
            pages: ResultPages::open(database)?,
        })
    }

    /// Adds the results in one entry of the log to a run, and returns their ids. All earlier entries with results must
    /// be committed.
    pub fn insert(
        &self,
        batch: &mut Batch,
        run: RunNumber,
        entry: EntryNumber,
        outcomes: &[StoredResult],
    ) -> io::Result<Vec<ResultId>> {
        let mut run_before = RunCursor { pages: &self.pages, run: self.pages.run_before(run)?, page: None };
        let mut by_side = Vec::with_capacity(outcomes.len());
        let mut by_parties = BTreeMap::<_, Vec<ResultId>>::new();
        for (place, outcome) in (0..).zip(outcomes) {
            let (side, row) = (side_of(outcome)?, encode(outcome)?);
            let id = match self.find_equal(run_before.page_for(&side)?, &side, &row)? {
                Some(unchanged) => unchanged,
                None => {
                    let id = ResultId::new(entry, place);
                    batch.insert(&self.rows, id.key(), row);
                    id
                }
            };
            let mark = if outcome.result.is_clean() { CLEAN } else { UNCLEAN };
            by_parties.entry((outcome.result.parties(), mark)).or_default().push(id);
            by_side.push((side, id));
        }
        self.pages.append(batch, run, entry, &by_side)?;
        for ((parties, mark), ids) in by_parties {
            batch.insert(&self.by_parties, index_key(run, &group_of(parties, mark), entry), encode(&ids)?);
        }
        Ok(by_side.into_iter().map(|(_, id)| id).collect())
    }

    /// The side's result in a page, if it has just these bytes.
    fn find_equal(&self, page: Option<&Page>, side: &[u8], row: &[u8]) -> io::Result<Option<ResultId>> {
        for id in page.into_iter().flat_map(|page| page.candidates_for_side(side)) {
            if *self.row(id)? == *row {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    pub fn get(&self, run: RunNumber, key: &Key) -> io::Result<Option<StoredResult>> {
        let side = key.side_bytes();
        let Some(page) = self.pages.page_for(run, &side)? else { return Ok(None) };
        for id in page.candidates_for_side(&side) {
            let outcome = self.listed(id)?;
            if outcome.key().as_ref() == Some(key) {
                return Ok(Some(outcome));
            }
        }
        Ok(None)
    }

    /// Reads a result that a run lists, and that must therefore exist.
    pub fn listed(&self, id: ResultId) -> io::Result<StoredResult> {
        decode(&self.row(id)?)
    }

    fn row(&self, id: ResultId) -> io::Result<Slice> {
        self.rows.get(id.key()).map_err(failed)?.ok_or_else(|| damaged_view("the register has lost a result"))
    }

    pub fn with_uti(&self, run: RunNumber, uti: &Uti) -> impl Iterator<Item = io::Result<StoredResult>> + use<> {
        let (results, uti) = (self.clone(), uti.clone());
        let candidates = self.pages.candidates_for_uti(run, Id::prefix(&uti).0).map(move |id| results.listed(id?));
        candidates.filter(move |outcome| !outcome.as_ref().is_ok_and(|outcome| outcome.result.uti != uti.as_str()))
    }

    pub fn of_run(&self, run: RunNumber) -> impl Iterator<Item = io::Result<StoredResult>> + use<> {
        let results = self.clone();
        self.pages.ids(run).map(move |id| results.listed(id?))
    }

    pub fn are_same(&self, first_run: RunNumber, second_run: RunNumber) -> io::Result<bool> {
        let mut second_ids = self.pages.ids(second_run);
        for first in self.pages.ids(first_run) {
            let first = first?;
            let Some(second) = second_ids.next().transpose()? else { return Ok(false) };
            // A result that has changed and changed back is stored twice.
            if first != second && self.row(first)? != self.row(second)? {
                return Ok(false);
            }
        }
        Ok(second_ids.next().transpose()?.is_none())
    }

    pub fn by_submitter(&self, run: RunNumber) -> impl Iterator<Item = io::Result<(Lei, StoredResult)>> {
        let ids = all_under(&self.by_parties, &run.to_be_bytes()).map(|row| {
            let (key, ids) = row?;
            let Some(submitter) = parties_of(key.get(size_of::<u64>()..).unwrap_or_default())?.submitter else {
                return Ok(Vec::new());
            };
            Ok(decode::<Vec<ResultId>>(&ids)?.into_iter().map(|id| (submitter, id)).collect())
        });
        flatten(ids).map(|listed| {
            let (submitter, id) = listed?;
            Ok((submitter, self.listed(id)?))
        })
    }

    /// Each comes with its place in the run, which is its parties, [`UNCLEAN`] and its side. Only those whose places
    /// are after `after` come.
    pub fn unclean(
        &self,
        run: RunNumber,
        parties: Parties,
        after: &[u8],
    ) -> impl Iterator<Item = io::Result<(Vec<u8>, StoredResult)>> {
        let group = group_of(parties, UNCLEAN);
        let first_entry = match self.first_entry_after(run, &group, after) {
            Ok(Some(entry)) => entry,
            Ok(None) => return Either::Left(None.into_iter()),
            Err(error) => return Either::Left(Some(Err(error)).into_iter()),
        };
        let [start, end] = [first_entry, EntryNumber::MAX].map(|entry| Bound::Included(index_key(run, &group, entry)));
        let ids = flatten(self.by_parties.range((start, end)).map(value::<Vec<ResultId>>));
        let placed = ids.map(move |id| {
            let outcome = self.listed(id?)?;
            Ok(([&group[..], &side_of(&outcome)?].concat(), outcome))
        });
        Either::Right(placed.skip_while(move |placed| placed.as_ref().is_ok_and(|(place, _)| place[..] <= *after)))
    }

    /// The first entry of the log that can have one of a group's results after a place. `None` if none can.
    fn first_entry_after(&self, run: RunNumber, group: &[u8], after: &[u8]) -> io::Result<Option<EntryNumber>> {
        match after.strip_prefix(group) {
            Some(side) => Ok(self.pages.page_for(run, side)?.map(|page| page.entry())),
            None => Ok((after < group).then_some(EntryNumber::MIN)),
        }
    }
}

/// Finds a run's pages for sides that ascend, and reads each page once.
struct RunCursor<'a> {
    pages: &'a ResultPages,
    /// `None` if there is no such run, or it has no further page.
    run: Option<RunNumber>,
    page: Option<Page>,
}

impl RunCursor<'_> {
    fn page_for(&mut self, side: &[u8]) -> io::Result<Option<&Page>> {
        if let Some(run) = self.run
            && self.page.as_ref().is_none_or(|page| page.last_side() < side)
        {
            self.page = self.pages.page_for(run, side)?;
            if self.page.is_none() {
                self.run = None;
            }
        }
        Ok(self.page.as_ref())
    }
}

/// The bytes by which a run's results are ordered.
fn side_of(outcome: &StoredResult) -> io::Result<Vec<u8>> {
    Ok(outcome.key().ok_or_else(|| io::Error::other("a result has no key"))?.side_bytes())
}

fn group_of(parties: Parties, mark: u8) -> Vec<u8> {
    [&parties_key(parties)[..], &[mark]].concat()
}

fn index_key(run: RunNumber, group: &[u8], entry: EntryNumber) -> Vec<u8> {
    [&run.to_be_bytes()[..], group, &entry.to_be_bytes()].concat()
}
