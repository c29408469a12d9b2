//! The node's books, in sled: receipts, accounts, permits, rosters, closed days, runs, what members have signed,
//! discrepancies, and what is due. They are one tree, so that an entry of the log and the place after it go in
//! as one atomic batch.

use std::{io, ops::RangeInclusive, path::Path, thread, time::Duration};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Addressee, InstrumentStep, Position, decode, encode,
    fact::{Entry, Fact},
};
use crate::{
    end_of_day::Closing,
    federation::{Confirmation, Confirmed, Name, Posted, Signed, Summary},
    lei_update::Step,
    reconcile::Discrepancy,
    values::{Digest, Lei, WorkingDay, time::Timestamp},
};

const CACHE_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub struct Books(sled::Db);

/// A file that was taken in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// Of its entry in the log.
    pub number: u64,
    pub name: String,
    pub sender: Option<Lei>,
    pub received_at: Timestamp,
    pub digest: Digest,
    pub accepted: usize,
    /// Reports, and documents that failed the schema.
    pub rejected: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunRecord {
    pub number: u64,
    pub day: WorkingDay,
    /// `None` unless it concluded.
    pub summary: Option<Summary>,
    pub is_missed: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Archived {
    pub segment: u32,
    pub digest: Digest,
    pub at: Timestamp,
}

/// Files that the node owes its clients, by the entry that made them due.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Due {
    Answer(u64),
    /// Feedback or a reminder, for a venue.
    Letter(u64),
    /// Of a run that concluded at that time.
    Results {
        run: u64,
        at: Timestamp,
    },
    Day {
        entry: u64,
        day: WorkingDay,
        version: u32,
    },
    /// Of an LEI update, when it is approved and again when it is applied.
    Notices {
        entry: u64,
        update: u64,
        is_applied: bool,
    },
}

impl Due {
    pub fn entry(self) -> u64 {
        let (Self::Answer(entry)
        | Self::Letter(entry)
        | Self::Results { run: entry, .. }
        | Self::Day { entry, .. }
        | Self::Notices { entry, .. }) = self;
        entry
    }
}

