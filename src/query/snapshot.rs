//! A node's store as a reader sees it, on any thread.

use std::{
    collections::BTreeSet,
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use chrono::NaiveDate;

use crate::{
    access::Access,
    config::Config,
    federation::MemberName,
    reference::{Dataset, Reference},
    store::{Books, ControlState, Register, RunRecord, Store},
    values::{EntryNumber, Lei, time::Timestamp},
};

/// Read-only handles on a node's databases, with its permits, config and time as they were at one moment.
///
/// `control` and `last_run` never change. `register` and `books` go on to show later commits.
#[derive(Clone)]
pub struct Snapshot {
    name: MemberName,
    sender: String,
    last_entry: EntryNumber,
    register: Register,
    books: Books,
    control: Arc<ControlState>,
    last_run: Option<RunRecord>,
    reference: Reference,
    config: Arc<Config>,
    scratch_folder: PathBuf,
    now: Timestamp,
    /// Set to end a long read.
    is_cancelled: Arc<AtomicBool>,
}

impl Snapshot {
    pub fn new(
        name: &MemberName,
        store: &Store,
        config: &Arc<Config>,
        reference: &Reference,
        now: Timestamp,
    ) -> io::Result<Self> {
        Ok(Self {
            last_run: store.books().last_concluded_run()?,
            last_entry: EntryNumber(store.entries()),
            name: name.clone(),
            sender: name.as_str().replace([' ', '_', '.'], "-"),
            register: store.register().clone(),
            books: store.books().clone(),
            control: Arc::clone(store.control()),
            reference: reference.clone(),
            config: Arc::clone(config),
            scratch_folder: store.scratch_folder(),
            now,
            is_cancelled: Arc::default(),
        })
    }

    pub fn name(&self) -> &MemberName {
        &self.name
    }

    /// The node's name, as it begins the name of each file for a client.
    pub fn sender(&self) -> &str {
        &self.sender
    }

    /// The last entry of the log at that moment.
    pub fn last_entry(&self) -> EntryNumber {
        self.last_entry
    }

    pub fn register(&self) -> &Register {
        &self.register
    }

    pub fn books(&self) -> &Books {
        &self.books
    }

    pub fn control(&self) -> &Arc<ControlState> {
        &self.control
    }

    /// The last run that concluded.
    pub fn last_run(&self) -> Option<&RunRecord> {
        self.last_run.as_ref()
    }

    pub fn reference(&self) -> &Reference {
        &self.reference
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub fn scratch_folder(&self) -> &Path {
        &self.scratch_folder
    }

    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// The same view of the store, read at another time.
    pub fn at(self, now: Timestamp) -> Self {
        Self { now, ..self }
    }

    /// The same snapshot, whose long reads end once `is_cancelled` is set.
    pub fn cancelled_by(self, is_cancelled: &Arc<AtomicBool>) -> Self {
        Self { is_cancelled: Arc::clone(is_cancelled), ..self }
    }

    /// Takes in the reference data that has been imported into `node_folder` since the snapshot was made.
    pub fn refresh_reference(&mut self, node_folder: &Path) -> io::Result<()> {
        self.reference.refresh(node_folder)
    }

    /// Fails once the read has been cancelled. A long one calls it for each row.
    pub fn check_not_cancelled(&self) -> io::Result<()> {
        if self.is_cancelled.load(Ordering::Relaxed) { Err(io::Error::other("the node is stopping")) } else { Ok(()) }
    }

    /// The most records that one file for a client holds.
    pub fn records_in_file(&self) -> usize {
        self.config.end_of_day.records_in_file.count()
    }

    /// The rules on who may see the data of `day`.
    pub fn access(&self, day: NaiveDate) -> Access<'_> {
        Access { permits: self.control.permits(), reference: &self.reference, day, today: self.now.date_naive() }
    }

    /// The authorities that see nothing, because their mandate goes by country and no counterparty's is known.
    pub fn authorities_without_gleif(&self) -> BTreeSet<Lei> {
        if self.reference.has(Dataset::Gleif) {
            return BTreeSet::new();
        }
        self.control.permits().authorities_by_country(self.now.date_naive())
    }

    /// The reference data that the node had before a restore, and that nobody has imported again.
    pub fn reference_lost_in_restore(&self) -> Vec<Dataset> {
        if self.control.restores().unreviewed().is_none() {
            return Vec::new();
        }
        self.control.imported().keys().copied().filter(|dataset| !self.reference.has(*dataset)).collect()
    }

    /// Whether the outboxes still lack files from before a restore. Without the reference data those would come out wrong,
    /// so they wait for it.
    pub fn owes_files_again(&self) -> bool {
        let is_unfinished = self.control.restores().last().is_some_and(|last| last.is_refilling());
        is_unfinished && self.reference_lost_in_restore().is_empty()
    }
}
