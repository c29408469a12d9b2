//! Takes the files that firms drop into their inboxes, once they are whole.

use std::{
    collections::HashMap,
    fs::{self, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use super::{CancelToken, NodeDir};
use crate::{
    delivery::Outbox,
    federation::MemberRole,
    node::{Declined, Node, TakenFile, open_plain},
    store::{Upload, create_private, unless_absent},
    values::{Digest, Lei},
};

/// A file that is not well-formed may be an upload that has stalled. After so long it is rejected for what it is.
const PATIENCE_WITH_BROKEN: Duration = Duration::from_secs(600);
/// A file that was too much for the disk is read again after so long, or as soon as there is more room.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(600);
/// Of one inbox, in one scan.
const MAX_FILES: usize = 10_000;
/// In one outbox. Beyond it a file that is refused is only renamed.
const MAX_REFUSALS: usize = 1_000;
const IGNORED_ENDINGS: [&str; 5] = [".part", ".filepart", ".partial", ".tmp", ".refused"];

/// It differs after any change to a file, and sorts by the time of that.
type FileStamp = (i64, i64, u64, u64);

pub(super) struct Inboxes {
    node_dir: NodeDir,
    seen: HashMap<PathBuf, InboxFile>,
}

#[derive(Clone, Copy)]
struct InboxFile {
    stamp: FileStamp,
    since: Instant,
    is_broken: bool,
    /// Set if it was too much for the disk. Finding that out may take a whole verification.
    lacked_room: Option<LackOfRoom>,
}

#[derive(Clone, Copy)]
struct LackOfRoom {
    at: Instant,
    /// What was free then, beyond the reserve.
    spare_bytes: u64,
}

impl LackOfRoom {
    fn now(node: &Node) -> io::Result<Self> {
        let reserve = node.config().limits.free_disk_mib.0 << 20;
        Ok(Self { at: Instant::now(), spare_bytes: node.free_disk_bytes()?.saturating_sub(reserve) })
    }

    /// Whether a tenth more is to spare, or the wait is over.
    fn may_have_passed(&self, node: &Node) -> io::Result<bool> {
        let has_more = Self::now(node)?.spare_bytes > self.spare_bytes.saturating_add(self.spare_bytes / 10);
        Ok(has_more || self.at.elapsed() >= WAIT_FOR_ROOM)
    }
}

fn stamp(file: &Metadata) -> FileStamp {
    (file.ctime(), file.ctime_nsec(), file.ino(), file.len())
}

impl Inboxes {
    pub fn new(node_dir: NodeDir) -> Self {
        Self { node_dir, seen: HashMap::new() }
    }

    /// One firm's trouble holds up no other's files.
    pub fn scan(&mut self, node: &Node, stop: &CancelToken) -> io::Result<()> {
        self.node_dir.config.drop_folders = node.config().drop_folders.clone();
        let firms = if node.status().role == Some(MemberRole::Repository) || node.takes_instruments() {
            node.control()?.accounts.firms()
        } else {
            Default::default()
        };
        let before = std::mem::take(&mut self.seen);
        let about = |firm, error: io::Error| io::Error::new(error.kind(), format!("the inbox of {firm}: {error}"));
        firms
            .into_iter()
            .map(|firm| self.scan_one(node, firm, &before, stop).map_err(|error| about(firm, error)))
            .fold(Ok(()), Result::and)
    }

    fn scan_one(
        &mut self,
        node: &Node,
        firm: Lei,
        before: &HashMap<PathBuf, InboxFile>,
        stop: &CancelToken,
    ) -> io::Result<()> {
        let (inbox, mut unchanged_files) = (self.node_dir.make_drop_folders(firm)?, Vec::new());
        let is_offered = |entry: &fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().to_lowercase();
            !name.starts_with('.') && !IGNORED_ENDINGS.iter().any(|ending| name.ends_with(ending))
        };
        for entry in fs::read_dir(inbox)?.flatten().filter(is_offered).take(MAX_FILES) {
            let (path, Ok(stamp)) = (entry.path(), entry.metadata().as_ref().map(stamp)) else { continue };
            let unchanged = before.get(&path).filter(|seen| seen.stamp == stamp);
            let settling = Duration::from_secs(self.node_dir.config.drop_folders.settle_seconds.0);
            if let Some(seen) = unchanged
                .filter(|seen| seen.since.elapsed() >= if seen.is_broken { PATIENCE_WITH_BROKEN } else { settling })
            {
                unchanged_files.push((path.clone(), *seen));
            }
            self.seen.insert(
                path,
                unchanged.copied().unwrap_or(InboxFile {
                    stamp,
                    since: Instant::now(),
                    is_broken: false,
                    lacked_room: None,
                }),
            );
        }
        unchanged_files
            .sort_by(|(a, of_a), (b, of_b)| (of_a.stamp.0, of_a.stamp.1, a).cmp(&(of_b.stamp.0, of_b.stamp.1, b)));
        for (path, seen) in unchanged_files.into_iter().take_while(|_| stop.pause(Duration::ZERO)) {
            if let Some(lack) = seen.lacked_room
                && !lack.may_have_passed(node)?
            {
                return Err(io::ErrorKind::StorageFull.into());
            }
            let is_dealt_with = match take(node, firm, &path, seen) {
                Ok(is_dealt_with) => is_dealt_with,
                Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                    self.seen.insert(path, InboxFile { lacked_room: Some(LackOfRoom::now(node)?), ..seen });
                    return Err(error);
                }
                Err(error) => match Declined::inside(&error) {
                    Some(declined) => refuse(node, firm, &path, declined.to_string())?,
                    None => return Err(error),
                },
            };
            if !is_dealt_with {
                self.seen.insert(path, InboxFile { is_broken: true, ..seen });
            }
        }
        Ok(())
    }
}

