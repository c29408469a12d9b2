//! The register, in fjall: derivatives, margins, reports and daily results. Each entry of the log is one atomic batch.

use std::{
    io,
    ops::Bound,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
};

use either::Either;
use fjall::{Guard, Keyspace, KvPair, Readable, Slice, Snapshot};

use super::{
    InstrumentStore, LogPosition, RowSink,
    break_totals::RunTotals,
    damage::{CheckDepth, damaged_view},
    database::{Batch, Database, DatabaseSnapshot},
    decode, encode,
    fact::{Fact, LogEntry},
    party_index::{IndexState, PartyIndex, names_any},
    report_history::{HistoryBatch, ReportHistory},
    rows::{failed, get, in_pages, value},
};
use crate::{
    derivative::{Derivative, Id, Margin, MarginedDerivative, Rename},
    values::{Digest, EntryNumber, RunNumber, Uti},
    verify::{self, PendingChanges, RegisterChange},
};

/// One slice of filling the index by party reads at most so many derivatives, and ends once it has read so many bytes.
const DERIVATIVES_IN_SLICE: usize = 1_000;
const BYTES_IN_SLICE: usize = 4 << 20;

/// Clones share the database, and other threads may read through them.
#[derive(Clone)]
pub struct Register {
    /// Derivatives that a run must look at, by identity.
    live: Keyspace,
    /// Those that ended too long ago. They are never removed, and cost a run nothing.
    retired: Keyspace,
    margins: Keyspace,
    /// The derivatives of each portfolio, by both identities.
    members: Keyspace,
    /// The LEI update that took a derivative or a portfolio away from an identity.
    pub(super) renamed: Keyspace,
    report_history: ReportHistory,
    /// By run and side.
    pub(super) results: Keyspace,
    /// The same keys: by run, by who may see them, and those with something to mend first.
    pub(super) by_parties: Keyspace,
    pub(super) break_totals: Keyspace,
    pub(super) sums: Arc<Mutex<RunTotals>>,
    pub instruments: InstrumentStore,
    party_index: PartyIndex,
    /// Counts up before and after each batch of an LEI update.
    moves: Arc<AtomicU64>,
    database: Database,
}

/// What one entry of the log changes in the register.
pub(super) struct RegisterChanges {
    batch: Batch,
    moves_derivatives: bool,
}

impl RegisterChanges {
    /// Before compression.
    pub fn bytes(&self) -> u64 {
        self.batch.bytes()
    }
}

impl Register {
    pub(super) fn open(folder: &Path, depth: CheckDepth) -> io::Result<Self> {
        let database = Database::open(folder, depth)?;
        let keyspace = |name| database.keyspace(name);
        Ok(Self {
            live: keyspace("live")?,
            retired: keyspace("retired")?,
            margins: keyspace("margins")?,
            members: keyspace("members")?,
            renamed: keyspace("renamed")?,
            report_history: ReportHistory::open(&database)?,
            results: keyspace("results")?,
            by_parties: keyspace("by_parties")?,
            break_totals: keyspace("clusters")?,
            sums: Arc::default(),
            instruments: InstrumentStore::open(&database, folder.with_file_name("letters"), depth)?,
            party_index: PartyIndex::open(&database)?,
            moves: Arc::default(),
            database,
        })
    }

    pub(super) fn position(&self) -> LogPosition {
        self.database.position()
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.database.sync()
    }

    pub(super) fn snapshot_for_copy(&self) -> DatabaseSnapshot {
        self.database.snapshot_for_copy()
    }

    pub(super) fn check_is_writable(&self) -> io::Result<()> {
        self.database.check_is_writable()
    }

    /// Holds every file of the register to its checksum.
    pub(super) fn check_files(&self) -> io::Result<()> {
        self.database.check_tables(CheckDepth::AllFiles)?;
        self.instruments.check_files(CheckDepth::AllFiles)
    }

