//! The disk. The reporting log is the truth, and nothing is acknowledged before it is synced there. The register and
//! the books are views of it: each knows how far it has read, which is all that recovery after a crash needs.

mod archive;
mod archiving;
mod audit;
mod books;
mod books_rows;
mod break_totals;
mod checkpoint;
mod control;
mod damage;
mod database;
mod encoding;
mod fact;
mod files;
mod instruments;
mod log;
mod parties_key;
mod party_index;
mod published;
mod register;
mod report_history;
mod restore;
mod results;
mod rows;
mod run_db;
mod segments;
mod spool;
mod submission;
mod versions;
mod views;

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use archive::Archive;
pub use audit::{Audit, OperatorAction, audit};
pub use books::{Archived, Books, FileReceipt, PendingDelivery, RunRecord, SentRecord};
pub use checkpoint::Checkpoint;
pub use control::ControlState;
use fact::LogEntry;
pub use fact::{Charge, ConfigFiles, Fact};
pub use files::{create_private, segment_name, sync_folder, unless_absent};
pub use instruments::{Addressee, InstrumentStep, InstrumentStore, OutgoingFile, PackedInstruments};
use log::{AttachmentPiece, Log, LogPosition, check_is_node, pieces};
pub use published::write_checksums;
pub use register::Register;
pub use report_history::{ReportRow, RuleRejections};
pub use restore::{LastRestore, Restore, Restores};
pub use rows::RowSink;
pub use run_db::{RunDb, StoreForRun};
pub use spool::Spool;
use submission::VerifiedFile;
pub use submission::{MAX_FILE_BYTES, Submission, Upload};
use views::{ViewSet, Views};

use crate::{
    values::{EntryNumber, Lei, time::Timestamp},
    verify::{Verdict, VerificationSettings, rules::RuleEngine},
};

/// Rows are in fjall's journal first, and then in a table, and for a while in both.
const ROOM_FOR_EACH_BYTE_OF_ROWS: u64 = 2;

/// A node's reporting log with its views, and the only writer of both.
///
/// Each method that keeps a fact works out what it changes, syncs it to the log, and then commits it to the views.
/// Other threads read through clones of [`Self::register`], [`Self::books`] and [`Self::control`]. Whoever owns the
/// store calls [`Self::fill_views`] until that has nothing left, and [`Self::check_health`] from time to time.
pub struct Store {
    folder: PathBuf,
    register: Register,
    books: Books,
    control: Arc<ControlState>,
    /// The log and a view disagree, and only opening the store again mends that.
    is_behind: bool,
    /// The log's last file may hold more than the news that earlier ones were archived.
    has_news: bool,
    /// The count of failed reads when the views were last checked.
    failed_reads: u64,
    /// The books as they were at the start, until all their rows have been checked.
    unchecked_books: Option<books_rows::RowsSnapshot>,
    /// Last, so that its lock outlasts the databases.
    log: Log,
}

impl Store {
    /// Opens a node's folder, or makes it, and brings the views up to the end of the log.
    pub fn open(folder: &Path) -> io::Result<Self> {
        Self::open_with(folder, None)
    }

    /// Like [`Self::open`], for a log whose older files may be in an archive.
    pub fn open_with(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        create_private(folder)?;
        let log = Log::open(&folder.join("log"), archive)?;
        Self::with_log(folder, log)
    }

    /// Like [`Self::open_with`], for a folder that must be a node's already.
    pub fn open_existing(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        check_is_node(folder).and_then(|()| Self::open_with(folder, archive))
    }

    pub fn exists(folder: &Path) -> bool {
        Log::exists(&folder.join("log"))
    }

    /// Makes the views again from the log, checking its hash chain on the way.
    pub fn rebuild(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        check_is_node(folder)?;
        let log = Log::open(&folder.join("log"), archive)?;
        // Views that still work are worth more than none, so they stay if the log cannot replace them.
        log.verify()?;
        if let Some(position) = views::position_of_books(folder) {
            let advice =
                |error| io::Error::other(format!("{error}; restore the log, or remove views/ to go on without them"));
            log.check_reaches(position).map_err(advice)?;
        }
        empty_scratch(folder)?;
        views::rebuild(folder, &log, ViewSet::ALL, None)?;
        Self::with_log(folder, log)
    }

