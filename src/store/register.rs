//! The register, in fjall: derivatives, margins, reports and daily results. Each entry of the log is one atomic batch.

use std::{
    io,
    ops::Bound,
    path::Path,
    sync::{Arc, Mutex},
};

use fjall::{Database, Guard, Keyspace, KeyspaceCreateOptions, KvPair, OwnedWriteBatch, Readable};

use super::{
    Instruments, Position,
    clusters::Sums,
    decode, encode,
    fact::{Entry, Fact},
    journal::{Journal, Pages},
};
use crate::{
    derivative::{Covered, Derivative, Id, Margin, Rename},
    values::Digest,
    verify::{self, Change, Ledger},
};

const CACHE_BYTES: u64 = 64 << 20;
const MEMTABLE_BYTES: u64 = 32 << 20;
const POSITION: &[u8] = b"position";

/// Clones share the database, and other threads may read through them.
#[derive(Clone)]
pub struct Register {
    /// Derivatives that a run must look at, by identity.
    live: Keyspace,
    /// Those that ended too long ago. They stay for ten years, and cost a run nothing.
    retired: Keyspace,
    margins: Keyspace,
    /// The derivatives of each portfolio, by both identities.
    members: Keyspace,
    /// The LEI update that took a derivative or a portfolio away from an identity.
    pub(super) renamed: Keyspace,
    journal: Journal,
    /// By run and side.
    pub(super) results: Keyspace,
    /// The same keys: by run, by who may see them, and those with something to mend first.
    pub(super) by_parties: Keyspace,
    pub(super) clusters: Keyspace,
    pub(super) sums: Arc<Mutex<Sums>>,
    pub instruments: Instruments,
    meta: Keyspace,
    database: Database,
}

pub(super) fn failed(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

pub(super) fn open_database(folder: &Path) -> io::Result<Database> {
    Database::builder(folder).cache_size(CACHE_BYTES).open().map_err(failed)
}

pub(super) fn open_keyspace(database: &Database, name: &str) -> io::Result<Keyspace> {
    database.keyspace(name, || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES)).map_err(failed)
}

impl Register {
    pub(super) fn open(folder: &Path) -> io::Result<Self> {
        let database = open_database(folder)?;
        let keyspace = |name| open_keyspace(&database, name);
        Ok(Self {
            live: keyspace("live")?,
            retired: keyspace("retired")?,
            margins: keyspace("margins")?,
            members: keyspace("members")?,
            renamed: keyspace("renamed")?,
            journal: Journal::open(&database)?,
            results: keyspace("results")?,
            by_parties: keyspace("by_parties")?,
            clusters: keyspace("clusters")?,
            sums: Arc::default(),
            instruments: Instruments::open(&database, folder.with_file_name("letters"))?,
            meta: keyspace("meta")?,
            database,
        })
    }

    pub(super) fn position(&self) -> io::Result<Position> {
        Ok(get(&self.meta, POSITION)?.unwrap_or_default())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.database.persist(fjall::PersistMode::SyncAll).map_err(failed)
    }

    /// Not synced: what a crash takes from here is still in the log.
    pub(super) fn apply(&self, entry: &Entry, taken: Option<(Ledger, Pages)>, position: Position) -> io::Result<()> {
        let mut batch = self.database.batch();
        if let Some((ledger, pages)) = taken {
            ledger.into_changes().try_for_each(|change| self.change(&mut batch, change))?;
            self.journal.insert(&mut batch, pages)?;
        }
        match &entry.fact {
            Fact::Renamed(renamed) => self.rename(&mut batch, position.entries, renamed)?,
            Fact::Instruments(step) => self.instruments.apply(&mut batch, position.entries, step)?,
            Fact::RunBegun { day, .. } => self.begin_sums(&mut batch, position.entries, day.date())?,
            Fact::Results { run, outcomes } => {
                outcomes.iter().try_for_each(|outcome| self.put_result(&mut batch, *run, outcome))?
            }
            Fact::RunConcluded { run, summary } => self.end_sums(&mut batch, *run, summary.in_scope)?,
            _ => {}
        }
        batch.insert(&self.meta, POSITION, encode(&position)?);
        batch.commit().map_err(failed)
    }

    /// A derivative and its own margin.
    pub(super) fn remove(&self, batch: &mut OwnedWriteBatch, Id(id): &Id) {
        [&self.live, &self.retired, &self.margins].into_iter().for_each(|keyspace| batch.remove(keyspace, &id[..]));
    }

