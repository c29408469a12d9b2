//! Every report that was ever received, with its verdict: by day of receipt, and by what it is about.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use chrono::Datelike;
use fjall::Keyspace;
use serde::{Deserialize, Serialize};

use super::{
    damage::damaged_view,
    database::{Batch, Database},
    encoding::{decode, encode},
    parties_key::{parties_key, parties_of},
    rows::{all_under, failed, get, value},
};
use crate::{
    derivative::{Id, Parties},
    iso20022::Record,
    values::{Digest, EntryNumber, Lei, Uti, WorkingDay, compact, time::Timestamp},
    verify::{Category, Verdict},
};

/// No identity holds either byte, since neither occurs in UTF-8.
const REJECTED: u8 = 0xFE;
const ACCEPTED: u8 = 0xFF;

/// Every report that was received, with its verdict, and the indexes that find them.
#[derive(Clone)]
pub struct ReportHistory {
    /// By day, entry of the log, and place in the file.
    rows: Keyspace,
    /// The keys of those rows, by the derivative or portfolio and the report's digest. The value is the report's
    /// parties.
    by_subject: Keyspace,
    /// Like `by_subject`, for reports that failed Permission, by UTI and sender. A stranger may name any derivative,
    /// and must not add to the work of reading its history.
    unpermitted: Keyspace,
    /// The keys of the rejected rows.
    rejected: Keyspace,
    /// By parties, file and rule.
    by_rule: Keyspace,
}

/// The count of the reports that have failed one rule, with examples.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RuleRejections {
    pub count: u64,
    pub last: Timestamp,
    /// A few, each with its UTI if it has one.
    pub examples: Vec<(Option<String>, String)>,
}

impl RuleRejections {
    const MAX_EXAMPLES: usize = 5;

    /// Adds other rejections under the same rule. The examples of the later come first.
    pub fn add(&mut self, mut other: Self) {
        if other.last > self.last {
            std::mem::swap(self, &mut other);
        }
        self.count += other.count;
        self.examples.extend(other.examples.into_iter().take(Self::MAX_EXAMPLES.saturating_sub(self.examples.len())));
    }
}

/// One received report with its verdict, or a verdict on a whole document.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReportRow {
    #[serde(with = "compact::moment")]
    pub received_at: Timestamp,
    /// The entry of the log that holds its file, and the number of its document there.
    pub document: (EntryNumber, u32),
    /// `None` for a verdict on a whole document.
    pub report: Option<Record>,
    /// `None` if it was accepted.
    pub verdict: Option<Verdict>,
}

/// One file's rows for the [`ReportHistory`], before they are stored.
pub(super) struct HistoryBatch {
    entry: EntryNumber,
    received_at: Timestamp,
    sender: Option<Lei>,
    documents: u32,
    rejected: Vec<usize>,
    by_rule: BTreeMap<(Parties, String), RuleRejections>,
    rows: Vec<(Vec<u8>, Option<IndexEntry>)>,
}

/// How a row is found by its subject. Each key goes on with that of the row.
enum IndexEntry {
    BySubject { key: Vec<u8>, parties: Parties },
    Unpermitted { key: Vec<u8> },
}

/// The key of a report's row: the day, the entry of the log, and the place in the file.
type RowKey = [u8; 16];

