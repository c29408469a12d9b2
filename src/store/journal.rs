//! Every report that was ever received, with its verdict: by day of receipt, and by what it is about.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use chrono::Datelike;
use fjall::{Database, Keyspace, OwnedWriteBatch};
use serde::{Deserialize, Serialize};

use super::{
    decode, encode,
    results::{parties_key, parties_of},
    rows::{all_under, failed, get, open_keyspace, value},
};
use crate::{
    derivative::{Id, Parties},
    iso20022::Record,
    values::{Digest, Lei, WorkingDay, compact, time::Timestamp},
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
    /// The keys of the rejected rows.
    rejected: Keyspace,
    /// By parties, file and rule.
    by_rule: Keyspace,
}

/// The reports that have failed one rule.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Rejected {
    pub count: u64,
    pub last: Timestamp,
    /// A few, each with its UTI if it has one.
    pub examples: Vec<(Option<String>, String)>,
}

impl Rejected {
    const MAX_EXAMPLES: usize = 5;

    /// The examples of the later come first.
    pub fn add(&mut self, mut other: Self) {
        if other.last > self.last {
            std::mem::swap(self, &mut other);
        }
        self.count += other.count;
        self.examples.extend(other.examples.into_iter().take(Self::MAX_EXAMPLES - self.examples.len()));
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Row {
    #[serde(with = "compact::moment")]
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
    sender: Option<Lei>,
    documents: u32,
    rejected: Vec<usize>,
    by_rule: BTreeMap<(Parties, String), Rejected>,
    /// Each row, and its key by subject.
    rows: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Pages {
    pub fn new(entry: u64, received_at: Timestamp, sender: Option<Lei>) -> Self {
        Self {
            entry,
            received_at,
            sender,
            documents: 0,
            rejected: Vec::new(),
            by_rule: BTreeMap::new(),
            rows: Vec::new(),
        }
    }

    pub fn next_document(&mut self) {
        self.documents += 1;
    }

    pub fn add(&mut self, verdict: Option<&Verdict>, report: Option<&Record>) -> io::Result<()> {
        let verdict = verdict.filter(|verdict| !verdict.is_accepted());
        if let Some(verdict) = verdict {
            self.rejected.push(self.rows.len());
            let (parties, mut seen) = (verdict.parties(report, self.sender), BTreeSet::new());
            for rule in verdict.rules.iter().filter(|rule| seen.insert(&rule.id)) {
                let one = Rejected {
                    count: 1,
                    last: self.received_at,
                    examples: vec![(verdict.uti.clone(), rule.message.clone())],
                };
                self.by_rule.entry((parties, rule.id.clone())).or_default().add(one);
            }
        }
        let by_subject = report.and_then(|report| {
            let subject = Id::of(report)?;
            Some(match verdict {
                None => accepted_key(&subject, report.digest()),
                Some(_) => [&subject.0[..], &[REJECTED]].concat(),
            })
        });
        let received_at = (self.received_at.timestamp(), self.received_at.timestamp_subsec_nanos());
        self.rows.push((encode(&(received_at, (self.entry, self.documents), report, verdict))?, by_subject));
        Ok(())
    }
}

impl Journal {
    pub(super) fn open(database: &Database) -> io::Result<Self> {
        let keyspace = |name| open_keyspace(database, name);
        Ok(Self {
            rows: keyspace("journal")?,
            by_subject: keyspace("by_subject")?,
            rejected: keyspace("rejected")?,
            by_rule: keyspace("by_rule")?,
        })
    }

    pub(super) fn insert(&self, batch: &mut OwnedWriteBatch, pages: Pages) -> io::Result<()> {
        let file = file_key(pages.received_at, pages.entry);
        pages
            .rejected
            .iter()
            .for_each(|&place| batch.insert(&self.rejected, [&file[..], &(place as u32).to_be_bytes()].concat(), []));
        for ((parties, rule), rejected) in &pages.by_rule {
            batch.insert(
                &self.by_rule,
                [&parties_key(*parties), &file, rule.as_bytes()].concat(),
                encode(&(rule, rejected))?,
            );
        }
        let mut index = Vec::with_capacity(pages.rows.len());
        for (place, (row, by_subject)) in (0_u32..).zip(pages.rows) {
            let key = [&file[..], &place.to_be_bytes()].concat();
            index.extend(by_subject.map(|by_subject| [&by_subject[..], &key].concat()));
            batch.insert(&self.rows, key, row);
        }
        // A memtable takes keys faster in order.
        index.sort_unstable();
        index.into_iter().for_each(|key| batch.insert(&self.by_subject, key, []));
        Ok(())
    }

    pub(super) fn has_accepted(&self, subject: &Id, report: Digest) -> io::Result<bool> {
        let first = self.by_subject.prefix(accepted_key(subject, report)).next();
        first.map_or(Ok(false), |row| row.key().map(|_| true).map_err(failed))
    }

    /// In order of receipt. A weekend goes with its Friday.
    pub fn of_day(&self, day: WorkingDay) -> impl Iterator<Item = io::Result<Row>> + use<> {
        all_under(&self.rows, &day_key(day)).map(|row| decode(&row?.1))
    }

    pub fn of_file(&self, entry: u64, received_at: Timestamp) -> impl Iterator<Item = io::Result<Row>> + use<> {
        all_under(&self.rows, &file_key(received_at, entry)).map(|row| decode(&row?.1))
    }

    pub fn rejected_of_file(&self, entry: u64, received_at: Timestamp) -> impl Iterator<Item = io::Result<Row>> {
        let keys = self.rejected.prefix(file_key(received_at, entry)).map(|row| row.key().map_err(failed));
        keys.filter_map(|key| key.and_then(|key| get(&self.rows, &key)).transpose())
    }

    /// By rule, what was rejected from a day on, of the parties that are wanted on the day of each file.
    pub fn rejections(
        &self,
        since: WorkingDay,
        mut is_wanted: impl FnMut(Parties, WorkingDay) -> io::Result<bool>,
    ) -> io::Result<BTreeMap<String, Rejected>> {
        let (mut all, mut from) = (BTreeMap::<_, Rejected>::new(), Vec::new());
        while let Some(row) = self.by_rule.range(from..).next() {
            let parties = parties_of(&row.key().map_err(failed)?);
            let (group, mut day) = (parties_key(parties), since);
            from = [&group[..], &[0xFF]].concat();
            // One seek for each day that has any, and no reading of others' rows.
            while let Some(row) = self.by_rule.range([&group[..], &day_key(day)].concat()..from.clone()).next() {
                let (_, Rejected { last, .. }): (String, _) = value(row)?;
                day = WorkingDay::of(last);
                if is_wanted(parties, day)? {
                    for row in self.by_rule.prefix([&group[..], &day_key(day)].concat()) {
                        value(row).map(|(rule, rejected)| all.entry(rule).or_default().add(rejected))?;
                    }
                }
                day = day.next();
            }
        }
        Ok(all)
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
