//! The disk. The reporting log is the truth, and nothing is acknowledged before it is synced there. The register and
//! the books are views of it: each knows how far it has read, which is all that recovery after a crash needs.

mod archive;
mod audit;
mod books;
mod clusters;
mod fact;
mod instruments;
mod journal;
mod log;
mod office;
mod outbox;
mod past;
mod register;
mod rename;
mod results;
mod retention;
mod roll;
mod rows;
mod segments;
mod spool;
mod submission;

use std::{
    fs::{self, File},
    io::{self, Seek},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use archive::Archive;
pub use audit::{Audit, Deed, audit};
pub use books::{Archived, Books, Due, Receipt, RunRecord};
use fact::Entry;
pub use fact::Fact;
pub use instruments::{Addressee, InstrumentStep, Instruments, Letter, Packed};
use journal::Pages;
pub use journal::{Rejected, Row};
use log::{Log, Piece, Position, pieces};
pub use office::{Scratch, StoreOffice};
pub use outbox::{Outbox, Outboxes};
pub use register::Register;
pub use rename::{Renamed, RenamedDerivative, RenamedPortfolio};
pub use roll::Roll;
pub use segments::segment_name;
pub use spool::Spool;
use submission::Judged;
pub use submission::{MAX_FILE_BYTES, Submission, Upload};

use crate::{
    iso20022::LAYOUT_VERSION,
    values::{WorkingDay, time::Timestamp},
    verify::{Ledger, Verdict, Verification, rules::Examiner},
};

/// The form of what the views hold. Views of another form are made again from the log when the store is opened.
const VIEWS_VERSION: u32 = 1;

pub struct Store {
    folder: PathBuf,
    register: Register,
    books: Books,
    roll: Arc<Roll>,
    /// The log and a view disagree, and only opening the store again mends that.
    is_behind: bool,
    /// The log's last file may hold more than the news that earlier ones were archived.
    has_news: bool,
    /// Last, so that its lock outlasts the databases.
    log: Log,
}

impl Store {
    /// Opens a node's folder, or makes it, and brings the views up to the end of the log.
    pub fn open(folder: &Path) -> io::Result<Self> {
        Self::open_with(folder, None)
    }

    /// The same for a log whose older files may be in an archive.
    pub fn open_with(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        create_private(folder)?;
        let log = Log::open(&folder.join("log"), archive)?;
        let is_current =
            fs::read_to_string(folder.join("views/version")).is_ok_and(|version| version == views_version());
        Self::with_views(folder, log, is_current)
    }

    /// The same for a folder that must be a node's already.
    pub fn open_existing(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        confirm_is_node(folder).and_then(|()| Self::open_with(folder, archive))
    }

    pub fn exists(folder: &Path) -> bool {
        Log::exists(&folder.join("log"))
    }

    /// Makes the views again from the log, checking its hash chain on the way.
    pub fn rebuild(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        confirm_is_node(folder)?;
        let log = Log::open(&folder.join("log"), archive)?;
        // Views that still work are worth more than none, so they stay if the log cannot replace them.
        log.verify()?;
        if let Ok(position) = Books::open(&folder.join("views/books")).and_then(|books| books.position()) {
            let advice =
                |error| io::Error::other(format!("{error}; restore the log, or remove views/ to go on without them"));
            log.confirm_reaches(position).map_err(advice)?;
        }
        Self::with_views(folder, log, false)
    }

    fn with_views(folder: &Path, log: Log, keeps_views: bool) -> io::Result<Self> {
        let views = folder.join("views");
        if !keeps_views {
            // Without its version, a folder that is only half removed is never taken for views.
            unless_absent(fs::remove_file(views.join("version")))?;
            unless_absent(fs::remove_dir_all(&views))?;
            fs::create_dir(&views)?;
        }
        unless_absent(fs::remove_dir_all(folder.join("scratch")))?;
        fs::create_dir(folder.join("scratch"))?;
        let advice =
            |error| io::Error::other(format!("{error}; `intertr rebuild` makes the databases again from the log"));
        let register = Register::open(&views.join("register")).map_err(advice)?;
        let books = Books::open(&views.join("books")).map_err(advice)?;
        fs::write(views.join("version"), views_version())?;
        let mut store = Self {
            folder: folder.into(),
            register,
            books,
            roll: Arc::default(),
            is_behind: false,
            has_news: true,
            log,
        };
        store.catch_up()?;
        for entry in store.books.roll() {
            let (number, entry) = entry?;
            Arc::make_mut(&mut store.roll).apply(number, &entry);
        }
        Ok(store)
    }

    fn catch_up(&mut self) -> io::Result<()> {
        let (register_at, books_at) = (self.register.position()?, self.books.position()?);
        for position in [register_at, books_at] {
            self.log.confirm_reaches(position)?;
        }
        let mut entries =
            self.log.read_from(if register_at.entries < books_at.entries { register_at } else { books_at });
        let mut attachment = tempfile::tempfile_in(self.scratch_folder())?;
        while let Some((json, position)) = entries.next_entry(&mut attachment)? {
            let about_entry =
                |error| io::Error::other(format!("entry {} of the reporting log: {error}", position.entries));
            let entry: Entry = serde_json::from_slice(&json).map_err(|error| about_entry(error.into()))?;
            if position.entries > register_at.entries {
                let taken = submission::replay(&entry, position.entries, &mut attachment, &self.register)
                    .map_err(about_entry)?;
                self.register.instruments.keep_file(&entry.fact, position.entries, &mut attachment)?;
                self.register.apply(&entry, taken, position)?;
            }
            if position.entries > books_at.entries {
                self.books.apply(&entry, position)?;
            }
            attachment.set_len(0)?;
            attachment.rewind()?;
        }
        Ok(())
    }

    /// Verifies a file and keeps it, with its verdicts. They are on disk when this returns.
    pub fn submit(
        &mut self,
        submission: Submission,
        verification: &Verification,
        examiner: &mut Examiner,
        at: Timestamp,
    ) -> io::Result<Vec<Verdict>> {
        let Judged { fact, packed, rest, taken, verdicts } =
            submission.verify((&self.register, &self.roll.permits), verification, examiner, self.entries() + 1, at)?;
        self.append(Entry { at, by: None, fact }, packed.into_iter().map(Ok).chain(pieces(rest)), Some(taken))?;
        Ok(verdicts)
    }

    /// Keeps any other fact, and returns its number in the log.
    pub fn record(&mut self, fact: Fact, attachment: &[u8], at: Timestamp) -> io::Result<u64> {
        self.append(Entry { at, by: None, fact }, pieces(attachment), None)
    }

    /// The same for what somebody may have ordered.
    pub fn record_by(&mut self, by: Option<&str>, fact: Fact, at: Timestamp) -> io::Result<u64> {
        self.append(Entry { at, by: by.map(String::from), fact }, std::iter::empty(), None)
    }

    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    fn append(
        &mut self,
        entry: Entry,
        attachment: impl Iterator<Item = io::Result<Piece>>,
        taken: Option<(Ledger, Pages)>,
    ) -> io::Result<u64> {
        if self.is_behind {
            return Err(io::Error::other("a database could not be written earlier: start the node again"));
        }
        let position: Position = self.log.append(attachment, &serde_json::to_vec(&entry)?)?;
        self.is_behind = true;
        self.has_news |= !matches!(entry.fact, Fact::Archived { .. });
        self.register.apply(&entry, taken, position)?;
        self.books.apply(&entry, position)?;
        if Roll::takes(&entry.fact) {
            Arc::make_mut(&mut self.roll).apply(position.entries, &entry);
        }
        self.is_behind = false;
        Ok(position.entries)
    }

    pub fn register(&self) -> &Register {
        &self.register
    }

    pub fn books(&self) -> &Books {
        &self.books
    }

    pub fn roll(&self) -> &Arc<Roll> {
        &self.roll
    }

    /// `now`, unless the clock was set back: a report must never land in a day that is closed.
    pub fn not_before_the_past(&self, now: Timestamp) -> io::Result<Timestamp> {
        let last_receipt = self.books.receipts().next_back().transpose()?.map(|receipt| receipt.received_at);
        Ok(self
            .last_closed_day()?
            .map(|day| day.next().start())
            .into_iter()
            .chain(last_receipt)
            .fold(now, Timestamp::max))
    }

    /// The last day whose closing state has been read, for its reports or for a run.
    pub fn last_closed_day(&self) -> io::Result<Option<WorkingDay>> {
        let last_run = self.books.runs().next_back().transpose()?.map(|run| run.day.previous());
        Ok(last_run.max(self.books.closings(None).next_back().transpose()?.map(|closing| closing.day)))
    }

    /// The number of entries in the log.
    pub fn entries(&self) -> u64 {
        self.log.end().entries
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// For files that no crash need spare. It is emptied when the store is opened.
    pub fn scratch_folder(&self) -> PathBuf {
        self.folder.join("scratch")
    }
}

fn confirm_is_node(folder: &Path) -> io::Result<()> {
    let absent = || io::Error::new(io::ErrorKind::NotFound, "there is no reporting log here: give a node's folder");
    if Store::exists(folder) { Ok(()) } else { Err(absent()) }
}

fn views_version() -> String {
    format!("views {VIEWS_VERSION}, record layout {LAYOUT_VERSION}\n")
}

/// A folder that holds trades is for its owner alone.
pub fn create_private(folder: &Path) -> io::Result<()> {
    folder.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::DirBuilder::new().mode(0o700).recursive(true).create(folder)
}

pub fn unless_absent(removal: io::Result<()>) -> io::Result<()> {
    removal.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Makes the names in a folder as durable as its files.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

fn encode(value: &impl serde::Serialize) -> io::Result<Vec<u8>> {
    postcard::to_extend(value, Vec::with_capacity(256)).map_err(io::Error::other)
}

fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| io::Error::other(format!("a database is damaged ({error}): run `intertr rebuild`")))
}