impl HistoryBatch {
    pub fn new(entry: EntryNumber, received_at: Timestamp, sender: Option<Lei>) -> Self {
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
                let one = RuleRejections {
                    count: 1,
                    last: self.received_at,
                    examples: vec![(verdict.uti.clone(), rule.message.clone())],
                };
                self.by_rule.entry((parties, rule.id.clone())).or_default().add(one);
            }
        }
        let index_entry = report.and_then(|report| self.index_entry(report, verdict));
        let received_at = (self.received_at.timestamp(), self.received_at.timestamp_subsec_nanos());
        self.rows.push((encode(&(received_at, (self.entry, self.documents), report, verdict))?, index_entry));
        Ok(())
    }

    fn index_entry(&self, report: &Record, rejection: Option<&Verdict>) -> Option<IndexEntry> {
        let (subject, parties) = (Id::of(report)?, Parties::of(report));
        let Some(rejection) = rejection else {
            return Some(IndexEntry::BySubject { key: accepted_key(&subject, report.digest()), parties });
        };
        if rejection.category != Some(Category::Permission) {
            return Some(IndexEntry::BySubject { key: [&subject.0[..], &[REJECTED]].concat(), parties });
        }
        let uti = rejection.uti.as_ref()?.parse().ok()?;
        Some(IndexEntry::Unpermitted { key: unpermitted_key(&uti, self.sender) })
    }
}

impl ReportHistory {
    pub(super) fn open(database: &Database) -> io::Result<Self> {
        let keyspace = |name| database.keyspace(name);
        Ok(Self {
            rows: keyspace("reports")?,
            by_subject: keyspace("by_subject")?,
            unpermitted: keyspace("unpermitted")?,
            rejected: keyspace("rejected")?,
            by_rule: keyspace("by_rule")?,
        })
    }

    pub(super) fn insert(&self, batch: &mut Batch, history_batch: HistoryBatch) -> io::Result<()> {
        let file = file_key(history_batch.received_at, history_batch.entry);
        for &place in &history_batch.rejected {
            batch.insert(&self.rejected, [&file[..], &(place as u32).to_be_bytes()].concat(), []);
        }
        for ((parties, rule), rejected) in &history_batch.by_rule {
            batch.insert(
                &self.by_rule,
                [&parties_key(*parties), &file, rule.as_bytes()].concat(),
                encode(&(rule, rejected))?,
            );
        }
        let mut index = Vec::with_capacity(history_batch.rows.len());
        for (place, (row, index_entry)) in (0_u32..).zip(history_batch.rows) {
            let row_key = [&file[..], &place.to_be_bytes()].concat();
            match index_entry {
                Some(IndexEntry::BySubject { key, parties }) => index.push(([key, row_key.clone()].concat(), parties)),
                Some(IndexEntry::Unpermitted { key }) => {
                    batch.insert(&self.unpermitted, [key, row_key.clone()].concat(), [])
                }
                None => {}
            }
            batch.insert(&self.rows, row_key, row);
        }
        // A memtable takes keys faster in order.
        index.sort_unstable_by(|(first, _), (second, _)| first.cmp(second));
        for (key, parties) in index {
            batch.insert(&self.by_subject, key, parties_key(parties));
        }
        Ok(())
    }

    pub(super) fn has_accepted(&self, subject: &Id, report: Digest) -> io::Result<bool> {
        let first = self.by_subject.prefix(accepted_key(subject, report)).next();
        first.map_or(Ok(false), |row| row.key().map(|_| true).map_err(failed))
    }

    /// In order of receipt. A weekend goes with its Friday.
    pub fn of_day(&self, day: WorkingDay) -> impl Iterator<Item = io::Result<ReportRow>> + use<> {
        all_under(&self.rows, &day_key(day)).map(|row| decode(&row?.1))
    }

    pub fn of_file(
        &self,
        entry: EntryNumber,
        received_at: Timestamp,
    ) -> impl Iterator<Item = io::Result<ReportRow>> + use<> {
        all_under(&self.rows, &file_key(received_at, entry)).map(|row| decode(&row?.1))
    }

    pub fn rejected_of_file(
        &self,
        entry: EntryNumber,
        received_at: Timestamp,
    ) -> impl Iterator<Item = io::Result<ReportRow>> {
        self.rejected.prefix(file_key(received_at, entry)).map(|row| self.listed(&row.key().map_err(failed)?))
    }

