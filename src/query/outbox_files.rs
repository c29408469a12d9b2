//! The files in a party's outbox that it may still be given.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::PathBuf,
};

use chrono::NaiveDate;
use rustix::fs::{Mode, OFlags};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Snapshot;
use crate::{
    access::IssuedAt,
    store::{Books, ControlState},
    values::{Digest, Lei, UpdateNumber, WorkingDay, time},
};

/// A file up to this size is hashed when it is listed, if the log has no digest for it.
const MAX_HASHED_BYTES: u64 = 1 << 20;

/// One party's outbox folder, as that party may read it.
pub struct PartyOutbox {
    snapshot: Snapshot,
    party: Lei,
    folder: PathBuf,
}

/// A file in a party's outbox.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Delivered")]
pub struct OutboxFile {
    pub name: String,
    pub bytes: u64,
    /// The day in its name. Feedback on instruments has none there, and goes by the day on which it was written.
    pub day: NaiveDate,
    /// The BLAKE3 digest of its bytes. It is null for a large file that the first release wrote.
    #[serde(default)]
    pub digest: Option<Digest>,
}

impl OutboxFile {
    fn of(name: String, file: &fs::Metadata) -> Option<Self> {
        let named = name.split('_').nth(3).and_then(time::date);
        let day = named.or_else(|| Some(time::Timestamp::from_timestamp(file.mtime(), 0)?.date_naive()))?;
        Some(Self { name, bytes: file.len(), day, digest: None })
    }

    /// The type in its name.
    pub fn kind(&self) -> &str {
        self.name.split('_').nth(1).unwrap_or_default()
    }
}

impl PartyOutbox {
    pub fn new(snapshot: Snapshot, party: Lei, folder: PathBuf) -> Self {
        Self { snapshot, party, folder }
    }

    /// In name order.
    pub fn files(&self) -> io::Result<Vec<OutboxFile>> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let delivered = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.'))?;
            OutboxFile::of(name, &entry.metadata().ok().filter(fs::Metadata::is_file)?)
        };
        let mut files = Vec::new();
        for file in entries.filter_map(|entry| delivered(entry.ok()?)) {
            if self.may_keep(&file.name)? {
                files.push(OutboxFile { digest: self.digest_of(&file)?, ..file });
            }
        }
        files.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    pub fn file(&self, name: &str) -> Option<File> {
        let is_plain = !name.starts_with('.') && !name.contains('/');
        if is_plain && self.may_keep(name).ok()? { open_plain(&self.folder.join(name)).ok() } else { None }
    }

    fn may_keep(&self, name: &str) -> io::Result<bool> {
        let today = self.snapshot.now().date_naive();
        may_keep(self.party, name, self.snapshot.books(), self.snapshot.control(), today)
    }

    fn digest_of(&self, file: &OutboxFile) -> io::Result<Option<Digest>> {
        let logged = self.snapshot.books().sent_file(self.party, &file.name)?.flatten();
        if logged.is_some() || file.bytes > MAX_HASHED_BYTES {
            return Ok(logged);
        }
        let Ok(opened) = open_plain(&self.folder.join(&file.name)) else { return Ok(None) };
        Ok(Some(blake3::Hasher::new().update_reader(opened)?.finalize().into()))
    }
}

/// A file for a client that can hold other parties' data, which the client may lose the right to.
pub struct SharedFile {
    /// The day that its data is of.
    pub day: NaiveDate,
    pub issued: IssuedAt,
}

impl SharedFile {
    /// A delivery that the books do not know was lost in a restore. It counts as older than any withdrawal.
    pub fn of_day(books: &Books, day: WorkingDay, version: u64) -> io::Result<Self> {
        Ok(Self { day: day.date(), issued: books.closing_issued(day, version)?.unwrap_or_default() })
    }

    pub fn of_notice(books: &Books, update: UpdateNumber, is_applied: bool, today: NaiveDate) -> io::Result<Self> {
        Ok(match books.notices_issued(update, is_applied)? {
            Some(issued) => Self { day: issued.on, issued },
            None => Self { day: today, issued: IssuedAt::default() },
        })
    }

    /// `None` for a file that holds only what its recipient has sent itself, or the results of that.
    fn named(name: &str, books: &Books, control: &ControlState, today: NaiveDate) -> io::Result<Option<Self>> {
        let parts: Vec<_> = name.split('_').collect();
        let [_sender, kind, _recipient, date, number, _part] = parts[..] else { return Ok(None) };
        if let (Some(stage), Ok(update)) = (kind.strip_prefix("lei-update-"), number.parse()) {
            return Self::of_notice(books, update, stage == "applied", today).map(Some);
        }
        match (date.parse(), number.strip_prefix('v').map(str::parse)) {
            (Ok(day), Some(Ok(number))) if kind != "reconciliation" => {
                Self::of_day(books, day, control.restores().version_in_name(number)).map(Some)
            }
            _ => Ok(None),
        }
    }
}

/// Whether a file in the recipient's outbox may still be given to it.
pub fn may_keep(
    recipient: Lei,
    name: &str,
    books: &Books,
    control: &ControlState,
    today: NaiveDate,
) -> io::Result<bool> {
    let shared = SharedFile::named(name, books, control, today)?;
    Ok(shared.is_none_or(|file| control.permits().may_keep_file(recipient, file.day, file.issued, today)))
}

/// Opens a file in a folder that a client may write to. A link could lead to another's, and a pipe would never end.
pub fn open_plain(path: &std::path::Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("it is not a plain file")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_with_no_day_in_its_name_goes_by_when_it_was_written() {
        let file = tempfile::tempfile().unwrap();
        file.set_modified(time::timestamp("2026-12-16T09:00:00Z").unwrap().into()).unwrap();
        let day = |name: &str| OutboxFile::of(name.into(), &file.metadata().unwrap()).unwrap().day.to_string();
        assert_eq!(day("north_trade-state_529900T8BM49AURSDO55_2026-12-15_v1_p1.xml"), "2026-12-15");
        assert_eq!(day("NCAES_FDBINS_TXMAD_TXMAD-000042_26.zip"), "2026-12-16");
    }
}
