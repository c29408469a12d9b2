//! The register's daily results: by run and side, with an index by the parties that may see them.

use std::{io, ops::Bound};

use super::{
    Register, RunRecord,
    database::Batch,
    decode, encode,
    rows::{all_under, failed, get, value},
};
use crate::{
    derivative::{Derivative, Id, Key, Parties},
    reconcile::StoredResult,
    values::{Lei, RunNumber, Uti},
};

/// A key of the index is the run, three LEIs, one of these, and the side.
const UNCLEAN: u8 = 0;
const CLEAN: u8 = 1;
const GROUP_BYTES: usize = 8 + 3 * 20;

pub(super) fn parties_key(Parties { submitter, counterparty_1, responsible }: Parties) -> Vec<u8> {
    [submitter, counterparty_1, responsible]
        .iter()
        .flat_map(|party| party.as_ref().map_or(&[0; 20][..], Lei::as_bytes))
        .copied()
        .collect()
}

pub(super) fn group_key(run: RunNumber, parties: Parties) -> Vec<u8> {
    [&run.to_be_bytes()[..], &parties_key(parties)].concat()
}

pub(super) fn parties_of(key: &[u8]) -> Parties {
    let lei = |place: usize| str::from_utf8(key.get(20 * place..20 + 20 * place)?).ok()?.parse().ok();
    Parties { submitter: lei(0), counterparty_1: lei(1), responsible: lei(2) }
}

impl Register {
    pub(super) fn put_result(&self, batch: &mut Batch, run: RunNumber, outcome: &StoredResult) -> io::Result<()> {
        let side = outcome.key().ok_or_else(|| io::Error::other("a result has no key"))?.side_bytes();
        let mark = if outcome.result.is_clean() { CLEAN } else { UNCLEAN };
        batch.insert(&self.by_parties, [&group_key(run, outcome.result.parties())[..], &[mark], &side].concat(), []);
        batch.insert(&self.results, [&run.to_be_bytes()[..], &side].concat(), encode(outcome)?);
        self.add_to_sums(batch, run, outcome, &side)
    }

    /// A derivative's result in a run, under whatever key it had then.
    pub fn result_for(&self, run: &RunRecord, derivative: &Derivative) -> io::Result<Option<StoredResult>> {
        self.result(run.number, &derivative.key_on(run.day.previous()))
    }

    /// A run's results for each side with this UTI.
    pub fn results_of(&self, run: RunNumber, uti: &Uti) -> impl Iterator<Item = io::Result<StoredResult>> + use<> {
        self.results.prefix([&run.to_be_bytes()[..], &Id::prefix(uti).0].concat()).map(value)
    }

    pub fn result(&self, run: RunNumber, key: &Key) -> io::Result<Option<StoredResult>> {
        get(&self.results, &[&run.to_be_bytes()[..], &key.side_bytes()].concat())
    }

    /// A run's results, by UTI.
    pub fn results(&self, run: RunNumber) -> impl Iterator<Item = io::Result<StoredResult>> + use<> {
        all_under(&self.results, &run.to_be_bytes()).map(|row| decode(&row?.1))
    }

    pub fn have_same_results(&self, first_run: RunNumber, second_run: RunNumber) -> io::Result<bool> {
        let mut second = all_under(&self.results, &second_run.to_be_bytes());
        for row in all_under(&self.results, &first_run.to_be_bytes()) {
            if second.next().transpose()?.map(|(_, result)| result) != Some(row?.1) {
                return Ok(false);
            }
        }
        Ok(second.next().is_none())
    }

    pub fn results_by_submitter(&self, run: RunNumber) -> impl Iterator<Item = io::Result<(Lei, StoredResult)>> {
        let indexed = all_under(&self.by_parties, &run.to_be_bytes()).map(move |row| {
            let (key, _) = row?;
            parties_of(&key[8..]).submitter.map(|submitter| Ok((submitter, self.indexed(&key)?))).transpose()
        });
        indexed.filter_map(Result::transpose)
    }

    /// Some parties' results with something to mend, each with its place in the run. `after` is such a place, or empty.
    pub fn unclean(
        &self,
        run: RunNumber,
        parties: Parties,
        after: &[u8],
    ) -> impl Iterator<Item = io::Result<(Vec<u8>, StoredResult)>> {
        let [first, end] = [UNCLEAN, CLEAN].map(|mark| [group_key(run, parties), vec![mark]].concat());
        let start = first.max([&run.to_be_bytes(), after].concat());
        let rows = (start < end).then(|| self.by_parties.range((Bound::Excluded(start), Bound::Excluded(end))));
        rows.into_iter().flatten().map(|row| {
            let key = row.key().map_err(failed)?;
            Ok((key.get(8..).unwrap_or_default().into(), self.indexed(&key)?))
        })
    }

    fn indexed(&self, key: &[u8]) -> io::Result<StoredResult> {
        let (run, side) = key.get(..8).zip(key.get(GROUP_BYTES + 1..)).unwrap_or_default();
        self.side_result(run, side)
    }

    pub(super) fn side_result(&self, run: &[u8], side: &[u8]) -> io::Result<StoredResult> {
        get(&self.results, &[run, side].concat())?
            .ok_or_else(|| io::Error::other("the register has lost a result: run `intertr rebuild`"))
    }
}