    /// Works out what the entry with this number changes. Whatever can go wrong with an entry goes wrong here, which is
    /// before it is logged.
    pub(super) fn prepare(
        &self,
        entry: &LogEntry,
        number: EntryNumber,
        taken: Option<(PendingChanges, HistoryBatch)>,
    ) -> io::Result<RegisterChanges> {
        let mut batch = self.database.batch();
        if let Some((pending_changes, history_batch)) = taken {
            pending_changes.into_changes().try_for_each(|change| self.change(&mut batch, change))?;
            self.report_history.insert(&mut batch, history_batch)?;
        }
        match &entry.fact {
            Fact::Renamed(renamed) => self.rename(&mut batch, number, renamed)?,
            Fact::Instruments(step) => self.instruments.apply(&mut batch, number, step)?,
            Fact::RunBegun { day, .. } => self.begin_sums(&mut batch, RunNumber::begun_at(number), day.date())?,
            Fact::Results { run, outcomes } => {
                outcomes.iter().try_for_each(|outcome| self.put_result(&mut batch, *run, outcome))?
            }
            Fact::RunConcluded { run, summary } => self.end_sums(&mut batch, *run, summary.in_scope)?,
            _ => {}
        }
        batch.check()?;
        Ok(RegisterChanges { batch, moves_derivatives: matches!(entry.fact, Fact::Renamed(_)) })
    }

    /// Not synced: what a crash takes from here is still in the log.
    pub(super) fn commit(&self, prepared: RegisterChanges, position: LogPosition) -> io::Result<()> {
        let count = || self.moves.fetch_add(prepared.moves_derivatives.into(), Ordering::SeqCst);
        count();
        let committed = self.database.commit(prepared.batch, Some(position));
        count();
        committed
    }

    /// Gives up the index by party, which [`Self::fill_party_index`] then makes again.
    pub(super) fn discard_party_index(&self) -> io::Result<()> {
        let mut batch = self.database.batch();
        self.party_index.set_state(&mut batch, &IndexState::Clearing { after: None })?;
        self.database.commit(batch, None)?;
        self.sync()
    }

    /// Does one slice of making the index by party, and says whether more is left. No entry may be between
    /// [`Self::prepare`] and [`Self::commit`] meanwhile.
    pub(super) fn fill_party_index(&self) -> io::Result<bool> {
        let mut batch = self.database.batch();
        let next = match self.party_index.state()? {
            IndexState::Whole => return Ok(false),
            IndexState::Clearing { after } => self.party_index.clear_slice(&mut batch, after)?,
            IndexState::Filling { after } => self.index_slice(&mut batch, after)?,
        };
        self.party_index.set_state(&mut batch, &next)?;
        self.database.commit(batch, None)?;
        Ok(next != IndexState::Whole)
    }

    /// Indexes some of the derivatives after an identity, and returns the state that follows.
    fn index_slice(&self, batch: &mut Batch, after: Option<Id>) -> io::Result<IndexState> {
        let start = after.map_or(Bound::Unbounded, |Id(id)| Bound::Excluded(id.into()));
        let (mut derivatives_read, mut bytes_read) = (0, 0);
        for row in self.rows(start, true) {
            let (id, bytes) = row.map_err(failed)?;
            let id = Id(id.to_vec());
            self.party_index.add(batch, &id, &decode(&bytes)?);
            derivatives_read += 1;
            bytes_read += bytes.len();
            if derivatives_read >= DERIVATIVES_IN_SLICE || bytes_read >= BYTES_IN_SLICE {
                return Ok(IndexState::Filling { after: Some(id) });
            }
        }
        Ok(IndexState::Whole)
    }

    /// Gives `take` every row, with the name of its keyspace. Retired derivatives come among the live, since the log
    /// does not say when one was retired.
    pub(super) fn each_row(&self, take: RowSink<'_>) -> io::Result<()> {
        for row in self.rows(Bound::Unbounded, true) {
            let (key, value) = row.map_err(failed)?;
            take("derivatives", &key, &value);
        }
        for keyspace in self.database.keyspaces()? {
            if keyspace != self.live && keyspace != self.retired {
                for row in keyspace.iter() {
                    let (key, value) = row.into_inner().map_err(failed)?;
                    take(keyspace.name(), &key, &value);
                }
            }
        }
        Ok(())
    }

