//! A node's store as a reader sees it, on any thread.

use std::{
    collections::BTreeSet,
    io,
    path::PathBuf,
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
    pub name: MemberName,
    /// The node's name, as it begins the name of each file for a client.
    pub sender: String,
    /// The last entry of the log at that moment.
    pub last_entry: EntryNumber,
    pub register: Register,
    pub books: Books,
    pub control: Arc<ControlState>,
    /// The last run that concluded.
    pub last_run: Option<RunRecord>,
    pub reference: Reference,
    pub config: Arc<Config>,
    pub scratch_folder: PathBuf,
    pub now: Timestamp,
    /// Set to end a long read.
    pub is_cancelled: Arc<AtomicBool>,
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
        Access { permits: &self.control.permits, reference: &self.reference, day, today: self.now.date_naive() }
    }

    /// The authorities that see nothing, because their mandate goes by country and no counterparty's is known.
    pub fn authorities_without_gleif(&self) -> BTreeSet<Lei> {
        if self.reference.has(Dataset::Gleif) {
            return BTreeSet::new();
        }
        self.control.permits.authorities_by_country(self.now.date_naive())
    }

    /// The reference data that the node had before a restore, and that nobody has imported again.
    pub fn reference_lost_in_restore(&self) -> Vec<Dataset> {
        if self.control.restores.unreviewed().is_none() {
            return Vec::new();
        }
        self.control.imported.keys().copied().filter(|dataset| !self.reference.has(*dataset)).collect()
    }

    /// Whether the outboxes still lack files from before a restore. Without the reference data those would come out wrong,
    /// so they wait for it.
    pub fn owes_files_again(&self) -> bool {
        let is_unfinished = self.control.restores.last().is_some_and(|last| last.is_refilling());
        is_unfinished && self.reference_lost_in_restore().is_empty()
    }
}
