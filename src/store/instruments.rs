//! The list of instruments, the records that await publication, and the files that have gone out about them.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Seek},
    path::PathBuf,
};

use chrono::NaiveDate;
use fjall::{Keyspace, Readable, Snapshot};
use serde::{Deserialize, Serialize};

use super::{
    damage::{CheckDepth, ExpectedFile, check_files, checksum_of},
    database::{Batch, Database},
    encoding::encode,
    files::sync_folder,
    rows::{failed, get, value},
};
use crate::{
    federation::MemberName,
    instruments::{Instrument, ListChange, ListedInstrument},
    iso20022::Slot,
    values::{Digest, EntryNumber, Lei},
};

/// A start looks at so many of the files that have gone out, the latest first. Each is checked again when it is read.
const FILES_CHECKED_AT_START: usize = 200;

/// The register's part about instruments: the list, the records that await publication, and the files that went out.
#[derive(Clone)]
pub struct InstrumentStore {
    /// By ISIN and MIC.
    list: Keyspace,
    /// By the day of their publication, ISIN and MIC.
    notified: Keyspace,
    notes: Keyspace,
    /// Holds the files that have gone out, by their entries' numbers.
    folder: PathBuf,
}

/// What the reporting log holds about instruments.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InstrumentStep {
    /// The attachment is a venue's file.
    Received {
        name: String,
        sender: Lei,
    },
    /// A notification is dealt with. It counts for the cut-off of `day`, and `feedback` is that file's entry.
    Answered {
        name: String,
        from: String,
        day: NaiveDate,
        digest: Digest,
        feedback: EntryNumber,
    },
    /// At the consolidator: accepted records, for the list of `day`.
    Notified {
        day: NaiveDate,
        authority: String,
        records: PackedInstruments,
    },
    /// The attachment is a zipped file.
    Sent {
        to: Addressee,
        name: String,
    },
    /// The files that a member has for us are dealt with, up to the one with this number.
    Fetched {
        from: MemberName,
        number: u64,
    },
    Reminded {
        party: String,
        day: NaiveDate,
    },
    /// Every part of this day's delta has been sent.
    Published {
        day: NaiveDate,
    },
    Listed {
        changes: Vec<ListChange>,
        records: PackedInstruments,
    },
}

/// The recipient of a file about instruments.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Addressee {
    Client(Lei),
    Member(MemberName),
    /// Whichever member that is when it asks.
    Consolidator,
    Public,
}

/// Records of instruments in the form that the log keeps.
///
/// Values go by path, which no new record layout changes. Each has the place of its path in `paths`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PackedInstruments {
    paths: Vec<String>,
    values: Vec<Vec<(usize, String)>>,
}

/// The record of a file about instruments that has gone out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OutgoingFile {
    pub number: EntryNumber,
    pub to: Addressee,
    pub name: String,
    checksum: u128,
}

impl PackedInstruments {
    pub fn of(instruments: &[Instrument]) -> Self {
        let (mut paths, mut places) = (Vec::new(), HashMap::new());
        let mut place = |slot: Slot| {
            *places.entry(slot).or_insert_with(|| {
                paths.push(slot.path());
                paths.len() - 1
            })
        };
        let values = instruments
            .iter()
            .map(|instrument| instrument.0.whole().values().map(|(slot, text)| (place(slot), text.into())).collect())
            .collect();
        Self { paths, values }
    }

    fn instruments(&self) -> impl Iterator<Item = Instrument> {
        let slots =
            Vec::from_iter(self.paths.iter().map(|path| path.split('/').try_fold(Slot::instrument(""), Slot::child)));
        self.values.iter().map(move |values| {
            Instrument(
                values.iter().filter_map(|(place, text)| Some(((*slots.get(*place)?)?, text.as_str()))).collect(),
            )
        })
    }
}

impl Addressee {
    fn prefix(&self) -> String {
        format!("to/{}/", serde_json::json!(self))
    }
}

impl InstrumentStore {
    pub(super) fn open(database: &Database, folder: PathBuf, depth: CheckDepth) -> io::Result<Self> {
        let instruments = Self {
            list: database.keyspace("instruments")?,
            notified: database.keyspace("notified")?,
            notes: database.keyspace("instrument_notes")?,
            folder,
        };
        instruments.check_files(depth)?;
        Ok(instruments)
    }

    /// Holds the files that have gone out to their checksums.
    pub(super) fn check_files(&self, depth: CheckDepth) -> io::Result<()> {
        let mut files = Vec::new();
        let limit = if depth == CheckDepth::AllFiles { usize::MAX } else { FILES_CHECKED_AT_START };
        for row in self.notes.prefix("sent/").rev().take(limit) {
            let outgoing: OutgoingFile = value(row)?;
            files.push(ExpectedFile { path: self.path_of(outgoing.number), checksum: outgoing.checksum });
        }
        check_files(files, depth)
    }

    /// The files that had gone out when the snapshot was taken.
    pub(super) fn outgoing_files_in(&self, snapshot: &Snapshot) -> impl Iterator<Item = io::Result<OutgoingFile>> {
        snapshot.prefix(&self.notes, "sent/").map(value)
    }

    fn path_of(&self, number: EntryNumber) -> PathBuf {
        self.folder.join(number.to_string())
    }

