//! Brings the archive up to date with the log. It first makes sure that the archive is the one that the log's notes of
//! earlier copies speak of, since a missing mount or a mistyped bucket would take new copies just as well.

use std::{
    fs, io,
    ops::Range,
    path::PathBuf,
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::{
    admin::AdminCommand,
    service::NodeDir,
    store::{Archive, segment_name},
    values::Digest,
};

pub(super) const DAY: Duration = Duration::from_secs(24 * 3600);
/// The wait after a copy has failed. It doubles with each further failure.
const FIRST_WAIT: Duration = Duration::from_secs(15);
const LONGEST_WAIT: Duration = Duration::from_secs(10 * 60);
/// Other bytes under a copy's name go away only when a person removes them, and each look is a download.
const WAIT_AFTER_MISMATCH: Duration = Duration::from_secs(3600);

/// The task that copies the log's sealed segments to the archive.
pub(super) struct Archiver {
    archive: Archive,
    log: PathBuf,
    keep_local_days: Option<u32>,
    /// The last hash of the copy that was last found to be ours, which saves reading the log for it again.
    confirmed: Option<(u32, Digest)>,
    backoff: Option<Backoff>,
}

/// The wait before a segment whose copy has failed is tried again.
struct Backoff {
    segment: u32,
    cause: String,
    since: Instant,
    wait: Duration,
}

impl Archiver {
    /// `None` if the config names no archive.
    pub fn of(node_dir: &NodeDir) -> Option<Self> {
        Some(Self {
            archive: node_dir.archive()?,
            log: node_dir.folder().join("log"),
            keep_local_days: node_dir
                .config()
                .archive
                .keep_local_days
                .map(|days| days.0.try_into().unwrap_or(u32::MAX)),
            confirmed: None,
            backoff: None,
        })
    }

    pub fn archive(&self) -> &Archive {
        &self.archive
    }

    /// Returns the number of files that it copied. `with_last` seals the one that is being written, too.
    pub fn run(
        &mut self,
        with_last: bool,
        send_command: &mut dyn FnMut(AdminCommand) -> io::Result<Value>,
    ) -> io::Result<usize> {
        let unarchived: Range<u32> = serde_json::from_value(send_command(AdminCommand::Seal { with_last })?)?;
        if unarchived.start > 1 {
            self.check_has(unarchived.start - 1)?;
        }
        for segment in unarchived.clone() {
            let digest = self.copy_unless_waiting(segment)?;
            send_command(AdminCommand::NoteArchived { segment, digest })?;
            tracing::info!(segment, "a file of the log is archived");
            if segment == 1 && self.archive.is_on_the_disk_of(&self.log) {
                tracing::warn!("the archive is on the log's own disk, and would be lost with it: is a mount missing?");
            }
        }
        // An archive that was begun anew, or that expires old objects, lacks the oldest files.
        if unarchived.start > 2 && self.archive.size_of(1)?.is_none() {
            return Err(io::Error::other(format!(
                "the archive lacks {}, so no node can be restored from it: put the oldest copies back",
                segment_name(1)
            )));
        }
        if with_last && let Some(days) = self.keep_local_days {
            self.check_has_all_older_than(days, unarchived.start)?;
            send_command(AdminCommand::LetGo { days })?;
        }
        Ok(unarchived.len())
    }

    /// Fails unless the archive has a copy of this file that belongs to this log.
    fn check_has(&mut self, segment: u32) -> io::Result<()> {
        let Some(last_hash) = self.archive.last_hash_of(segment)? else {
            let (place, question) = match &self.archive {
                Archive::Folder(folder) => (folder.display().to_string(), "Is a mount missing?"),
                Archive::S3 { bucket, prefix, .. } => {
                    (format!("s3://{bucket}/{prefix}"), "Is it the right bucket, and may the key read it?")
                }
            };
            return Err(io::Error::other(format!(
                "the archive is not where it was: {} was archived, but is not in {place}. {question} \
                 To fill a new archive, run `intertr archive --again`",
                segment_name(segment)
            )));
        };
        if self.confirmed != Some((segment, last_hash)) {
            self.archive.check_is_ours(segment, last_hash, &self.log)?;
            self.confirmed = Some((segment, last_hash));
        }
        Ok(())
    }

    fn copy_unless_waiting(&mut self, segment: u32) -> io::Result<Digest> {
        let mut wait = FIRST_WAIT;
        if let Some(backoff) = self.backoff.as_ref().filter(|backoff| backoff.segment == segment) {
            if backoff.since.elapsed() < backoff.wait {
                return Err(io::Error::other(backoff.cause.clone()));
            }
            wait = LONGEST_WAIT.min(2 * backoff.wait);
        }
        let copied = self.copy(segment);
        if let Err(error) = &copied {
            if error.kind() == io::ErrorKind::AlreadyExists {
                wait = WAIT_AFTER_MISMATCH;
            }
            self.backoff = Some(Backoff { segment, cause: error.to_string(), since: Instant::now(), wait });
        }
        copied
    }

    fn copy(&mut self, segment: u32) -> io::Result<Digest> {
        let path = self.log.join(segment_name(segment));
        if path.try_exists()? {
            return self.archive.keep(segment, &path);
        }
        // A restore with `keep_local_days` leaves files in the archive, and the notes of the last copies were lost.
        self.check_has(segment)?;
        self.archive.fetch(segment, &mut io::sink())
    }

    /// Looks for the copy of each file that may be about to leave the disk. A file was archived after its last change,
    /// so one that changed since then stays anyway.
    fn check_has_all_older_than(&self, days: u32, first_unarchived: u32) -> io::Result<()> {
        for segment in 1..first_unarchived {
            let local = match fs::metadata(self.log.join(segment_name(segment))) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                found => found?,
            };
            let is_old = local.modified()?.elapsed().unwrap_or_default() >= DAY * days;
            if is_old && self.archive.size_of(segment)? != Some(local.len()) {
                return Err(io::Error::other(format!(
                    "the archive has lost or changed {}, so no file leaves this disk: run `intertr archive --again`",
                    segment_name(segment)
                )));
            }
        }
        Ok(())
    }
}