impl Books {
    pub(super) fn open(folder: &Path) -> io::Result<Self> {
        let config = sled::Config::new().path(folder).cache_capacity(CACHE_BYTES);
        // sled's threads keep its lock for a moment after it is closed. We hold the log's, so no other node has it.
        for _ in 0..500 {
            match config.open() {
                Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
                    thread::sleep(Duration::from_millis(10));
                }
                opened => return Ok(Self(opened?)),
            }
        }
        Ok(Self(config.open()?))
    }

    pub(super) fn position(&self) -> io::Result<Position> {
        Ok(self.get("position")?.unwrap_or_default())
    }

    pub(super) fn apply(&self, entry: &Entry, position: Position) -> io::Result<()> {
        let number = position.entries;
        let mut batch = sled::Batch::default();
        let mut make_due = |due: Due| encode(&due).map(|value| batch.insert(due_key(due.entry()).as_bytes(), value));
        let row = match &entry.fact {
            Fact::Submission { name, sender, digest, documents, .. } => {
                make_due(Due::Answer(number))?;
                let rejected = || documents.iter().flat_map(|document| &document.rejected);
                let reports: usize = documents.iter().map(|document| document.reports).sum();
                let accepted = reports.saturating_sub(rejected().filter(|verdict| verdict.index.is_some()).count());
                let receipt = Receipt {
                    number,
                    name: name.clone(),
                    sender: *sender,
                    received_at: entry.at,
                    digest: *digest,
                    accepted,
                    rejected: rejected().count(),
                };
                let members: Vec<_> = documents.iter().map(|document| &document.member).collect();
                batch.insert(format!("members/{number}").as_bytes(), encode(&members)?);
                if let Some(sender) = sender {
                    batch.insert(format!("sent/{sender}/{number:020}").as_bytes(), encode(&receipt)?);
                    batch.insert(format!("known/{sender}/{digest}").as_bytes(), encode(&receipt)?);
                }
                Some((receipt_key(number), encode(&receipt)?))
            }
            Fact::Permitted { .. }
            | Fact::Withdrawn { .. }
            | Fact::FlaggedDead { .. }
            | Fact::Account { .. }
            | Fact::CaseClosed { .. }
            | Fact::ClockSet { .. } => Some(for_roll(number, entry)?),
            Fact::LeiUpdate(step) => {
                match **step {
                    Step::Approved { update, .. } => {
                        make_due(Due::Notices { entry: number, update, is_applied: false })?
                    }
                    Step::Applied { update, .. } => make_due(Due::Notices { entry: number, update, is_applied: true })?,
                    _ => {}
                }
                Some(for_roll(number, entry)?)
            }
            Fact::Instruments(step) => {
                if let InstrumentStep::Sent { to: Addressee::Client(_), .. } = **step {
                    make_due(Due::Letter(number))?;
                }
                None
            }
            Fact::DayClosed(closing) => {
                make_due(Due::Day { entry: number, day: closing.day, version: closing.version })?;
                Some((format!("closing/{}/{:010}", closing.day, closing.version), encode(closing)?))
            }
            Fact::Roster { number, signed } => Some((format!("roster/{number:020}"), encode(&(number, signed))?)),
            Fact::Archived { segment, digest } => Some((
                format!("archived/{segment:010}"),
                encode(&Archived { segment: *segment, digest: *digest, at: entry.at })?,
            )),
            Fact::RunBegun { day, .. } | Fact::DayMissed { day } => {
                let run = RunRecord {
                    number,
                    day: *day,
                    summary: None,
                    is_missed: matches!(entry.fact, Fact::DayMissed { .. }),
                };
                Some((run_key(number), encode(&run)?))
            }
            Fact::RunConcluded { run, summary } => {
                make_due(Due::Results { run: *run, at: entry.at })?;
                self.changed_run(*run, |run| run.summary = Some(*summary))?
            }
            Fact::Sent { entry, .. } => {
                batch.remove(due_key(*entry).as_bytes());
                None
            }
            Fact::Confirmation { confirmed, confirmation } => Some((
                format!("{}{number:020}", confirmations_key(confirmed.day, &confirmed.repositories)),
                encode(&(confirmed, confirmation))?,
            )),
            Fact::Bulletin(posted) => Some((format!("bulletin/{}/{}", posted.author, posted.day), encode(posted)?)),
            Fact::Discrepancy(discrepancy) => {
                let (key, value) = for_roll(number, entry)?;
                batch.insert(key.as_bytes(), value);
                Some((format!("discrepancy/{}/{number:020}", discrepancy.day), encode(discrepancy)?))
            }
            Fact::Exhibit { .. } | Fact::Renamed(_) | Fact::Results { .. } | Fact::Imported { .. } => None,
        };
        for (key, value) in row.into_iter().chain([("position".into(), encode(&position)?)]) {
            batch.insert(key.as_bytes(), value);
        }
        Ok(self.0.apply_batch(batch)?)
    }

    fn changed_run(&self, number: u64, change: impl FnOnce(&mut RunRecord)) -> io::Result<Option<(String, Vec<u8>)>> {
        let Some(mut run) = self.get(&run_key(number))? else { return Ok(None) };
        change(&mut run);
        Ok(Some((run_key(number), encode(&run)?)))
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        Ok(self.0.flush().map(drop)?)
    }

    /// Each with its number, in that order.
    pub fn rosters(&self) -> impl DoubleEndedIterator<Item = io::Result<(u64, Signed)>> + use<> {
        self.all("roster/".into())
    }

    /// The one in force.
    pub fn roster(&self) -> io::Result<Option<(u64, Signed)>> {
        self.rosters().next_back().transpose()
    }

    pub fn archived(&self) -> impl DoubleEndedIterator<Item = io::Result<Archived>> + use<> {
        self.all("archived/".into())
    }

    /// The last time that a sender's file with these bytes was verified.
    pub fn receipt_of(&self, sender: Lei, digest: Digest) -> io::Result<Option<Receipt>> {
        self.get(&format!("known/{sender}/{digest}"))
    }

    /// The latest first.
    pub fn receipts_of(&self, sender: Lei, before: u64) -> impl Iterator<Item = io::Result<Receipt>> + use<> {
        let range = format!("sent/{sender}/")..format!("sent/{sender}/{before:020}");
        self.0.range(range).values().rev().map(|bytes| decode(&bytes?))
    }

    /// The name of each document of a file, if it is in a zip archive.
    pub fn members(&self, receipt: u64) -> io::Result<Vec<Option<String>>> {
        Ok(self.get(&format!("members/{receipt}"))?.unwrap_or_default())
    }

    pub fn receipts(&self) -> impl DoubleEndedIterator<Item = io::Result<Receipt>> + use<> {
        self.all("receipt/".into())
    }

    pub fn receipt(&self, number: u64) -> io::Result<Receipt> {
        self.get(&receipt_key(number))?
            .ok_or_else(|| io::Error::other("the books have lost a receipt: run `intertr rebuild`"))
    }

    /// The entries that the roll takes.
    pub(super) fn roll(&self) -> impl Iterator<Item = io::Result<(u64, Entry)>> + use<> {
        self.all("roll/".into())
            .map(|row| row.and_then(|(number, json): (u64, String)| Ok((number, serde_json::from_str(&json)?))))
    }

    /// Those of one day or of all, by day and version.
    pub fn closings(&self, day: Option<WorkingDay>) -> impl DoubleEndedIterator<Item = io::Result<Closing>> + use<> {
        self.all(day.map_or("closing/".into(), |day| format!("closing/{day}/")))
    }

    /// The oldest first.
    pub fn due(&self) -> io::Result<Vec<Due>> {
        self.all("due/".into()).collect()
    }

    pub fn runs(&self) -> impl DoubleEndedIterator<Item = io::Result<RunRecord>> + use<> {
        self.all("run/".into())
    }

    pub fn run(&self, number: u64) -> io::Result<Option<RunRecord>> {
        self.get(&run_key(number))
    }

    pub fn last_concluded_run(&self) -> io::Result<Option<RunRecord>> {
        self.runs().rfind(|run| !matches!(run, Ok(RunRecord { summary: None, .. }))).transpose()
    }

    /// By the two names, and for each two in the order that they came.
    pub fn confirmations(&self, day: WorkingDay) -> io::Result<Vec<(Confirmed, Confirmation)>> {
        self.all(format!("confirmation/{day}/")).collect()
    }

    pub fn confirmations_of(&self, day: WorkingDay, names: &[Name; 2]) -> io::Result<Vec<(Confirmed, Confirmation)>> {
        self.all(confirmations_key(day, names)).collect()
    }

    /// An author's latest: of one day, or with `None` of any.
    pub fn bulletin(&self, author: &Name, day: Option<WorkingDay>) -> io::Result<Option<Posted>> {
        self.all(format!("bulletin/{author}/{}", day.map(|day| day.to_string()).unwrap_or_default()))
            .next_back()
            .transpose()
    }

    /// The latest of each day in a range.
    pub fn bulletins(
        &self,
        author: &Name,
        days: RangeInclusive<NaiveDate>,
    ) -> impl Iterator<Item = io::Result<Posted>> + use<> {
        let [first, last] = [days.start(), days.end()].map(|day| format!("bulletin/{author}/{day}"));
        (first <= last).then(|| self.0.range(first..=last)).into_iter().flatten().map(|row| decode(&row?.1))
    }

    pub fn discrepancies(&self, day: WorkingDay) -> io::Result<Vec<Discrepancy>> {
        self.all(format!("discrepancy/{day}/")).collect()
    }

    fn get<T: DeserializeOwned>(&self, key: &str) -> io::Result<Option<T>> {
        self.0.get(key)?.map(|bytes| decode(&bytes)).transpose()
    }

    fn all<T: DeserializeOwned>(&self, prefix: String) -> impl DoubleEndedIterator<Item = io::Result<T>> + use<T> {
        self.0.scan_prefix(prefix).values().map(|bytes| decode(&bytes?))
    }
}

fn for_roll(number: u64, entry: &Entry) -> io::Result<(String, Vec<u8>)> {
    Ok((format!("roll/{number:020}"), encode(&(number, serde_json::to_string(entry)?))?))
}

fn receipt_key(number: u64) -> String {
    format!("receipt/{number:020}")
}

fn due_key(entry: u64) -> String {
    format!("due/{entry:020}")
}

fn run_key(number: u64) -> String {
    format!("run/{number:020}")
}

fn confirmations_key(day: WorkingDay, [first, second]: &[Name; 2]) -> String {
    format!("confirmation/{day}/{first}/{second}/")
}
