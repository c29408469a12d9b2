//! Sets aside a file that kills the node. Otherwise a file in an inbox would do so again at each start.
//!
//! A mark on the disk gains a byte before a file is read, and goes once the node has lived through that. The marks are not
//! synced: they must outlast the process, not the machine.

use std::{
    collections::BTreeSet,
    fs, io,
    path::{Path, PathBuf},
    sync::{Condvar, Mutex, PoisonError, RwLock},
    time::Duration,
};

use crate::{
    error::{NodeError, NodeResult},
    store::unless_absent,
    values::{Digest, Lei},
};

/// A file that was in hand at so many deaths is not read again.
const MAX_DEATHS: u64 = 2;
/// For so long a file that was set aside shows as a trouble.
const SHOWN_FOR: Duration = Duration::from_secs(24 * 3600);

/// Marks on the disk that count how often the node has died while it read each file.
pub(super) struct CrashMarks {
    folder: PathBuf,
    /// A file of one byte. A first mark is a link to it, since making a file costs more than judging a small one.
    first_mark: PathBuf,
    /// A file that was in hand at one death has the node to itself, so that the next death is nobody else's.
    turns: RwLock<()>,
    /// The marks of the files that are in hand. Such a mark counts a death that has not happened.
    in_hand: Mutex<BTreeSet<PathBuf>>,
    left_hand: Condvar,
}

/// Keeps a mark in [`CrashMarks::in_hand`] until it is dropped.
struct InHand<'a> {
    marks: &'a CrashMarks,
    mark: PathBuf,
}

impl Drop for InHand<'_> {
    fn drop(&mut self) {
        self.marks.in_hand.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.mark);
        self.marks.left_hand.notify_all();
    }
}

/// One attempt to read a client's file, which counts against the file if the node dies in it.
pub struct Attempt {
    mark: PathBuf,
    first_mark: PathBuf,
    deaths_before: u64,
}

impl CrashMarks {
    /// `node_folder` gets the marks in `suspects/`.
    pub fn open(node_folder: &Path, scratch_folder: &Path) -> io::Result<Self> {
        let folder = node_folder.join("suspects");
        fs::create_dir_all(&folder)?;
        let first_mark = scratch_folder.join("first-mark");
        fs::write(&first_mark, ".")?;
        Ok(Self { folder, first_mark, turns: RwLock::default(), in_hand: Mutex::default(), left_hand: Condvar::new() })
    }

    /// Runs `take` unless the file is set aside. `take` calls [`Attempt::begin`] when it is the file's turn.
    /// `has_survived` says whether the node is still at work afterwards.
    pub fn guard<T>(
        &self,
        sender: Option<Lei>,
        digest: Digest,
        has_survived: impl FnOnce() -> bool,
        take: impl FnOnce(&Attempt) -> NodeResult<T>,
    ) -> NodeResult<T> {
        let sender = sender.as_ref().map_or("replay", Lei::as_str);
        let mark = self.folder.join(format!("{sender}-{digest}"));
        let _in_hand = self.take_in_hand(&mark);
        let attempt = Attempt {
            deaths_before: mark.metadata().map_or(0, |mark| mark.len()),
            mark,
            first_mark: self.first_mark.clone(),
        };
        let (_shared, _alone);
        if attempt.deaths_before == 0 {
            _shared = self.turns.read().unwrap_or_else(PoisonError::into_inner);
        } else if attempt.deaths_before < MAX_DEATHS {
            _alone = self.turns.write().unwrap_or_else(PoisonError::into_inner);
        } else {
            let cause =
                "the node stopped twice while it read this file, and has set it aside: split it, or ask the operator";
            return Err(NodeError::refused(cause));
        }
        // A panic passes over the removal, and so counts as a death.
        let outcome = take(&attempt);
        if has_survived() {
            unless_absent(fs::remove_file(&attempt.mark))?;
        }
        outcome
    }

    /// Waits while another copy of the file is in hand.
    fn take_in_hand(&self, mark: &Path) -> InHand<'_> {
        let in_hand = self.in_hand.lock().unwrap_or_else(PoisonError::into_inner);
        let free = self.left_hand.wait_while(in_hand, |in_hand| in_hand.contains(mark));
        free.unwrap_or_else(PoisonError::into_inner).insert(mark.into());
        InHand { marks: self, mark: mark.into() }
    }

    /// The names of the marks of the files that were set aside in the last day.
    pub fn recently_set_aside(&self) -> Vec<String> {
        let mut names = Vec::new();
        let in_hand = self.in_hand.lock().unwrap_or_else(PoisonError::into_inner);
        for mark in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let Ok(metadata) = mark.metadata() else { continue };
            let is_recent = metadata.modified().is_ok_and(|at| at.elapsed().unwrap_or_default() < SHOWN_FOR);
            if metadata.len() >= MAX_DEATHS && is_recent && !in_hand.contains(&mark.path()) {
                names.push(mark.file_name().to_string_lossy().into());
            }
        }
        names
    }
}

impl Attempt {
    /// From here on, a death counts against the file.
    pub fn begin(&self) -> io::Result<()> {
        if self.deaths_before == 0 && fs::hard_link(&self.first_mark, &self.mark).is_ok() {
            return Ok(());
        }
        self.count(self.deaths_before + 1)
    }

    /// Until the next [`Self::begin`] the file only waits, and a death does not count against it.
    pub fn pause(&self) -> io::Result<()> {
        self.count(self.deaths_before)
    }

    /// The mark is replaced and not changed, since others may be links to the same file.
    fn count(&self, deaths: u64) -> io::Result<()> {
        unless_absent(fs::remove_file(&self.mark))?;
        if deaths == 0 { Ok(()) } else { fs::write(&self.mark, vec![b'.'; deaths as usize]) }
    }
}
