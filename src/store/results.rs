//! The register's daily results: by run and side, with an index by the parties that may see them.

use std::{io, ops::Bound};

use fjall::Keyspace;

use super::{
    damage::damaged_view,
    database::{Batch, Database},
    encoding::{decode, encode},
    parties_key::{PARTIES_BYTES, parties_key, parties_of},
    rows::{all_under, failed, get, value},
};
use crate::{
    derivative::{Id, Key, Parties},
    reconcile::StoredResult,
    values::{Lei, RunNumber, Uti},
};

/// In a key of the index: whether the result has something to mend.
const UNCLEAN: u8 = 0;
const CLEAN: u8 = 1;

/// The results of every reconciliation run, one for each side of a derivative.
#[derive(Clone)]
pub(super) struct Results {
    /// By run and side.
    rows: Keyspace,
    /// A key is the run, the parties, [`UNCLEAN`] or [`CLEAN`], and the side.
    by_parties: Keyspace,
}

/// A key that begins with the number of a run.
pub(super) fn run_key(run: RunNumber, rest: &[u8]) -> Vec<u8> {
    [&run.to_be_bytes()[..], rest].concat()
}

/// What stands for a result's side in keys.
pub(super) fn side_of(outcome: &StoredResult) -> io::Result<Vec<u8>> {
    Ok(outcome.key().ok_or_else(|| io::Error::other("a result has no key"))?.side_bytes())
}

impl Results {
    pub fn open(database: &Database) -> io::Result<Self> {
        Ok(Self { rows: database.keyspace("results")?, by_parties: database.keyspace("by_parties")? })
    }

    pub fn insert(&self, batch: &mut Batch, run: RunNumber, outcome: &StoredResult, side: &[u8]) -> io::Result<()> {
        let mark = if outcome.result.is_clean() { CLEAN } else { UNCLEAN };
        let group = run_key(run, &parties_key(outcome.result.parties()));
        batch.insert(&self.by_parties, [&group[..], &[mark], side].concat(), []);
        batch.insert(&self.rows, run_key(run, side), encode(outcome)?);
        Ok(())
    }

    pub fn get(&self, run: RunNumber, key: &Key) -> io::Result<Option<StoredResult>> {
        get(&self.rows, &run_key(run, &key.side_bytes()))
    }

    /// Reads a result that an index lists, and that must therefore exist.
    pub fn listed(&self, run: RunNumber, side: &[u8]) -> io::Result<StoredResult> {
        get(&self.rows, &run_key(run, side))?.ok_or_else(|| damaged_view("the register has lost a result"))
    }

    pub fn with_uti(&self, run: RunNumber, uti: &Uti) -> impl Iterator<Item = io::Result<StoredResult>> + use<> {
        self.rows.prefix(run_key(run, &Id::prefix(uti).0)).map(value)
    }

    pub fn of_run(&self, run: RunNumber) -> impl Iterator<Item = io::Result<StoredResult>> + use<> {
        all_under(&self.rows, &run.to_be_bytes()).map(|row| decode(&row?.1))
    }

    pub fn are_same(&self, first_run: RunNumber, second_run: RunNumber) -> io::Result<bool> {
        let mut second_rows = all_under(&self.rows, &second_run.to_be_bytes());
        for row in all_under(&self.rows, &first_run.to_be_bytes()) {
            let (_, first) = row?;
            let Some((_, second)) = second_rows.next().transpose()? else { return Ok(false) };
            if first != second {
                return Ok(false);
            }
        }
        Ok(second_rows.next().is_none())
    }

    pub fn by_submitter(&self, run: RunNumber) -> impl Iterator<Item = io::Result<(Lei, StoredResult)>> {
        let results = all_under(&self.by_parties, &run.to_be_bytes()).map(move |row| {
            let (key, _) = row?;
            let IndexKey { place, side } = IndexKey::of(&key)?;
            match parties_of(place)?.submitter {
                Some(submitter) => Ok(Some((submitter, self.listed(run, side)?))),
                None => Ok(None),
            }
        });
        results.filter_map(Result::transpose)
    }

    pub fn unclean(
        &self,
        run: RunNumber,
        parties: Parties,
        after: &[u8],
    ) -> impl Iterator<Item = io::Result<(Vec<u8>, StoredResult)>> {
        let group = run_key(run, &parties_key(parties));
        let start = [&group[..], &[UNCLEAN]].concat().max(run_key(run, after));
        let end = [&group[..], &[CLEAN]].concat();
        let rows = (start < end).then(|| self.by_parties.range((Bound::Excluded(start), Bound::Excluded(end))));
        rows.into_iter().flatten().map(move |row| {
            let key = row.key().map_err(failed)?;
            let IndexKey { place, side } = IndexKey::of(&key)?;
            Ok((place.into(), self.listed(run, side)?))
        })
    }
}

/// The parts of a key of the index by parties.
struct IndexKey<'a> {
    /// All that follows the run.
    place: &'a [u8],
    side: &'a [u8],
}

impl<'a> IndexKey<'a> {
    fn of(key: &'a [u8]) -> io::Result<Self> {
        let too_short = || damaged_view("a key of the results' index is too short");
        let place = key.get(size_of::<u64>()..).ok_or_else(too_short)?;
        Ok(Self { place, side: place.get(PARTIES_BYTES + 1..).ok_or_else(too_short)? })
    }
}