    pub(super) fn change(&self, batch: &mut OwnedWriteBatch, change: Change) -> io::Result<()> {
        match change {
            Change::Derivative(Id(id), derivative) => {
                if self.retired.contains_key(&id).map_err(failed)? {
                    batch.remove(&self.retired, &id[..]);
                }
                batch.insert(&self.live, id, encode(&derivative)?);
            }
            Change::Margin(Id(id), margin) => batch.insert(&self.margins, id, encode(&margin)?),
            Change::Member { portfolio, derivative, covered: None } => {
                batch.remove(&self.members, [portfolio.0, derivative.0].concat())
            }
            Change::Member { portfolio, derivative, covered: Some(covered) } => {
                // After a spin-off, or an update that was undone, the portfolio is in use again under the old LEI.
                let Id(word) = portfolio.with(&covered.counterparty_2);
                if !covered.has_left && self.renamed.contains_key(&word).map_err(failed)? {
                    batch.remove(&self.renamed, word);
                }
                batch.insert(&self.members, [portfolio.0, derivative.0].concat(), encode(&covered)?);
            }
        }
        Ok(())
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// Moves derivatives out of the runs' way. This changes no answer, so the log need not know.
    pub fn retire(&self, ids: &[Id]) -> io::Result<()> {
        let mut batch = self.database.batch();
        for Id(id) in ids {
            if let Some(derivative) = self.live.get(id).map_err(failed)? {
                batch.insert(&self.retired, &id[..], derivative);
                batch.remove(&self.live, &id[..]);
            }
        }
        batch.commit().map_err(failed)
    }

    /// The derivatives that are not retired, in the order of their identities.
    pub fn live(&self, after: Option<&Id>) -> impl Iterator<Item = io::Result<(Id, Derivative)>> + use<> {
        let start = after.map_or(Bound::Unbounded, |after| Bound::Excluded(after.0.clone()));
        self.live.range((start, Bound::Unbounded)).map(|row| identified(row.into_inner()))
    }

    /// The live derivatives, and then perhaps the retired. Each comes once, even if it moves meanwhile.
    pub fn all(&self, with_retired: bool) -> impl Iterator<Item = io::Result<(Id, Derivative)>> + use<> {
        self.rows(with_retired).map(identified)
    }

    pub(super) fn rows(&self, with_retired: bool) -> impl Iterator<Item = fjall::Result<KvPair>> + use<> {
        let snapshot = self.database.snapshot();
        snapshot
            .iter(&self.live)
            .chain(with_retired.then(|| snapshot.iter(&self.retired)).into_iter().flatten())
            .map(Guard::into_inner)
    }
}

impl verify::Register for Register {
    fn derivative(&self, id: &Id) -> io::Result<Option<Derivative>> {
        get(&self.live, &id.0)?.map_or_else(|| get(&self.retired, &id.0), |live| Ok(Some(live)))
    }

    fn margin(&self, id: &Id) -> io::Result<Option<Margin>> {
        get(&self.margins, &id.0)
    }

    fn renamed(&self, id: &Id) -> io::Result<Option<Rename>> {
        get(&self.renamed, &id.0)
    }

    fn has_accepted(&self, subject: &Id, report: Digest) -> io::Result<bool> {
        self.journal.has_accepted(subject, report)
    }

    fn members(&self, portfolio: &Id) -> impl Iterator<Item = io::Result<(Id, Covered)>> {
        self.members.prefix(&portfolio.0).map(|row| {
            let (key, covered) = row.into_inner().map_err(failed)?;
            Ok((Id(key.get(portfolio.0.len()..).unwrap_or_default().into()), decode(&covered)?))
        })
    }

    fn starting_with(&self, prefix: &Id, limit: usize) -> io::Result<Vec<Derivative>> {
        self.live.prefix(&prefix.0).chain(self.retired.prefix(&prefix.0)).take(limit).map(value).collect()
    }
}

pub(super) fn get<T: serde::de::DeserializeOwned>(keyspace: &Keyspace, key: &[u8]) -> io::Result<Option<T>> {
    keyspace.get(key).map_err(failed)?.map(|bytes| decode(&bytes)).transpose()
}

pub(super) fn identified(row: fjall::Result<KvPair>) -> io::Result<(Id, Derivative)> {
    let (id, derivative) = row.map_err(failed)?;
    Ok((Id(id.to_vec()), decode(&derivative)?))
}

pub(super) fn value<T: serde::de::DeserializeOwned>(row: Guard) -> io::Result<T> {
    decode(&row.value().map_err(failed)?)
}