/// False if the file may lack its end. It leaves the inbox only once it is in the log.
fn take(node: &Node, firm: Lei, path: &Path, seen: InboxFile) -> io::Result<bool> {
    let is_unchanged = || fs::symlink_metadata(path).is_ok_and(|found| stamp(&found) == seen.stamp);
    let (name, max_mib, bytes) =
        (path.file_name().unwrap_or_default().to_string_lossy(), node.config().limits.file_mib.0, seen.stamp.3);
    let file = match open_plain(path) {
        _ if !is_unchanged() => return Ok(true),
        Ok(_) if bytes > max_mib << 20 => {
            return refuse(node, firm, path, format!("the limit is {max_mib} MiB: zip the file, or split it"));
        }
        Ok(file) => file,
        Err(error) => {
            return refuse(node, firm, path, format!("it must be a plain file that the node may read: {error}"));
        }
    };
    node.check_has_room(bytes)?;
    let mut copy = node.scratch_file()?;
    io::copy(&mut io::Read::take(file, bytes), &mut copy)?;
    if !is_unchanged() {
        return Ok(true);
    }
    let upload = Upload::of(&name, Some(firm), copy)?;
    if node.takes_instruments() {
        // A zip archive's directory is at its end.
        if !seen.is_broken
            && name.parse::<crate::instruments::FileName>().is_ok()
            && zip::ZipArchive::new(&upload.copy).is_err()
        {
            return Ok(false);
        }
        return match node.notify(firm, upload)? {
            Ok(_) if is_unchanged() => unless_absent(fs::remove_file(path)).map(|()| true),
            Ok(_) => Ok(true),
            Err(refusal) => refuse(node, firm, path, refusal.0),
        };
    }
    let Some(TakenFile { receipt, is_new }) =
        node.take(firm, upload, false, |read| seen.is_broken || !read.may_be_cut_short())?
    else {
        return Ok(false);
    };
    if !is_new {
        node.answer_again(&receipt)?;
    }
    if is_unchanged() { unless_absent(fs::remove_file(path)).map(|()| true) } else { Ok(true) }
}

/// The file stays, under a name that is left alone, and the outbox gets the cause.
fn refuse(node: &Node, firm: Lei, path: &Path, cause: String) -> io::Result<bool> {
    let file = path.file_name().unwrap_or_default().to_string_lossy();
    // Two refusals have one name only if they say the same.
    let mark = hex::encode(&Digest::of(format!("{file}\n{cause}").as_bytes()).0[..4]);
    if refusals_in(&node.outboxes().of(firm)) < MAX_REFUSALS {
        let name = format!("{}_refusal_{firm}_{}_{mark}.json", node.sender()?, node.now().date_naive());
        let mut outbox = Outbox::new(node.outboxes(), None);
        outbox.deliver(firm, &name, |out| {
            Ok(serde_json::to_writer(out, &serde_json::json!({"format": 1, "file": file, "error": cause}))?)
        });
        outbox.delivered()?;
    }
    let start: String = file.chars().take(50).collect();
    unless_absent(fs::rename(path, path.with_file_name(format!("{start}.{mark}.refused")))).map(|()| true)
}

fn refusals_in(outbox: &Path) -> usize {
    let entries = fs::read_dir(outbox).into_iter().flatten().flatten();
    entries.filter(|entry| entry.file_name().to_string_lossy().split('_').nth(1) == Some("refusal")).count()
}

impl NodeDir {
    /// Returns the inbox.
    pub fn make_drop_folders(&self, firm: Lei) -> io::Result<PathBuf> {
        let outbox = self.outboxes().of(firm);
        let inbox = outbox.with_file_name("inbox");
        if !inbox.is_dir() {
            let folder = self.drop_folder().join(firm.as_str());
            if folder.is_symlink() && !folder.exists() {
                return Err(io::Error::other(format!("{} is a link that leads nowhere", folder.display())));
            }
            [&self.drop_folder(), &outbox, &inbox].into_iter().try_for_each(|folder| create_private(folder))?;
        }
        Ok(inbox)
    }
}
