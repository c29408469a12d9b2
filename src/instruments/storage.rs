//! The disk, as the state machine for instruments uses it. `F` is the storage's type of file.

use std::io::{self, Read, Seek, Write};

use chrono::NaiveDate;

use super::{Addressee, Instrument, InstrumentStep, ListedInstrument, OutgoingFile};
use crate::{
    federation::{MemberName, SignedPayload},
    values::{Digest, EntryNumber},
};

/// A file without a name, which a crash loses.
pub trait ScratchFile: Read + Write + Seek {}

impl<F: Read + Write + Seek> ScratchFile for F {}

/// Stored records, in order of ISIN and MIC.
pub type Rows<'a, T> = Box<dyn Iterator<Item = io::Result<T>> + 'a>;

/// A record that the consolidator has accepted for one day's list. A later one for the same ISIN and MIC replaces it.
#[derive(Debug, Clone)]
pub struct NotifiedInstrument {
    /// The entry, and the place in it, with which this ISIN and MIC first came for that day.
    pub arrival: (EntryNumber, usize),
    pub authority: String,
    pub instrument: Instrument,
}

/// What the recorded steps add up to. It shows each step as soon as that is recorded.
pub trait InstrumentRegister<F> {
    fn listed_under(&self, isin: &str) -> io::Result<Vec<ListedInstrument>>;
    /// The list from this ISIN on. An empty text is before them all.
    fn listed_from(&self, isin: &str) -> Rows<'_, ListedInstrument>;
    fn notified_under(&self, day: NaiveDate, isin: &str) -> io::Result<Vec<NotifiedInstrument>>;
    /// The records for one day's list, from this ISIN on.
    fn notified_from(&self, day: NaiveDate, isin: &str) -> Rows<'_, NotifiedInstrument>;
    fn first_notified_day(&self) -> io::Result<Option<NaiveDate>>;
    /// The last day that was published, and the entry that says so.
    fn published(&self) -> io::Result<Option<(NaiveDate, EntryNumber)>>;
    /// The feedback on a file of this name: on these very bytes, or with `None` on any.
    fn feedback(&self, name: &str, digest: Option<Digest>) -> io::Result<Option<OutgoingFile>>;
    /// Whether the party's file for that cut-off has come, or it has been reminded.
    fn has_come_or_been_reminded(&self, party: &str, day: NaiveDate) -> io::Result<bool>;
    /// The number of the member's last file that is dealt with, or 0. The consolidator counts its own deltas so.
    fn fetched(&self, from: &MemberName) -> io::Result<u64>;
    fn files_sent(&self) -> io::Result<u64>;
    /// The file that went out with this entry.
    fn sent_with(&self, entry: EntryNumber) -> io::Result<Option<OutgoingFile>>;
    /// The first file that went to an addressee after an entry.
    fn next_sent(&self, to: &Addressee, after: EntryNumber) -> io::Result<Option<OutgoingFile>>;
    fn open_sent(&self, outgoing: &OutgoingFile) -> io::Result<F>;
}

/// The register, and the ways to write. Whatever is recorded or kept lasts once the call returns.
pub trait InstrumentStorage<F> {
    fn register(&self) -> &dyn InstrumentRegister<F>;
    /// Records a step with the whole of its file, whose position it may move. To record `Sent` is to send the file.
    fn record(&mut self, step: InstrumentStep, file: Option<&mut F>) -> io::Result<EntryNumber>;
    fn record_evidence(&mut self, payload: SignedPayload) -> io::Result<()>;
    /// Returns an empty file.
    fn scratch_file(&mut self) -> io::Result<F>;
    fn has_full_list(&self, day: NaiveDate) -> io::Result<bool>;
    /// Publishes all the parts of a day's full list at once, each under its name.
    fn keep_full_list(&mut self, day: NaiveDate, parts: Vec<(String, F)>) -> io::Result<()>;
}