    /// By rule, what was rejected from a day on, of the parties that are wanted on the day of each file.
    pub fn rejections(
        &self,
        since: WorkingDay,
        mut is_wanted: impl FnMut(Parties, WorkingDay) -> io::Result<bool>,
    ) -> io::Result<BTreeMap<String, RuleRejections>> {
        let (mut all, mut from) = (BTreeMap::<_, RuleRejections>::new(), Vec::new());
        while let Some(row) = self.by_rule.range(from..).next() {
            let parties = parties_of(&row.key().map_err(failed)?)?;
            let (group, mut day) = (parties_key(parties), since);
            from = [&group[..], &[0xFF]].concat();
            // One seek for each day that has any, and no reading of others' rows.
            while let Some(row) = self.by_rule.range([&group[..], &day_key(day)].concat()..from.clone()).next() {
                let (_, RuleRejections { last, .. }): (String, _) = value(row)?;
                day = WorkingDay::of(last);
                if is_wanted(parties, day)? {
                    for row in self.by_rule.prefix([&group[..], &day_key(day)].concat()) {
                        let (rule, rejected) = value(row)?;
                        all.entry(rule).or_default().add(rejected);
                    }
                }
                day = day.next();
            }
        }
        Ok(all)
    }

    /// The accepted reports about a derivative or a portfolio, in order of receipt.
    pub fn accepted_about(&self, subject: &Id) -> io::Result<Vec<ReportRow>> {
        let mut keys = Vec::new();
        for row in self.by_subject.prefix([&subject.0[..], &[ACCEPTED]].concat()) {
            keys.push(row_key(&row.key().map_err(failed)?)?);
        }
        self.rows_at(keys)
    }

    /// The reports with this UTI whose parties are wanted, in order of receipt. The others are not read. Of those that
    /// failed Permission it gives one sender's, or with `None` everyone's.
    pub fn about_uti(
        &self,
        uti: &Uti,
        sender: Option<Lei>,
        is_wanted: impl Fn(Parties) -> bool,
    ) -> io::Result<Vec<ReportRow>> {
        let mut keys = Vec::new();
        for row in self.by_subject.prefix(Id::prefix(uti).0) {
            let (key, parties) = row.into_inner().map_err(failed)?;
            if is_wanted(parties_of(&parties)?) {
                keys.push(row_key(&key)?);
            }
        }
        for row in self.unpermitted.prefix(unpermitted_key(uti, sender)) {
            keys.push(row_key(&row.key().map_err(failed)?)?);
        }
        self.rows_at(keys)
    }

    fn rows_at(&self, mut keys: Vec<RowKey>) -> io::Result<Vec<ReportRow>> {
        keys.sort_unstable();
        keys.iter().map(|key| self.listed(key)).collect()
    }

    /// Reads a row that an index lists, and that must therefore exist.
    fn listed(&self, key: &[u8]) -> io::Result<ReportRow> {
        get(&self.rows, key)?.ok_or_else(|| damaged_view("the register has lost a report"))
    }
}

fn row_key(index_key: &[u8]) -> io::Result<RowKey> {
    index_key.last_chunk().copied().ok_or_else(|| damaged_view("a key of the reports' index is too short"))
}

fn unpermitted_key(uti: &Uti, sender: Option<Lei>) -> Vec<u8> {
    let mut key = Id::prefix(uti).0;
    if let Some(sender) = sender {
        key.extend(sender.as_bytes());
    }
    key
}

fn day_key(day: WorkingDay) -> [u8; 4] {
    day.date().num_days_from_ce().to_be_bytes()
}

fn file_key(received_at: Timestamp, entry: EntryNumber) -> Vec<u8> {
    [&day_key(WorkingDay::of(received_at))[..], &entry.to_be_bytes()].concat()
}

/// Half a digest is plenty to tell the reports of one derivative apart.
fn accepted_key(subject: &Id, report: Digest) -> Vec<u8> {
    [&subject.0[..], &[ACCEPTED], &report.0[..16]].concat()
}
