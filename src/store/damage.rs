//! Tells damage to a view from other failures. A damaged view is made again from the log, with no person needed.

use std::{
    fs::File,
    io::{self, Read},
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
};

use rustix::io::Errno;

/// A start checks this much of a view's files, the most recently changed first. A power cut damages those.
const BYTES_CHECKED_AT_START: u64 = 512 << 20;

/// Reads that have met damage, in any store of this process. Reads happen on many threads, and their errors go to many
/// callers. So a store watches this count, and checks its own files when it rises.
static FAILED_READS: AtomicU64 = AtomicU64::new(0);

/// How much of a view is held to its checksums when it is opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CheckDepth {
    /// A bounded part. Other files are checked as they are read, and other rows of the books in slices after the start.
    RecentFiles,
    AllFiles,
}

/// A file that never changes, and the XXH3 checksum of its bytes.
pub(super) struct ExpectedFile {
    pub path: PathBuf,
    pub checksum: u128,
}

/// The error for a view that does not hold what was put into it.
pub(super) fn damaged_view(cause: impl std::fmt::Display) -> io::Error {
    FAILED_READS.fetch_add(1, Ordering::Relaxed);
    io::Error::other(format!("a database is damaged: {cause}"))
}

pub(super) fn failed_reads() -> u64 {
    FAILED_READS.load(Ordering::Relaxed)
}

/// Whether the error is the machine's, so that making the view again would not help.
pub(super) fn is_of_the_machine(error: &io::Error) -> bool {
    let lacks = [Errno::NOSPC, Errno::DQUOT, Errno::ACCESS, Errno::ROFS, Errno::MFILE, Errno::NFILE, Errno::NOMEM];
    // sled passes on some errors with their kind and without their code.
    let kinds = [io::ErrorKind::ResourceBusy, io::ErrorKind::StorageFull, io::ErrorKind::QuotaExceeded];
    kinds.contains(&error.kind()) || Errno::from_io_error(error).is_some_and(|code| lacks.contains(&code))
}

/// Both database libraries panic on some kinds of damage.
pub(super) fn without_panic<T>(open: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    panic::catch_unwind(AssertUnwindSafe(open)).unwrap_or_else(|_| Err(damaged_view("its library gave up on it")))
}

pub(super) fn checksum_of(path: &Path) -> io::Result<u128> {
    let mut file = File::open(path)?;
    let mut hasher = xxhash_rust::xxh3::Xxh3::new();
    let mut buffer = vec![0; 1 << 16];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher.digest128()),
            len => hasher.update(&buffer[..len]),
        }
    }
}

/// Fails if any file is missing, or if one that `depth` reaches has other bytes.
pub(super) fn check_files(files: Vec<ExpectedFile>, depth: CheckDepth) -> io::Result<()> {
    let mut found = Vec::new();
    for file in files {
        let metadata = match file.path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(damaged_view(format!("{} is missing", file.path.display())));
            }
            metadata => metadata?,
        };
        found.push((metadata.modified()?, metadata.len(), file));
    }
    found.sort_by_key(|(modified, ..)| std::cmp::Reverse(*modified));
    let mut bytes_checked = 0;
    for (_, len, file) in found {
        if depth == CheckDepth::RecentFiles && bytes_checked > BYTES_CHECKED_AT_START {
            break;
        }
        if checksum_of(&file.path)? != file.checksum {
            return Err(damaged_view(format!("{} does not match its checksum", file.path.display())));
        }
        bytes_checked += len;
    }
    Ok(())
}
