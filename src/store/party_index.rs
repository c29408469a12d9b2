//! An index of the register's derivatives by the parties that they name.

use std::{io, iter::Peekable, ops::Bound, sync::LazyLock};

use fjall::{Keyspace, Readable, Snapshot};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    damage::damaged_view,
    database::{Batch, Database},
    encoding::{decode, encode},
    prepared_rows::{PreparedRow, PreparedRows, RowKind},
    rows::{failed, get},
};
use crate::{
    derivative::{
        Derivative, Id,
        field::{COUNTERPARTY_2, OTHER_PAYMENT_PAYER, OTHER_PAYMENT_RECEIVER},
    },
    iso20022::Slot,
};

/// The key of the row that holds the [`IndexState`]. It is shorter than any other. An index that loses its keyspace
/// loses this row with it, and is filled again.
const STATE: &[u8] = b"state";
const ROWS_CLEARED_IN_SLICE: usize = 10_000;

/// By its number, whether a slot holds an LEI or a client code.
static NAMES_A_PARTY: LazyLock<Vec<bool>> = LazyLock::new(|| {
    let may_be_client_code = [COUNTERPARTY_2, OTHER_PAYMENT_PAYER, OTHER_PAYMENT_RECEIVER];
    let names_a_party =
        |slot: Slot| slot.name() == "LEI" || may_be_client_code.iter().any(|it| it.slots().contains(&slot));
    (0..=u16::MAX).map_while(Slot::from_number).map(names_a_party).collect()
});

/// The hash of an LEI or a client code. Two may share one, so a reader checks each derivative that it finds.
type PartyHash = [u8; 8];

/// The identities of the derivatives that name each party, whether they are live or retired.
///
/// A key is a [`PartyHash`] and an identity. A report that names no new party, such as a valuation, writes no row.
#[derive(Clone)]
pub(super) struct PartyIndex {
    rows: Keyspace,
}

/// How far the index has been made. It changes in the same batch as the rows, so a crash loses at most the last slices.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum IndexState {
    /// Rows of another version are being removed, and are gone up to this key. Reports add no rows.
    Clearing {
        after: Option<Vec<u8>>,
    },
    /// The derivatives up to this one have all their rows. Later ones may have some.
    Filling {
        after: Option<Id>,
    },
    Whole,
}

impl PartyIndex {
    pub fn open(database: &Database) -> io::Result<Self> {
        let index = Self { rows: database.keyspace("by_party")? };
        if database.is_new() {
            let mut batch = database.batch();
            index.set_state(&mut batch, &IndexState::Whole)?;
            database.commit(batch, None)?;
        }
        Ok(index)
    }

    pub fn state(&self) -> io::Result<IndexState> {
        Ok(get(&self.rows, STATE)?.unwrap_or(IndexState::Clearing { after: None }))
    }

    pub fn set_state(&self, batch: &mut Batch, state: &IndexState) -> io::Result<()> {
        batch.insert(&self.rows, STATE, encode(state)?);
        Ok(())
    }

    pub fn is_whole_in(&self, snapshot: &Snapshot) -> io::Result<bool> {
        match snapshot.get(&self.rows, STATE).map_err(failed)? {
            Some(bytes) => Ok(decode::<IndexState>(&bytes)? == IndexState::Whole),
            None => Ok(false),
        }
    }