    fn with_log(folder: &Path, log: Log) -> io::Result<Self> {
        empty_scratch(folder)?;
        let Views { register, books } = Views::open(folder, &log)?;
        let mut control = ControlState::default();
        for entry in books.control() {
            let (number, entry) = entry?;
            control.apply(number, &entry);
        }
        Ok(Self {
            folder: folder.into(),
            unchecked_books: books.rows_to_check()?,
            register,
            books,
            control: Arc::new(control),
            is_behind: false,
            has_news: true,
            failed_reads: damage::failed_reads(),
            log,
        })
    }

    /// Verifies a file and keeps it, with its verdicts. They are on disk when this returns. `check_room` is told how
    /// much of the disk that will take. If it fails, nothing is kept.
    pub fn submit(
        &mut self,
        submission: Submission,
        verification: &VerificationSettings,
        rule_engine: &mut RuleEngine,
        at: Timestamp,
        check_room: impl FnOnce(u64) -> io::Result<()>,
    ) -> io::Result<Vec<Verdict>> {
        let (number, sender) = (self.next_entry(), submission.upload.sender);
        let VerifiedFile { fact, packed, rest, taken, verdicts, bytes_of_files } =
            submission.verify((&self.register, &self.control.permits), verification, rule_engine, number, at)?;
        let mut entry = LogEntry::new(at, None, fact);
        let prepared = self.register.prepare(&entry, number, Some(taken))?;
        check_room(bytes_of_files + ROOM_FOR_EACH_BYTE_OF_ROWS * prepared.bytes())?;
        entry.charge = sender.map(|sender| Charge::new(sender, bytes_of_files + prepared.bytes()));
        self.append_prepared(entry, packed.into_iter().map(Ok).chain(pieces(rest)), prepared)?;
        Ok(verdicts)
    }

    /// Keeps any other fact, and returns its number in the log.
    pub fn record(&mut self, fact: Fact, attachment: &[u8], at: Timestamp) -> io::Result<EntryNumber> {
        self.append(LogEntry::new(at, None, fact), pieces(attachment))
    }

    /// Keeps a fact that somebody may have ordered.
    pub fn record_by(&mut self, by: Option<&str>, fact: Fact, at: Timestamp) -> io::Result<EntryNumber> {
        self.append(LogEntry::new(at, by, fact), std::iter::empty())
    }

    /// Keeps a fact that a client has asked for, and counts it against that client's quota.
    pub fn record_for(&mut self, client: Lei, fact: Fact, at: Timestamp) -> io::Result<EntryNumber> {
        // It goes into the log and into the books.
        let charge = Charge::new(client, 2 * serde_json::to_vec(&fact)?.len() as u64);
        self.append(LogEntry { charge: Some(charge), ..LogEntry::new(at, None, fact) }, std::iter::empty())
    }

    /// Keeps a fact about instruments, with the file that came in or went out.
    pub fn record_instruments(
        &mut self,
        by: Option<&str>,
        step: InstrumentStep,
        file: Option<File>,
        at: Timestamp,
    ) -> io::Result<EntryNumber> {
        let Some(mut file) = file else { return self.record_by(by, Fact::Instruments(step.into()), at) };
        let charge = match step {
            InstrumentStep::Received { sender, .. } => Some(Charge::new(sender, file.metadata()?.len())),
            _ => None,
        };
        self.register.instruments.keep_file(&step, self.next_entry(), &mut file)?;
        let entry = LogEntry { charge, ..LogEntry::new(at, None, Fact::Instruments(step.into())) };
        self.append(entry, pieces(file))
    }

    /// Does one slice, of some tens of milliseconds, of the work that opening the store has left, and says whether more
    /// is left. It checks the older rows of large books, and then fills the index by party if that is not whole.
    ///
    /// A crash loses at most the last slices. If it finds damage, it fails, and so does [`Self::check_health`].
    pub fn fill_views(&mut self) -> io::Result<bool> {
        self.check_is_current()?;
        let Some(rows) = &mut self.unchecked_books else { return self.register.fill_party_index() };
        match rows.read_slice(&mut |_, _| Ok(())) {
            Ok(true) => {}
            Ok(false) => self.unchecked_books = None,
            Err(error) => {
                self.mark_failed();
                return Err(error);
            }
        }
        Ok(true)
    }

