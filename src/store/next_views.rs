//! Fills views of this release's revision from the log, while those of an earlier revision serve.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use super::{
    archive::Archive,
    books::Books,
    damage::{CheckDepth, is_of_the_machine, without_panic},
    files::unless_absent,
    log::{Log, LogPosition},
    register::Register,
    versions::{Versions, View, ViewSet},
    view_swap::{mark_ready, next_folder},
    views::catch_up,
};

/// The views in `views/next/`, which replace those of an earlier revision once they have read the log.
///
/// They take no lock and hold up no writer, so any thread may fill them, but only while its process has the node's
/// [`Store`](super::Store) open. Call [`Self::fill`] until little is left, and then [`Self::finish`]. The next opening of
/// the store makes the swap, and applies the entries that have come since.
pub struct NextViews {
    /// The node's.
    folder: PathBuf,
    register: Option<Register>,
    books: Option<Books>,
}

impl NextViews {
    /// The names of the views in a node's folder that are of an earlier revision.
    pub fn due_in(folder: &Path) -> Vec<&'static str> {
        let made_from_log = outdated(folder).views().into_iter().filter(|&view| view != View::PartyIndex);
        made_from_log.map(View::name).collect()
    }

    /// Opens them as far as they were filled. They are begun anew if they are damaged, or of another version or log.
    pub fn open(folder: &Path, archive: Option<Archive>) -> io::Result<Self> {
        let (wanted, next) = (outdated(folder), next_folder(&folder.join("views")));
        let versions = Versions::read(&next);
        if wanted.views().into_iter().all(|view| versions.is_current(view)) {
            match without_panic(|| Self::open_as_found(folder, wanted)) {
                Ok(found) if found.is_of(&Log::for_reading(&folder.join("log"), archive)?)? => return Ok(found),
                Ok(_) => tracing::warn!("views/next is not of this log, and is begun anew"),
                Err(error) if is_of_the_machine(&error) => return Err(error),
                Err(error) => tracing::warn!(%error, "views/next cannot be used, and is begun anew"),
            }
        }
        unless_absent(fs::remove_dir_all(&next))?;
        fs::create_dir(&next)?;
        Versions::current().note(&next, &wanted.views())?;
        Self::open_as_found(folder, wanted)
    }

    fn open_as_found(folder: &Path, wanted: ViewSet) -> io::Result<Self> {
        let next = next_folder(&folder.join("views"));
        let mut opened = Self { folder: folder.into(), register: None, books: None };
        if wanted.register {
            opened.register = Some(Register::open(&next.join("register"), CheckDepth::AllFiles)?);
        }
        if wanted.books {
            opened.books = Some(Books::open(&next.join("books"), CheckDepth::AllFiles)?);
        }
        Ok(opened)
    }

    /// Whether all that they have read is in this log. An archive that cannot be reached is an error, and no answer.
    fn is_of(&self, log: &Log) -> io::Result<bool> {
        let of_books = self.books.as_ref().map(Books::position).transpose()?;
        for position in self.register.iter().map(Register::position).chain(of_books) {
            match log.check_reaches(position) {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => return Ok(false),
                checked => checked?,
            }
        }
        Ok(true)
    }

    /// Reads on, up to the last entry that is synced at the call. Before each entry and after the last, `goes_on` is told
    /// how many have been read and how many there are, and may end the work. Returns whether all were read.
    pub fn fill(&self, archive: Option<Archive>, goes_on: &mut dyn FnMut(u64, u64) -> bool) -> io::Result<bool> {
        let log = Log::for_reading(&self.folder.join("log"), archive)?;
        let entries = log.end().entries;
        let mut has_read_all = false;
        catch_up(&self.folder, &log, self.register.as_ref(), self.books.as_ref(), &mut |reached: LogPosition| {
            // What follows may be half written, or may yet be taken back.
            has_read_all = reached.entries >= entries;
            goes_on(reached.entries, entries) && !has_read_all
        })?;
        Ok(has_read_all)
    }

    /// Closes them, and has the next opening of the store put them in the place of the old.
    pub fn finish(self) -> io::Result<()> {
        if let Some(register) = &self.register {
            register.sync()?;
        }
        if let Some(books) = &self.books {
            books.sync()?;
        }
        let views = self.folder.join("views");
        drop(self);
        mark_ready(&views)
    }
}

fn outdated(folder: &Path) -> ViewSet {
    let versions = Versions::read(&folder.join("views"));
    ViewSet::of(|view| !versions.is_current(view))
}