    /// Removes some of the rows after a key, and returns the state that follows.
    pub fn clear_slice(&self, batch: &mut Batch, after: Option<Vec<u8>>) -> io::Result<IndexState> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let mut last = None;
        for row in self.rows.range((start, Bound::Unbounded)).take(ROWS_CLEARED_IN_SLICE) {
            let key = row.key().map_err(failed)?;
            if key != STATE {
                batch.remove(&self.rows, key.clone());
            }
            last = Some(key);
        }
        Ok(match last {
            Some(key) => IndexState::Clearing { after: Some(key.to_vec()) },
            None => IndexState::Filling { after: None },
        })
    }

    /// Adds the rows of a derivative that the register holds already.
    pub fn add(&self, batch: &mut Batch, id: &Id, derivative: &Derivative) {
        for hash in hashes_of(Some(derivative)) {
            batch.insert(&self.rows, row_key(&hash, id), []);
        }
    }

    /// Makes the changes that [`prepare`] has worked out.
    pub fn change(&self, batch: &mut Batch, rows: &[PreparedRow<'_>]) -> io::Result<()> {
        if rows.is_empty() || matches!(self.state()?, IndexState::Clearing { .. }) {
            return Ok(());
        }
        for row in rows {
            if row.kind == RowKind::PartyAdded {
                batch.insert(&self.rows, row.key, []);
            } else {
                batch.remove(&self.rows, row.key);
            }
        }
        Ok(())
    }

    /// The identities of the derivatives that may name one of the parties: in order, and each once.
    pub fn candidates(
        &self,
        snapshot: &Snapshot,
        parties: &[String],
        after: Option<&Id>,
    ) -> impl Iterator<Item = io::Result<Id>> + use<> {
        let mut lists = Vec::new();
        for party in parties {
            let hash = hash_of(party);
            let from = after.map_or(Bound::Included(hash.to_vec()), |id| Bound::Excluded(row_key(&hash, id)));
            let next_hash = u64::from_be_bytes(hash).checked_add(1);
            let until = next_hash.map_or(Bound::Unbounded, |next| Bound::Excluded(next.to_be_bytes().to_vec()));
            lists.push(snapshot.range(&self.rows, (from, until)).map(id_in_row).peekable());
        }
        std::iter::from_fn(move || take_least(&mut lists).transpose())
    }
}

/// Works out how the index changes when the derivative at `id` goes from `old` to `new`.
pub(super) fn prepare(rows: &mut PreparedRows, id: &Id, old: Option<&Derivative>, new: Option<&Derivative>) {
    let (old, new) = (hashes_of(old), hashes_of(new));
    for hash in old.iter().filter(|hash| new.binary_search(hash).is_err()) {
        rows.add(RowKind::PartyRemoved, &[hash, &id.0], &[]);
    }
    for hash in new.iter().filter(|hash| old.binary_search(hash).is_err()) {
        rows.add(RowKind::PartyAdded, &[hash, &id.0], &[]);
    }
}

/// Whether a derivative has one of these LEIs or client codes, or had it before an LEI update.
pub(super) fn names_any(derivative: &Derivative, parties: &[String]) -> bool {
    parties_named(derivative).iter().any(|named| parties.iter().any(|party| party == named))
}

/// Every LEI and client code in the reports that a derivative holds, and those that LEI updates have replaced.
fn parties_named(derivative: &Derivative) -> Vec<&str> {
    let mut named = vec![derivative.key().counterparty_1.as_str(), derivative.key().counterparty_2.as_str()];
    let names_a_party = &*NAMES_A_PARTY;
    for record in derivative.records() {
        for (slot, text) in record.whole().values() {
            if names_a_party[usize::from(slot.number())] {
                named.push(text);
            }
        }
    }
    for rename in derivative.renames() {
        named.extend(rename.replacements.iter().map(|replacement| replacement.old.as_str()));
    }
    named
}

/// In order, and each once.
fn hashes_of(derivative: Option<&Derivative>) -> Vec<PartyHash> {
    let Some(derivative) = derivative else { return Vec::new() };
    let mut hashes: Vec<_> = parties_named(derivative).into_iter().map(hash_of).collect();
    hashes.sort_unstable();
    hashes.dedup();
    hashes
}

fn hash_of(party: &str) -> PartyHash {
    xxh3_64(party.as_bytes()).to_be_bytes()
}

fn row_key(hash: &PartyHash, id: &Id) -> Vec<u8> {
    [&hash[..], &id.0].concat()
}

fn id_in_row(row: fjall::Guard) -> io::Result<Id> {
    let key = row.key().map_err(failed)?;
    let id = key.get(size_of::<PartyHash>()..).ok_or_else(|| damaged_view("a key is too short"))?;
    Ok(Id(id.to_vec()))
}

/// Takes the least identity from every sorted list that begins with it.
fn take_least(lists: &mut [Peekable<impl Iterator<Item = io::Result<Id>>>]) -> io::Result<Option<Id>> {
    let mut least: Option<Id> = None;
    for list in lists.iter_mut() {
        match list.peek() {
            Some(Err(_)) => return list.next().transpose(),
            Some(Ok(id)) if least.as_ref().is_none_or(|least| id < least) => least = Some(id.clone()),
            _ => {}
        }
    }
    for list in lists {
        list.next_if(|id| id.as_ref().ok() == least.as_ref());
    }
    Ok(least)
}