    /// Fails if the store must be opened again, which mends it: a database takes no more writes, or is damaged.
    pub fn check_health(&mut self) -> io::Result<()> {
        self.find_failure().inspect_err(|_| self.mark_failed())
    }

    /// Takes no more entries, and has the next opening check everything.
    fn mark_failed(&mut self) {
        self.is_behind = true;
        views::mark_suspect(&self.folder);
    }

    fn find_failure(&mut self) -> io::Result<()> {
        self.check_is_current()?;
        self.register.check_is_writable()?;
        if self.failed_reads != damage::failed_reads() {
            self.failed_reads = damage::failed_reads();
            self.register.check_files()?;
            self.books.check_rows()?;
        }
        Ok(())
    }

    fn check_is_current(&self) -> io::Result<()> {
        if self.is_behind { Err(io::Error::other("a database could not be written")) } else { Ok(()) }
    }

    fn append(
        &mut self,
        entry: LogEntry,
        attachment: impl Iterator<Item = io::Result<AttachmentPiece>>,
    ) -> io::Result<EntryNumber> {
        self.check_is_current()?;
        let prepared = self.register.prepare(&entry, self.next_entry(), None)?;
        self.append_prepared(entry, attachment, prepared)
    }

    /// An entry that the views could not take would stop every later start, so all that can fail for its own sake is
    /// tried before it is logged.
    fn append_prepared(
        &mut self,
        entry: LogEntry,
        attachment: impl Iterator<Item = io::Result<AttachmentPiece>>,
        for_register: register::RegisterChanges,
    ) -> io::Result<EntryNumber> {
        self.check_is_current()?;
        let for_books = self.books.prepare(&entry, self.next_entry())?;
        let json = serde_json::to_vec(&entry)?;
        // Verdicts and results are the bulk of the log, and their form holds nothing that a client or a peer chooses.
        if !matches!(entry.fact, Fact::Submission { .. } | Fact::Results { .. }) {
            serde_json::from_slice::<LogEntry>(&json)?;
        }
        let position: LogPosition = self.log.append(attachment, &json)?;
        self.is_behind = true;
        self.has_news |= !matches!(entry.fact, Fact::Archived { .. });
        self.register.commit(for_register, position)?;
        self.books.commit(for_books, position)?;
        if ControlState::takes(&entry.fact) {
            Arc::make_mut(&mut self.control).apply(EntryNumber(position.entries), &entry);
        }
        self.is_behind = false;
        Ok(EntryNumber(position.entries))
    }

    /// Gives `take` every row of the views, with the name of its keyspace. Two stores with one log give the same.
    pub fn each_row(&self, take: RowSink<'_>) -> io::Result<()> {
        self.register.each_row(take)?;
        self.books.each_row(take)
    }

    /// Where the log's older files are, from now on.
    pub fn set_archive(&mut self, archive: Option<Archive>) {
        self.log.segments.archive = archive;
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

    /// `now`, unless the clock was set back: a report must never land in a day that is closed.
    pub fn not_before_the_past(&self, now: Timestamp) -> io::Result<Timestamp> {
        Ok(self.books.time_reached()?.map_or(now, |reached| reached.max(now)))
    }

    /// The number of entries in the log.
    pub fn entries(&self) -> u64 {
        self.log.end().entries
    }

    /// The number that the next entry will have.
    pub fn next_entry(&self) -> EntryNumber {
        EntryNumber(self.entries() + 1)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// For files that no crash need spare. It is emptied when the store is opened.
    pub fn scratch_folder(&self) -> PathBuf {
        self.folder.join("scratch")
    }
}

fn empty_scratch(folder: &Path) -> io::Result<()> {
    unless_absent(fs::remove_dir_all(folder.join("scratch")))?;
    fs::create_dir(folder.join("scratch"))
}