    pub(super) fn apply(&self, batch: &mut Batch, number: EntryNumber, step: &InstrumentStep) -> io::Result<()> {
        match step {
            InstrumentStep::Received { .. } => {}
            InstrumentStep::Answered { name, from, day, digest, feedback } => {
                batch.insert(&self.notes, format!("answered/{name}/{digest}"), encode(feedback)?);
                batch.insert(&self.notes, format!("settled/{day}/{from}"), []);
            }
            InstrumentStep::Reminded { party, day } => batch.insert(&self.notes, format!("settled/{day}/{party}"), []),
            InstrumentStep::Notified { day, authority, records } => {
                for (place, instrument) in records.instruments().enumerate() {
                    let key = [day.to_string().as_bytes(), &instrument.key()].concat();
                    let first = get::<((EntryNumber, usize), String, Instrument)>(&self.notified, &key)?
                        .map_or((number, place), |(first, ..)| first);
                    batch.insert(&self.notified, key, encode(&(first, authority, instrument))?);
                }
            }
            InstrumentStep::Sent { to, name } => {
                let checksum = checksum_of(&self.path_of(number))?;
                let outgoing = encode(&OutgoingFile { number, to: to.clone(), name: name.clone(), checksum })?;
                batch.insert(&self.notes, format!("{}{number:020}", to.prefix()), &outgoing[..]);
                batch.insert(&self.notes, sent_key(number), outgoing);
                batch.insert(&self.notes, "count", encode(&(self.count()? + 1))?);
            }
            InstrumentStep::Fetched { from, number } => {
                batch.insert(&self.notes, format!("fetched/{from}"), encode(number)?)
            }
            InstrumentStep::Published { day } => batch.insert(&self.notes, "published", encode(&(day, number))?),
            InstrumentStep::Listed { changes, records } => {
                // A batch must not hold a key twice.
                let mut last_changes = HashMap::new();
                for (change, instrument) in changes.iter().zip(records.instruments()) {
                    last_changes.insert(instrument.key(), (*change, instrument));
                }
                for (key, (change, instrument)) in last_changes {
                    if change == ListChange::Cancelled {
                        batch.remove(&self.list, key);
                    } else {
                        let listed = ListedInstrument { instrument, is_live: change != ListChange::Terminated };
                        batch.insert(&self.list, key, encode(&listed)?);
                    }
                }
            }
        }
        Ok(())
    }

    /// In order of key: under one ISIN, or with an empty text all.
    pub fn listed(&self, isin: &str) -> impl Iterator<Item = io::Result<ListedInstrument>> + use<> {
        self.list.prefix(isin).map(value)
    }

    /// Those for one day's list, as `listed` has them, each with its place in the order of arrival and its authority.
    pub fn notified(
        &self,
        day: NaiveDate,
        isin: &str,
    ) -> impl Iterator<Item = io::Result<((EntryNumber, usize), String, Instrument)>> + use<> {
        self.notified.prefix(format!("{day}{isin}")).map(value)
    }

    pub fn first_notified_day(&self) -> io::Result<Option<NaiveDate>> {
        let key = self.notified.iter().next().map(|row| row.key().map_err(failed)).transpose()?;
        Ok(key.and_then(|key| str::from_utf8(key.get(..10)?).ok()?.parse().ok()))
    }

    /// The last day, and the entry that says so.
    pub fn published(&self) -> io::Result<Option<(NaiveDate, EntryNumber)>> {
        get(&self.notes, b"published")
    }

    /// The feedback on a file of this name: on these very bytes, or with `None` on any.
    pub fn feedback(&self, name: &str, digest: Option<Digest>) -> io::Result<Option<OutgoingFile>> {
        let digest = digest.map(|digest| digest.to_string()).unwrap_or_default();
        match self.notes.prefix(format!("answered/{name}/{digest}")).next() {
            Some(row) => self.outgoing_file(value(row)?),
            None => Ok(None),
        }
    }

    /// Whether the party's file for that cut-off has come, or it has been reminded.
    pub fn has_come_or_been_reminded(&self, party: &str, day: NaiveDate) -> io::Result<bool> {
        self.notes.contains_key(format!("settled/{day}/{party}")).map_err(failed)
    }

    pub fn fetched(&self, from: &MemberName) -> io::Result<u64> {
        Ok(get(&self.notes, format!("fetched/{from}").as_bytes())?.unwrap_or(0))
    }

    /// The number of files that have gone out.
    pub fn count(&self) -> io::Result<u64> {
        Ok(get(&self.notes, b"count")?.unwrap_or(0))
    }

    /// The file that went out with this entry.
    pub fn outgoing_file(&self, number: EntryNumber) -> io::Result<Option<OutgoingFile>> {
        get(&self.notes, sent_key(number).as_bytes())
    }

    /// The files that went to an addressee after an entry, in order.
    pub fn outgoing_files(
        &self,
        to: &Addressee,
        after: EntryNumber,
    ) -> impl DoubleEndedIterator<Item = io::Result<OutgoingFile>> + use<> {
        self.notes.range(format!("{}{after:020}~", to.prefix())..format!("{}~", to.prefix())).map(value)
    }

    /// Opens a file that has gone out, once it has been held to its checksum.
    pub fn file(&self, outgoing: &OutgoingFile) -> io::Result<File> {
        let path = self.path_of(outgoing.number);
        check_files(vec![ExpectedFile { path: path.clone(), checksum: outgoing.checksum }], CheckDepth::AllFiles)?;
        File::open(path)
    }

    /// Keeps a copy of a file that goes out, and rewinds `file`. Call it before the entry is applied, so that whoever
    /// finds the entry finds its file.
    pub(super) fn keep_file(&self, step: &InstrumentStep, number: EntryNumber, file: &mut File) -> io::Result<()> {
        if matches!(step, InstrumentStep::Sent { .. }) {
            fs::create_dir_all(&self.folder)?;
            let mut copy = File::create(self.path_of(number))?;
            file.rewind()?;
            io::copy(file, &mut copy)?;
            copy.sync_all()?;
            sync_folder(&self.folder)?;
        }
        file.rewind()
    }
}

fn sent_key(number: EntryNumber) -> String {
    format!("sent/{number:020}")
}
