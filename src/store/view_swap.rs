//! Puts views that were filled in `views/next/` in the place of those that have served meanwhile. A swap that a crash
//! cuts off goes on at the next opening.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use super::{
    files::{sync_folder, unless_absent},
    versions::{Versions, ViewSet},
};

/// In `views/next/`. It says that the views there are closed, and lack only the last entries of the log.
const READY: &str = "ready";
/// The files that fjall and sled lock while they have a view open.
const LOCKED_FILES: [&str; 2] = ["register/lock", "books/db"];
/// sled's threads keep its lock for a moment after it is closed. The swap looks so often, and waits so long between.
const LOOKS_AT_LOCK: u32 = 500;
const WAIT_FOR_LOCK: Duration = Duration::from_millis(10);

pub(super) fn next_folder(views: &Path) -> PathBuf {
    views.join("next")
}

/// Has the next opening of the store make the swap.
pub(super) fn mark_ready(views: &Path) -> io::Result<()> {
    let next = next_folder(views);
    File::create(next.join(READY))?;
    sync_folder(&next)
}

/// Makes the swap if the new views are ready, and removes `views/next/` unless it is still to be filled.
pub(super) fn swap_if_ready(views: &Path) -> io::Result<()> {
    let next = next_folder(views);
    let (old_versions, new_versions) = (Versions::read(views), Versions::read(&next));
    let wanted = ViewSet::of(|view| new_versions.is_current(view) && !old_versions.is_current(view));
    if !wanted.is_empty() {
        if !next.join(READY).try_exists()? {
            return Ok(());
        }
        for name in LOCKED_FILES {
            wait_until_closed(&views.join(name))?;
            wait_until_closed(&next.join(name))?;
        }
        for name in wanted.folders() {
            if next.join(name).try_exists()? {
                unless_absent(fs::rename(views.join(name), next.join(format!("{name}.old"))))?;
                fs::rename(next.join(name), views.join(name))?;
            }
        }
        sync_folder(&next)?;
        sync_folder(views)?;
        new_versions.note(views, &wanted.views())?;
        tracing::info!(views = ?wanted.views(), "new views have replaced the old");
    }
    unless_absent(fs::remove_dir_all(next))
}

/// A database that is open writes files by their paths, so it would write into the folder that takes its place.
fn wait_until_closed(locked_file: &Path) -> io::Result<()> {
    let file = match File::open(locked_file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened?,
    };
    for _ in 0..LOOKS_AT_LOCK {
        match file.try_lock() {
            Ok(()) => return file.unlock(),
            Err(TryLockError::WouldBlock) => thread::sleep(WAIT_FOR_LOCK),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
    Err(io::Error::new(io::ErrorKind::ResourceBusy, format!("{} is still in use", locked_file.display())))
}
