//! Opens the views, and makes them again from the log when they are damaged or of another format. New views are built
//! beside the old, which go only once the new ones are whole.

use std::{
    fs::{self, File},
    io::{self, Seek, Write},
    path::Path,
};

use super::{
    books::Books,
    books_rows::Changes,
    checkpoint::StoredCheckpoint,
    damage::{CheckDepth, is_of_the_machine, without_panic},
    fact::{Fact, LogEntry},
    files::{sync_folder, unless_absent},
    log::{Log, LogPosition},
    published,
    register::Register,
    replay::{self, LoggedFile},
    versions::{Versions, View, ViewSet},
    view_swap::swap_if_ready,
};
use crate::values::EntryNumber;

/// In the node's folder. While it is there, the next opening checks every file of the views.
const SUSPECT: &str = "views.suspect";
/// In the node's folder. It has a byte for each opening that began and never ended.
const OPENING: &str = "views.opening";
/// Views whose opening has killed the process this often are given up.
const MAX_FATAL_OPENINGS: u64 = 2;

/// The register and the books, opened together.
pub(super) struct Views {
    pub register: Register,
    pub books: Books,
}

impl Views {
    /// Returns views that have read the whole log. `folder` is the node's.
    pub fn open(folder: &Path, log: &Log) -> io::Result<Self> {
        let views = folder.join("views");
        unless_absent(fs::remove_dir_all(folder.join("views.new")))?;
        if !views.exists() {
            fs::create_dir(&views)?;
            Versions::current().note(&views, &View::ALL)?;
        }
        swap_if_ready(&views)?;
        let fatal_openings = folder.join(OPENING).metadata().map_or(0, |marker| marker.len());
        let versions = Versions::read(&views);
        let unusable = ViewSet::of(|view| fatal_openings >= MAX_FATAL_OPENINGS || !versions.is_usable(view));
        if !unusable.is_empty() {
            replace_unusable(folder, log, unusable)?;
        }
        let opened = match Self::open_checked(folder, log)? {
            Ok(opened) => opened,
            Err(damaged) => {
                replace_unusable(folder, log, damaged)?;
                Self { register: open_register(&views)?, books: open_books(&views)? }
            }
        };
        if !Versions::read(&views).is_current(View::PartyIndex) {
            opened.register.discard_party_index()?;
            Versions::current().note(&views, &[View::PartyIndex])?;
        }
        published::remove_damaged(&views.join("published"))?;
        unless_absent(fs::remove_file(folder.join(SUSPECT)))?;
        catch_up(folder, log, Some(&opened.register), Some(&opened.books), &mut |_| true)
            .inspect_err(|_| mark_suspect(folder))?;
        Ok(opened)
    }

    /// The inner error says which must be made again.
    fn open_checked(folder: &Path, log: &Log) -> io::Result<Result<Self, ViewSet>> {
        let views = folder.join("views");
        let depth = if folder.join(SUSPECT).exists() { CheckDepth::AllFiles } else { CheckDepth::RecentFiles };
        File::options().create(true).append(true).open(folder.join(OPENING))?.write_all(b".")?;
        let register = without_panic(|| Register::open(&views.join("register"), depth));
        let books = without_panic(|| Books::open(&views.join("books"), depth));
        fs::remove_file(folder.join(OPENING))?;
        let mut register = unless_damaged("register", register)?;
        let mut books = unless_damaged("books", books)?;
        // A view that is missing opens as an empty one, and a checkpoint may spare it most of the log.
        if log.segments().archive().is_some() && log.end().segment > 1 {
            register.take_if(|register| register.position().entries == 0);
            books.take_if(|books| books.position().is_ok_and(|position| position.entries == 0));
        }
        Ok(match (register, books) {
            (Some(register), Some(books)) => Ok(Self { register, books }),
            (register, books) => Err(ViewSet { register: register.is_none(), books: books.is_none() }),
        })
    }
}

/// How far the books have read, if they can be opened.
pub(super) fn position_of_books(folder: &Path) -> Option<LogPosition> {
    without_panic(|| open_books(&folder.join("views"))?.position()).ok()
}

pub(super) fn mark_suspect(folder: &Path) {
    if let Err(error) = File::create(folder.join(SUSPECT)) {
        tracing::warn!(%error, "the databases could not be marked for a full check");
    }
}

fn open_register(views: &Path) -> io::Result<Register> {
    Register::open(&views.join("register"), CheckDepth::RecentFiles)
}

fn open_books(views: &Path) -> io::Result<Books> {
    Books::open(&views.join("books"), CheckDepth::RecentFiles)
}

fn unless_damaged<T>(name: &str, opened: io::Result<T>) -> io::Result<Option<T>> {
    match opened {
        Ok(view) => Ok(Some(view)),
        Err(error) if is_of_the_machine(&error) => Err(io::Error::new(error.kind(), format!("views/{name}: {error}"))),
        Err(error) => {
            tracing::warn!(%error, "views/{name} cannot be used, and is made again from the log");
            Ok(None)
        }
    }
}

fn replace_unusable(folder: &Path, log: &Log, damaged: ViewSet) -> io::Result<()> {
    for checkpoint in StoredCheckpoint::at_hand(log.segments().archive()) {
        match without_panic(|| rebuild(folder, log, damaged, Some(&checkpoint))) {
            Ok(()) => return Ok(()),
            Err(error) => tracing::warn!(%error, "the archive's {} cannot be used", checkpoint.name),
        }
    }
    match rebuild(folder, log, damaged, None) {
        // Views that cannot be used are not worth the room that the new views need.
        Err(error) if error.kind() == io::ErrorKind::StorageFull => {
            for name in damaged.folders() {
                unless_absent(fs::remove_dir_all(folder.join("views").join(name)))?;
            }
            rebuild(folder, log, damaged, None)
        }
        outcome => outcome,
    }
}

