//! Empties fjall's journals when a database is closed. An opening reads all of them, even the rows that are in tables
//! already, and fjall itself begins a new one only after 64 MB.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use fjall::{AbstractTree, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{files::sync_folder, rows::failed};

/// Journals of up to this size stay. Reading them costs less than a table for each keyspace does.
const MAX_BYTES_LEFT: u64 = 256 << 10;
/// The unit in which a file's metadata counts the space that it takes.
const BLOCK_BYTES: u64 = 512;
const WAIT_FOR_FLUSH: Duration = Duration::from_millis(2);

/// A guard that moves a database's rows from its journals into tables when it is dropped.
///
/// Nothing may write to the database from then on. After a failure or a crash, the journals that are left give the rest.
pub(super) struct EmptyJournalsOnDrop {
    folder: PathBuf,
    /// `None` only during the drop.
    database: Option<fjall::Database>,
}

impl EmptyJournalsOnDrop {
    pub fn new(folder: &Path, database: fjall::Database) -> Self {
        Self { folder: folder.into(), database: Some(database) }
    }
}

impl Drop for EmptyJournalsOnDrop {
    fn drop(&mut self) {
        if let Some(database) = self.database.take()
            && !thread::panicking()
            && let Err(error) = empty_journals(&self.folder, database)
        {
            tracing::warn!(%error, "a database's journal was not emptied, so the next start reads it");
        }
    }
}

fn empty_journals(folder: &Path, database: fjall::Database) -> io::Result<()> {
    let mut bytes = 0;
    for journal in journals_in(folder)? {
        // A new journal has its full length, and takes space only as it is written. A sealed one may have just gone.
        bytes += journal.metadata().map_or(0, |metadata| metadata.blocks() * BLOCK_BYTES);
    }
    if bytes <= MAX_BYTES_LEFT {
        return Ok(());
    }
    // The keyspaces keep the folder locked. Dropping the database ends the threads that also remove journals.
    let _keyspaces = flush(&database).map_err(failed)?;
    drop(database);
    let mut sealed = journals_in(folder)?;
    let Some(last) = sealed.pop() else { return Ok(()) };
    // The oldest goes first. Read without the later ones, it could bring back a row that they removed.
    for journal in sealed {
        fs::remove_file(journal)?;
        sync_folder(folder)?;
    }
    // The last must stay: with no journal, fjall begins its sequence numbers anew.
    File::create(last)?.sync_all()
}

/// Returns all keyspaces, once their rows are in synced tables.
fn flush(database: &fjall::Database) -> fjall::Result<Vec<Keyspace>> {
    database.persist(PersistMode::SyncAll)?;
    let mut keyspaces = Vec::new();
    for name in database.list_keyspace_names() {
        let keyspace = database.keyspace(&name, KeyspaceCreateOptions::default)?;
        keyspace.rotate_memtable()?;
        keyspaces.push(keyspace);
    }
    while keyspaces.iter().any(|keyspace| keyspace.tree.sealed_memtable_count() > 0) {
        // This fails once a flush has failed, for which fjall's own wait would last for ever.
        database.persist(PersistMode::Buffer)?;
        thread::sleep(WAIT_FOR_FLUSH);
    }
    Ok(keyspaces)
}

/// The oldest first.
fn journals_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut numbered = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if let Some(number) = entry.file_name().to_str().and_then(|name| name.strip_suffix(".jnl")?.parse::<u64>().ok())
        {
            numbered.push((number, entry.path()));
        }
    }
    numbered.sort();
    Ok(numbered.into_iter().map(|(_, path)| path).collect())
}
