//! All that reading the store and writing a client's files takes, apart from the engine, so that another thread can do it.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use chrono::NaiveDate;

use super::Config;
use crate::{
    access::Access,
    delivery::Outbox,
    derivative::Parties,
    federation::MemberName,
    reference::{Dataset, Reference},
    store::{Books, ControlState, PendingDelivery, Register, RunRecord, Store},
    values::{Lei, time::Timestamp},
};

/// Audiences that are remembered. After that it begins anew.
const MAX_AUDIENCES: usize = 100_000;

#[derive(Clone)]
pub(super) struct Snapshot {
    pub name: MemberName,
    /// The node's name, fit for a file's.
    pub sender: String,
    pub register: Register,
    pub books: Books,
    pub control: Arc<ControlState>,
    /// The last that concluded.
    pub last_run: Option<RunRecord>,
    pub reference: Reference,
    pub scratch_folder: PathBuf,
    pub records_in_file: usize,
    pub now: Timestamp,
    pub is_stopping: Arc<AtomicBool>,
}

/// Who may see what of one day.
pub(super) struct Audiences<'a> {
    pub access: Access<'a>,
    known: HashMap<Parties, Vec<Lei>>,
}

impl Snapshot {
    pub fn new(
        name: &MemberName,
        store: &Store,
        config: &Config,
        reference: &Reference,
        now: Timestamp,
    ) -> io::Result<Self> {
        Ok(Self {
            last_run: store.books().last_concluded_run()?,
            name: name.clone(),
            sender: name.as_str().replace([' ', '_', '.'], "-"),
            register: store.register().clone(),
            books: store.books().clone(),
            control: Arc::clone(store.control()),
            reference: reference.clone(),
            scratch_folder: store.scratch_folder(),
            records_in_file: config.end_of_day.records_in_file.count(),
            now,
            is_stopping: Arc::default(),
        })
    }

    pub fn send(&self, due: PendingDelivery, outbox: &mut Outbox) -> io::Result<()> {
        match due {
            PendingDelivery::Answer(entry) => self.send_answer(entry, outbox),
            PendingDelivery::Restored(entry) => self.send_restore_notices(entry, outbox),
            PendingDelivery::Letter(entry) => self.send_letter(entry, outbox),
            PendingDelivery::Results { run, .. } => self.send_results(run, outbox),
            PendingDelivery::Day { day, version, .. } => self.send_day(day, version, outbox),
            PendingDelivery::Notices { update, is_applied, .. } => self.send_notices(update, is_applied, outbox),
        }
    }

    /// Fails once the node is stopping.
    pub fn go_on(&self) -> io::Result<()> {
        if self.is_stopping.load(Ordering::Relaxed) { Err(io::Error::other("the node is stopping")) } else { Ok(()) }
    }

    /// The rules on who may see the data of `day`.
    pub fn access(&self, day: NaiveDate) -> Access<'_> {
        Access { permits: &self.control.permits, reference: &self.reference, day, today: self.now.date_naive() }
    }

    pub fn audiences(&self, day: NaiveDate) -> Audiences<'_> {
        Audiences { access: self.access(day), known: HashMap::new() }
    }

    /// The authorities that see nothing, because their mandate goes by country and no counterparty's is known.
    pub fn authorities_without_gleif(&self) -> BTreeSet<Lei> {
        if self.reference.has(Dataset::Gleif) {
            return BTreeSet::new();
        }
        self.control.permits.authorities_by_country(self.now.date_naive())
    }
}

impl Audiences<'_> {
    pub fn of(&mut self, parties: Parties) -> io::Result<&[Lei]> {
        if !self.known.contains_key(&parties) {
            if self.known.len() == MAX_AUDIENCES {
                self.known.clear();
            }
            self.known.insert(parties, self.access.audience(&parties)?.into_iter().collect());
        }
        Ok(self.known.get(&parties).map_or(&[], Vec::as_slice))
    }
}
