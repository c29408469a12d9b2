//! Every report that was ever received, with its verdict: by day of receipt, and by what it is about.

use std::io;

use chrono::Datelike;
use fjall::{Database, Keyspace, OwnedWriteBatch};
use serde::{Deserialize, Serialize};

use super::{
    decode, encode,
    register::{failed, get, open_keyspace},
};
use crate::{
    derivative::Id,
    iso20022::Record,
    values::{Digest, WorkingDay, time::Timestamp},
    verify::Verdict,
};

/// No identity holds either byte, since neither occurs in UTF-8.
const REJECTED: u8 = 0xFE;
const ACCEPTED: u8 = 0xFF;

#[derive(Clone)]
pub struct Journal {
    /// By day, entry of the log, and place in the file.
    rows: Keyspace,
    /// The keys of those rows, by the derivative or portfolio and the report's digest.
    by_subject: Keyspace,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Row {
    pub received_at: Timestamp,
    /// The entry of the log that holds its file, and the number of its document there.
    pub document: (u64, u32),
    /// `None` for a verdict on a whole document.
    pub report: Option<Record>,
    /// `None` if it was accepted.
    pub verdict: Option<Verdict>,
}

/// The rows of one file, on their way in.
pub(super) struct Pages {
    entry: u64,
    received_at: Timestamp,
    documents: u32,
    /// Each row, and its key by subject.
    rows: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Pages {
    pub fn new(entry: u64, received_at: Timestamp) -> Self {
        Self { entry, received_at, documents: 0, rows: Vec::new() }
    }

    pub fn next_document(&mut self) {
        self.documents += 1;
    }

    pub fn add(&mut self, verdict: Option<&Verdict>, report: Option<&Record>) -> io::Result<()> {
        let verdict = verdict.filter(|verdict| !verdict.is_accepted());
        let by_subject = report.and_then(|report| {
            let subject = Id::of(report)?;
            Some(match verdict {
                None => accepted_key(&subject, report.digest()),
                Some(_) => [&subject.0[..], &[REJECTED]].concat(),
            })
        });
        self.rows.push((encode(&(self.received_at, (self.entry, self.documents), report, verdict))?, by_subject));
        Ok(())
    }
}

impl Journal {
    pub(super) fn open(database: &Database) -> io::Result<Self> {
        Ok(Self { rows: open_keyspace(database, "journal")?, by_subject: open_keyspace(database, "by_subject")? })
    }

    pub(super) fn insert(&self, batch: &mut OwnedWriteBatch, pages: Pages) {
        let file = file_key(pages.received_at, pages.entry);
        for (place, (row, by_subject)) in (0_u32..).zip(pages.rows) {
            let key = [&file[..], &place.to_be_bytes()].concat();
            if let Some(by_subject) = by_subject {
                batch.insert(&self.by_subject, [&by_subject[..], &key].concat(), []);
            }
            batch.insert(&self.rows, key, row);
        }
    }

    pub(super) fn has_accepted(&self, subject: &Id, report: Digest) -> io::Result<bool> {
        let first = self.by_subject.prefix(accepted_key(subject, report)).next();
        first.map_or(Ok(false), |row| row.key().map(|_| true).map_err(failed))
    }

    /// In order of receipt. A weekend goes with its Friday.
    pub fn of_day(&self, day: WorkingDay) -> impl Iterator<Item = io::Result<Row>> + use<> {
        self.rows.prefix(day_key(day)).map(|row| decode(&row.value().map_err(failed)?))
    }

    pub fn of_file(&self, entry: u64, received_at: Timestamp) -> impl Iterator<Item = io::Result<Row>> + use<> {
        self.rows.prefix(file_key(received_at, entry)).map(|row| decode(&row.value().map_err(failed)?))
    }

    /// In order of receipt, the reports whose subject begins with `prefix`.
    pub fn about(&self, prefix: &[u8]) -> io::Result<Vec<Row>> {
        let key_of = |row: fjall::Guard| Ok(row.key().map_err(failed)?.last_chunk().copied().unwrap_or_default());
        let mut keys: Vec<[u8; 16]> = self.by_subject.prefix(prefix).map(key_of).collect::<io::Result<_>>()?;
        keys.sort_unstable();
        keys.iter().filter_map(|key| get(&self.rows, key).transpose()).collect()
    }
}

fn day_key(day: WorkingDay) -> [u8; 4] {
    day.date().num_days_from_ce().to_be_bytes()
}

fn file_key(received_at: Timestamp, entry: u64) -> Vec<u8> {
    [&day_key(WorkingDay::of(received_at))[..], &entry.to_be_bytes()].concat()
}

/// Half a digest is plenty to tell the reports of one derivative apart.
fn accepted_key(subject: &Id, report: Digest) -> Vec<u8> {
    [&subject.0[..], &[ACCEPTED], &report.0[..16]].concat()
}
