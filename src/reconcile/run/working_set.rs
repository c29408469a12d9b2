//! Where a run keeps its papers. No day fits in memory, so all that grows with the derivatives goes through here.

use std::io;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    derivative::{Derivative, Id, Key},
    federation::MemberName,
    iso20022::Record,
    reconcile::{Compared, StoredResult},
    values::WorkingDay,
};

pub type Row = (Vec<u8>, Vec<u8>);

/// The register, to read, and a sorted scratch space that is empty when the run begins and outlasts a restart.
pub trait WorkingSet {
    /// The next derivatives that may be in scope, in the order of their identities.
    fn derivatives(&self, after: Option<&Id>, limit: usize) -> io::Result<Vec<(Id, Derivative)>>;
    /// Whether it was flagged as dead before the day of the run began.
    fn is_dead(&self, key: &Key, run_day: WorkingDay) -> bool;
    /// This side's result in the last run that concluded.
    fn last_result(&self, key: &Key) -> io::Result<Option<StoredResult>>;
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;
    fn has(&self, key: &[u8]) -> io::Result<bool>;
    /// The first rows with keys above `after` and below `before`.
    fn scan(&self, after: &[u8], before: &[u8], limit: usize) -> io::Result<Vec<Row>>;
}

/// One of our sides that is in scope.
#[derive(Serialize, Deserialize)]
pub(super) struct RunSide {
    pub key: Key,
    /// Its result unless a pairing is found. If this is paired already, the other side is here and there is no record.
    pub outcome: StoredResult,
    /// Only what a peer may see. We compare the same, so that both compare the same.
    pub record: Record,
}

/// The comparison of one of our sides with the other side at `repository`. A side has a list of these.
#[derive(Serialize, Deserialize)]
pub(super) struct Pairing {
    pub repository: MemberName,
    pub compared: Compared,
}

pub(super) const STATE: &[u8] = b"a";
/// Rows that begin so are written once, and nearly in order.
pub const SIDES: &[u8] = b"s";
const AFTER_SIDES: &[u8] = b"t";

pub(super) fn side_at(key: &Key) -> Vec<u8> {
    [SIDES, &key.side_bytes()].concat()
}

pub(super) fn pairing_at(key: &Key) -> Vec<u8> {
    [b"p", &key.side_bytes()[..]].concat()
}

/// A chunk of lookups, ours or a peer's.
pub(super) fn chunk_at(author: &MemberName, chunk: u32) -> Vec<u8> {
    [b"c", author.as_str().as_bytes(), &[0], &chunk.to_be_bytes()].concat()
}

/// Where our side of the pair with this number is, among the pairs that we share with a peer.
pub(super) fn shared_at(peer: &MemberName, number: u64) -> Vec<u8> {
    [b"m", peer.as_str().as_bytes(), &[0], &number.to_be_bytes()].concat()
}

/// The keys of one of our own chunks.
pub(super) fn keys_at(chunk: u32) -> Vec<u8> {
    [b"k", &chunk.to_be_bytes()[..]].concat()
}

/// It is there if the firm has a side that we look up.
pub(super) fn firm_at(lei: &str) -> Vec<u8> {
    [b"f", lei.as_bytes()].concat()
}

/// The lines of our results with a peer, for the page that begins with this pair.
pub(super) fn lines_at(peer: &MemberName, first: u64) -> Vec<u8> {
    [b"l", peer.as_str().as_bytes(), &[0], &first.to_be_bytes()].concat()
}

pub(super) fn damaged() -> io::Error {
    io::Error::other("the run's scratch space is damaged")
}

pub(super) fn row(key: Vec<u8>, value: &impl Serialize) -> io::Result<Row> {
    Ok((key, postcard::to_stdvec(value).map_err(io::Error::other)?))
}

pub(super) fn read<T: DeserializeOwned>(working_set: &dyn WorkingSet, key: &[u8]) -> io::Result<Option<T>> {
    working_set.get(key)?.map(|bytes| postcard::from_bytes(&bytes).map_err(io::Error::other)).transpose()
}

/// The next sides, with the two of a local pair next to each other.
pub(super) fn sides(working_set: &dyn WorkingSet, after: &[u8], limit: usize) -> io::Result<Vec<RunSide>> {
    let rows = working_set.scan(after, AFTER_SIDES, limit)?;
    rows.iter().map(|(_, bytes)| postcard::from_bytes(bytes).map_err(io::Error::other)).collect()
}

/// Our sides of so many of the pairs that we share with a peer.
pub(super) fn shared_sides(
    working_set: &dyn WorkingSet,
    peer: &MemberName,
    first: u64,
    count: usize,
) -> impl Iterator<Item = io::Result<RunSide>> {
    (0..count as u64).map(move |ahead| {
        let side = working_set.get(&shared_at(peer, first + ahead))?.map(|at| read(working_set, &at)).transpose()?;
        side.flatten().ok_or_else(damaged)
    })
}
