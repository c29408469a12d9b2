//! How much of the disk a client may take: what leaves room for the day's other work, and no more than its daily quota.

use std::{io, path::Path};

use chrono::NaiveDate;

use crate::{
    config::Limits,
    error::{NodeError, NodeResult, Obstacle},
    store::Books,
    values::{Lei, time::Timestamp},
};

/// Above this in a day, a client may not have taken more than is still free. So one client cannot fill a disk that is
/// smaller than its quota.
const ALWAYS_FAIR_BYTES: u64 = 256 << 20;

/// The free space on the node's disk, with the limits on how much of it clients may take.
pub struct DiskRoom<'a> {
    pub free_bytes: u64,
    limits: &'a Limits,
}

impl<'a> DiskRoom<'a> {
    pub fn of(folder: &Path, limits: &'a Limits) -> io::Result<Self> {
        let disk = rustix::fs::statvfs(folder)?;
        Ok(Self { free_bytes: disk.f_bavail.saturating_mul(disk.f_frsize), limits })
    }

    /// Fails unless so many more bytes leave the room that the day's other work needs.
    pub fn check(&self, bytes: u64) -> NodeResult<()> {
        let needed = bytes.saturating_add(self.limits.free_disk_mib.0 << 20);
        if self.free_bytes >= needed { Ok(()) } else { Err(Obstacle::DiskFull.into()) }
    }

    /// Leaves out room that is promised to files which are not all written yet.
    pub fn less(self, bytes: u64) -> Self {
        Self { free_bytes: self.free_bytes.saturating_sub(bytes), ..self }
    }

    /// Fails if a file that takes so many bytes is too much for the disk or for its sender's quota.
    pub fn check_file(&self, sender: Option<Lei>, bytes: u64, books: &Books, received_at: Timestamp) -> NodeResult<()> {
        match sender {
            Some(sender) => self.check_for(sender, bytes, books, received_at.date_naive()),
            None => self.check(bytes),
        }
    }

    /// Fails too if they would take the client over its quota for the day.
    pub fn check_for(&self, client: Lei, bytes: u64, books: &Books, today: NaiveDate) -> NodeResult<()> {
        let over_quota =
            |cause: &str| NodeError::over_quota(format!("{cause}: send this after midnight UTC, or ask the operator"));
        let used = books.bytes_charged(client, today)?;
        let quota_mib = self.limits.stored_mib_per_day.0;
        if bytes > quota_mib << 20 {
            let cause = format!("one LEI may have {quota_mib} MiB stored in a day, and this alone takes more");
            return Err(NodeError::over_quota(format!("{cause}: split it over several days, or ask the operator")));
        }
        if used.saturating_add(bytes) > quota_mib << 20 {
            return Err(over_quota(&format!("one LEI may have {quota_mib} MiB stored in a day")));
        }
        self.check(bytes)?;
        if used > self.free_bytes.max(ALWAYS_FAIR_BYTES) {
            return Err(over_quota("this LEI has had its share of the node's disk for today"));
        }
        Ok(())
    }
}