/// Makes views again from the log, or from a checkpoint and the log after it. If that fails, the old ones are as they
/// were.
pub(super) fn rebuild(
    folder: &Path,
    log: &Log,
    wanted: ViewSet,
    checkpoint: Option<&StoredCheckpoint>,
) -> io::Result<()> {
    let (views, draft) = (folder.join("views"), folder.join("views.new"));
    unless_absent(fs::remove_dir_all(&draft))?;
    fs::create_dir(&draft)?;
    let versions = fill(folder, &draft, log, wanted, checkpoint).inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
    // A crash from here on leaves these views without a version, so the next opening makes them again.
    fs::create_dir_all(&views)?;
    Versions::default().note(&views, &wanted.views())?;
    for name in wanted.folders() {
        unless_absent(fs::rename(views.join(name), draft.join(format!("{name}.old"))))?;
        unless_absent(fs::rename(draft.join(name), views.join(name)))?;
    }
    sync_folder(&views)?;
    versions.note(&views, &wanted.views())?;
    unless_absent(fs::remove_file(folder.join(OPENING)))?;
    fs::remove_dir_all(draft)
}

/// Returns the versions of what it has made. A view from a checkpoint keeps the revision that it has there.
fn fill(
    folder: &Path,
    draft: &Path,
    log: &Log,
    wanted: ViewSet,
    checkpoint: Option<&StoredCheckpoint>,
) -> io::Result<Versions> {
    let mut made = Versions::current();
    let mut has_outdated_index = false;
    if let (Some(checkpoint), Some(archive)) = (checkpoint, log.segments().archive()) {
        let versions = &checkpoint.header.versions;
        let mut usable = wanted.views();
        usable.retain(|&view| view != View::PartyIndex && versions.is_usable(view));
        if usable.is_empty() {
            return Err(io::Error::other("its views are of another format"));
        }
        log.check_reaches(checkpoint.header.position)
            .map_err(|error| io::Error::other(format!("it is not of this log, or else {error}")))?;
        checkpoint.load(archive, &usable, draft, &folder.join("scratch"))?;
        tracing::info!(entry = checkpoint.header.position.entries, views = ?usable, "a checkpoint is loaded");
        made = made.with(&usable, versions);
        has_outdated_index = usable.contains(&View::Register) && !versions.is_current(View::PartyIndex);
    }
    let register = if wanted.register { Some(open_register(draft)?) } else { None };
    let books = if wanted.books { Some(open_books(draft)?) } else { None };
    if let Some(register) = &register
        && has_outdated_index
    {
        register.discard_party_index()?;
    }
    catch_up(folder, log, register.as_ref(), books.as_ref(), &mut |_| true)?;
    if let Some(register) = &register {
        register.sync()?;
    }
    if let Some(books) = &books {
        books.sync()?;
    }
    Ok(made)
}

/// Gives each view the entries that it has not read. Before each, `goes_on` is told the place reached, and may end it.
pub(super) fn catch_up(
    folder: &Path,
    log: &Log,
    register: Option<&Register>,
    books: Option<&Books>,
    goes_on: &mut dyn FnMut(LogPosition) -> bool,
) -> io::Result<()> {
    let register_at = register.map_or(log.end(), Register::position);
    let books_at = books.map_or(Ok(log.end()), Books::position)?;
    for position in [register_at, books_at] {
        log.check_reaches(position).map_err(|error| {
            let advice = "or else views/ is another log's: if `intertr audit` finds the log sound, remove views/";
            io::Error::new(error.kind(), format!("{error}; {advice}"))
        })?;
    }
    let mut entries = log.read_from(if register_at.entries < books_at.entries { register_at } else { books_at });
    let scratch_folder = folder.join("scratch");
    let mut attachment = tempfile::tempfile_in(&scratch_folder)?;
    if let Some(register) = register {
        replay::finish_files(log, register, &scratch_folder)?;
    }
    while goes_on(entries.end()) {
        let before = entries.end();
        // Only the register reads attachments.
        let is_for_register = entries.end().entries >= register_at.entries;
        let next =
            if is_for_register { entries.next_entry(&mut attachment) } else { entries.next_entry(&mut io::sink()) };
        let Some((json, position)) = next? else { return Ok(()) };
        let number = EntryNumber(position.entries);
        let about_entry =
            |error: io::Error| io::Error::new(error.kind(), format!("entry {number} of the reporting log: {error}"));
        let entry: LogEntry = serde_json::from_slice(&json).map_err(|error| about_entry(error.into()))?;
        if let Some(register) = register.filter(|_| is_for_register) {
            if let Fact::Submission { .. } = entry.fact {
                let file = LoggedFile { entry: &entry, before, attachment: &mut attachment };
                replay::replay(file, 0, Some(position), log.segments(), register, &scratch_folder)
                    .map_err(about_entry)?;
            } else {
                if let Fact::Instruments(step) = &entry.fact {
                    register.instruments().keep_file(step, number, &mut attachment)?;
                }
                let mut changes = register.no_changes();
                register.add_entry(&mut changes, &entry, number).map_err(about_entry)?;
                register.commit(changes, Some(position))?;
            }
        }
        if let Some(books) = books.filter(|_| position.entries > books_at.entries) {
            let mut changes = Changes::default();
            books.add_entry(&mut changes, &entry, number)?;
            books.commit(changes, position)?;
        }
        attachment.set_len(0)?;
        attachment.rewind()?;
    }
    Ok(())
}