    /// It differs once an LEI update has moved anything, and is `None` while one does.
    pub fn moves(&self) -> Option<u64> {
        Some(self.moves.load(Ordering::SeqCst)).filter(|count| count % 2 == 0)
    }

    /// Removes a derivative and its own margin.
    pub(super) fn remove(&self, batch: &mut Batch, id: &Id) -> io::Result<()> {
        let old = verify::RegisterReader::derivative(self, id)?;
        self.party_index.update(batch, id, old.as_ref(), None)?;
        for keyspace in [&self.live, &self.retired, &self.margins] {
            batch.remove(keyspace, &id.0[..]);
        }
        Ok(())
    }

    fn put_derivative(&self, batch: &mut Batch, id: Id, derivative: &Derivative) -> io::Result<()> {
        let mut old: Option<Derivative> = get(&self.live, &id.0)?;
        if old.is_none() {
            old = get(&self.retired, &id.0)?;
            if old.is_some() {
                batch.remove(&self.retired, &id.0[..]);
            }
        }
        self.party_index.update(batch, &id, old.as_ref(), Some(derivative))?;
        batch.insert(&self.live, id.0, encode(derivative)?);
        Ok(())
    }

    pub(super) fn change(&self, batch: &mut Batch, change: RegisterChange) -> io::Result<()> {
        match change {
            RegisterChange::Derivative(id, derivative) => self.put_derivative(batch, id, &derivative)?,
            RegisterChange::Margin(Id(id), margin) => batch.insert(&self.margins, id, encode(&margin)?),
            RegisterChange::Member { portfolio, derivative, covered: None } => {
                batch.remove(&self.members, [portfolio.0, derivative.0].concat())
            }
            RegisterChange::Member { portfolio, derivative, covered: Some(covered) } => {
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

    pub fn report_history(&self) -> &ReportHistory {
        &self.report_history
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
        self.database.commit(batch, None)
    }

    /// Every derivative with this UTI, one at a time. A UTI from before April 2024 may be shared by any number.
    pub fn with_uti(&self, uti: &Uti) -> impl Iterator<Item = io::Result<Derivative>> + use<> {
        let Id(prefix) = Id::prefix(uti);
        self.live.prefix(&prefix).chain(self.retired.prefix(&prefix)).map(value)
    }

    /// The derivatives that are not retired, in the order of their identities.
    pub fn live(&self, after: Option<&Id>) -> impl Iterator<Item = io::Result<(Id, Derivative)>> + use<> {
        let start = after.map_or(Bound::Unbounded, |after| Bound::Excluded(after.0.clone()));
        self.live.range((start, Bound::Unbounded)).map(|row| identified(row.into_inner().map_err(failed)))
    }

    /// The live derivatives, and perhaps the retired, in order. Each comes once, even if it is retired or revived meanwhile.
    pub fn all(&self, with_retired: bool) -> impl Iterator<Item = io::Result<(Id, Derivative)>> + use<> {
        let register = self.clone();
        in_pages(vec![0], move |start| register.rows(start, with_retired)).map(identified)
    }

    /// The derivatives that have one of these LEIs or client codes in a report that they hold, or had it before an LEI
    /// update. They come in the order of their identities, and as they were at the call.
    pub fn naming<'a>(
        &self,
        parties: impl Iterator<Item = &'a str>,
        with_retired: bool,
    ) -> impl Iterator<Item = io::Result<(Id, Derivative)>> {
        let parties: Vec<String> = parties.map(String::from).collect();
        let snapshot = self.database.snapshot();
        let candidates = if self.party_index.is_whole_in(&snapshot).unwrap_or(false) {
            let ids = self.party_index.candidates(&snapshot, &parties);
            Either::Left(ids.filter_map(move |id| match id {
                Ok(id) => self.indexed_derivative(&snapshot, id, with_retired).transpose(),
                Err(error) => Some(Err(error)),
            }))
        } else {
            // The search gives the same answer. If the index could not be read, the store's health check will see that.
            Either::Right(self.containing(&parties, with_retired))
        };
        candidates.filter(move |row| match row {
            Ok((_, derivative)) => names_any(derivative, &parties),
            Err(_) => true,
        })
    }

    /// Searches the bytes of every derivative for these texts.
    fn containing(
        &self,
        texts: &[String],
        with_retired: bool,
    ) -> impl Iterator<Item = io::Result<(Id, Derivative)>> + use<> {
        let finders: Vec<_> = texts.iter().map(|text| memchr::memmem::Finder::new(text).into_owned()).collect();
        let rows = self.rows(Bound::Unbounded, with_retired).filter(move |row| match row {
            Ok((_, bytes)) => finders.iter().any(|finder| finder.find(bytes).is_some()),
            Err(_) => true,
        });
        rows.map(|row| identified(row.map_err(failed)))
    }

    /// Reads a derivative that the index lists. `None` if it is retired, and those are not wanted.
    fn indexed_derivative(
        &self,
        snapshot: &Snapshot,
        id: Id,
        with_retired: bool,
    ) -> io::Result<Option<(Id, Derivative)>> {
        let bytes = match snapshot.get(&self.live, &id.0).map_err(failed)? {
            Some(bytes) => bytes,
            None if !with_retired => return Ok(None),
            None => {
                let retired = snapshot.get(&self.retired, &id.0).map_err(failed)?;
                retired.ok_or_else(|| damaged_view("the index by party lists a derivative that the register lacks"))?
            }
        };
        Ok(Some((id, decode(&bytes)?)))
    }

    /// As they are now, whatever is done to them later.
    pub(super) fn rows(
        &self,
        start: Bound<Slice>,
        with_retired: bool,
    ) -> impl Iterator<Item = fjall::Result<KvPair>> + use<> {
        let snapshot = self.database.snapshot();
        let [mut live, mut retired] = [Some(&self.live), with_retired.then_some(&self.retired)].map(|keyspace| {
            let rows = keyspace.map(|keyspace| snapshot.range(keyspace, (start.clone(), Bound::Unbounded)));
            rows.into_iter().flatten().map(Guard::into_inner).peekable()
        });
        std::iter::from_fn(move || match (live.peek(), retired.peek()) {
            (Some(Ok(first)), Some(Ok(second))) if second.0 < first.0 => retired.next(),
            (None, _) | (_, Some(Err(_))) => retired.next(),
            _ => live.next(),
        })
    }
}

impl verify::RegisterReader for Register {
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
        self.report_history.has_accepted(subject, report)
    }

    fn first_identity(&self, prefix: &Id, start: &Id) -> io::Result<Option<Id>> {
        let (_, end) = fjall::util::prefix_to_range(&prefix.0);
        let mut firsts = Vec::new();
        for keyspace in [&self.live, &self.retired] {
            if let Some(row) = keyspace.range((Bound::Included(Slice::from(&start.0[..])), end.clone())).next() {
                firsts.push(Id(row.key().map_err(failed)?.to_vec()));
            }
        }
        Ok(firsts.into_iter().min())
    }

    fn members_after(
        &self,
        portfolio: &Id,
        after: Option<&Id>,
    ) -> impl Iterator<Item = io::Result<(Id, MarginedDerivative)>> {
        let (mut start, end) = fjall::util::prefix_to_range(&portfolio.0);
        if let Some(after) = after {
            start = Bound::Excluded([&portfolio.0[..], &after.0].concat().into());
        }
        self.members.range((start, end)).map(|row| {
            let (key, covered) = row.into_inner().map_err(failed)?;
            Ok((Id(key.get(portfolio.0.len()..).unwrap_or_default().into()), decode(&covered)?))
        })
    }

    fn starting_with(&self, prefix: &Id, limit: usize) -> io::Result<Vec<Derivative>> {
        self.live.prefix(&prefix.0).chain(self.retired.prefix(&prefix.0)).take(limit).map(value).collect()
    }
}

pub(super) fn identified(row: io::Result<KvPair>) -> io::Result<(Id, Derivative)> {
    let (id, derivative) = row?;
    Ok((Id(id.to_vec()), decode(&derivative)?))
}
