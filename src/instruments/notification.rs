//! A file of instruments on its way in. One fault of the file rejects it whole, and each copy of a key that is repeated
//! goes, so its records are kept in a scratch file until all have been read.

use std::{
    collections::HashMap,
    io::{self, BufReader, BufWriter, Read, Seek, Write},
};

use super::{
    FileName, Header, Instrument, InstrumentChecks, InstrumentFinding, InstrumentVerdict, RecordStatus, spool,
};
use crate::iso20022::{
    self, Fault, NOTIFICATIONS, Slot,
    grammar::DATINS,
    limits::{MAX_REPORTS, ReadBudget},
};

/// A business header must lie within so many bytes.
const HEADER_BYTES: u64 = 16 << 10;

/// A received file of instruments: its header, its faults as a file, and its records in a scratch file.
pub struct Notification<S: Read + Write + Seek> {
    header: Option<Header>,
    notifier: Option<String>,
    faults: Vec<InstrumentFinding>,
    /// In order.
    keys: Vec<super::Key>,
    spool: BufReader<S>,
}

/// How far one pass over a notification's records has come.
#[derive(Default)]
pub(super) struct Pass {
    /// Of the next record, in the file and in the spool.
    index: usize,
    place: u64,
    /// For each ISIN that comes again, the place of its first record that was not rejected.
    firsts: HashMap<[u8; 12], u64>,
}

/// The record that an ISIN's others are held to, with its authority's country if that is known.
pub type Standard<'a> = &'a dyn Fn(&str) -> io::Result<Option<(Instrument, String)>>;

/// A reader of a zip entry that remembers a failure to unpack it.
///
/// The XML parser would take that failure for a fault of the XML.
struct Unpacking<'a>(&'a mut dyn Read, Option<String>);

impl Read for Unpacking<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect_err(|error| self.1 = Some(error.to_string()))
    }
}

impl<S: Read + Write + Seek> Notification<S> {
    /// Reads a file of instruments. With a `name` it must be a zip archive. `spool` must be empty.
    pub fn read(file: impl Read + Seek, name: Option<&FileName>, spool: S) -> io::Result<Self> {
        let mut header = None;
        let mut notifier = None;
        let mut faults = Vec::new();
        let mut keys = Vec::new();
        let mut spool = BufWriter::new(spool);
        let mut members = 0;
        let mut take = |record: iso20022::Record| {
            if let Some(named) = record.whole().find(Slot::notifier("RptgNtty")) {
                notifier = named.values().next().map(|(_, text)| text.to_owned());
                return Ok(());
            }
            let instrument = Instrument(record);
            keys.push(instrument.key());
            spool::write(&mut spool, &instrument)
        };
        iso20022::each_member(file, |member, content| {
            members += 1;
            let mut fault = |id, message: String| faults.push(InstrumentFinding::new(id, None, message));
            match (content, member, name) {
                _ if members > 1 => {}
                (Err(cause), ..) => fault(if cause.ends_with("no file") { "FIL-102" } else { "FIL-101" }, cause),
                (_, None, Some(_)) => fault("FIL-101", "the file is not a zip archive".into()),
                (_, Some(member), _) if !member.to_lowercase().ends_with(".xml") => {
                    fault("FIL-102", format!("the zip archive holds {member:?}, which is not an XML file"))
                }
                (_, Some(member), Some(name)) if member.parse().ok().as_ref() != Some(name) => {
                    fault("FIL-103", format!("the zip archive holds {member:?}, and not {name}.xml"))
                }
                (Ok(content), ..) => header = read_member(content, &mut take, &mut faults)?,
            }
            Ok(())
        })?;
        if members > 1 {
            faults = vec![InstrumentFinding::new(
                "FIL-102",
                None,
                format!("the zip archive holds {members} files, and must hold one"),
            )];
        }
        keys.sort_unstable();
        Ok(Self { header, notifier, faults, keys, spool: BufReader::new(spool.into_inner().map_err(io::Error::from)?) })
    }

    pub fn header(&self) -> Option<&Header> {
        self.header.as_ref()
    }

    /// The MIC or the country that its own header names.
    pub fn notifier(&self) -> Option<&str> {
        self.notifier.as_deref()
    }

    /// Its faults as a file. With any, it has no records.
    pub fn faults(&self) -> &[InstrumentFinding] {
        &self.faults
    }

    /// Rejects the file whole for `fault`, which replaces those that were found before.
    pub(super) fn reject(&mut self, fault: InstrumentFinding) {
        self.faults = vec![fault];
    }

    /// Gives `take` each record with its verdict, in the file's order. It may be called again, with the same outcome.
    pub fn examine(
        &mut self,
        examination: &InstrumentChecks<'_>,
        standard: Standard<'_>,
        take: impl FnMut(InstrumentVerdict, Instrument) -> io::Result<()>,
    ) -> io::Result<()> {
        self.examine_slice(&mut Pass::default(), usize::MAX, examination, standard, take).map(drop)
    }

    /// Does the same for the next `slice` records of a pass. Returns whether the pass is over.
    pub(super) fn examine_slice(
        &mut self,
        pass: &mut Pass,
        slice: usize,
        examination: &InstrumentChecks<'_>,
        standard: Standard<'_>,
        mut take: impl FnMut(InstrumentVerdict, Instrument) -> io::Result<()>,
    ) -> io::Result<bool> {
        let records = if self.faults.is_empty() { self.keys.len() } else { 0 };
        self.spool.seek(io::SeekFrom::Start(pass.place))?;
        for index in (pass.index..records).take(slice) {
            let (instrument, len) = spool::read::<Instrument>(&mut self.spool)?;
            let key = instrument.key();
            let mut isin = [0; 12];
            isin.copy_from_slice(&key[..12]);
            let is_repeated = |len: usize| {
                self.keys[self.keys.partition_point(|other| other[..len] < key[..len])..]
                    .get(1)
                    .is_some_and(|other| other[..len] == key[..len])
            };
            let rules = match examination.findings(&instrument)? {
                Err(rules) => rules,
                Ok(mut rules) => {
                    rules.extend(is_repeated(key.len()).then(|| {
                        InstrumentFinding::new(
                            "INS-104",
                            Some(1),
                            "the file has this ISIN on this venue more than once",
                        )
                    }));
                    let mut standard = standard(instrument.isin())?;
                    if let Some(&first) = pass.firsts.get(&isin).filter(|_| standard.is_none()) {
                        self.spool.seek(io::SeekFrom::Start(first))?;
                        standard = Some((spool::read(&mut self.spool)?.0, "this file".into()));
                        self.spool.seek(io::SeekFrom::Start(pass.place + len))?;
                    }
                    rules.extend(standard.filter(|(other, _)| other.venue() != instrument.venue()).and_then(
                        |(other, source)| {
                            InstrumentFinding::on(
                                "INS-128",
                                &instrument.differences(&other),
                                &format!("the record of {} ({source}) differs in these fields", other.venue()),
                            )
                        },
                    ));
                    rules
                }
            };
            let verdict = InstrumentVerdict::of(Some((index, &instrument)), rules);
            if verdict.status != RecordStatus::Rejected && is_repeated(isin.len()) {
                pass.firsts.entry(isin).or_insert(pass.place);
            }
            pass.index += 1;
            pass.place += len;
            take(verdict, instrument)?;
        }
        Ok(pass.index >= records)
    }
}

fn read_member(
    content: &mut dyn Read,
    take: &mut dyn FnMut(iso20022::Record) -> io::Result<()>,
    faults: &mut Vec<InstrumentFinding>,
) -> io::Result<Option<Header>> {
    let mut content = Unpacking(content, None);
    let mut start = Vec::new();
    // A failure here is noted, and named below.
    let _ = content.by_ref().take(HEADER_BYTES).read_to_end(&mut start);
    let header = Header::read(&start);
    let left = &mut ReadBudget { reports: MAX_REPORTS + 1, ..ReadBudget::default() };
    let found = iso20022::stream_xml(&mut start.as_slice().chain(&mut content), &[&NOTIFICATIONS], left, take)?;
    match (content.1, &header) {
        (Some(cause), _) => {
            faults.push(InstrumentFinding::new("FIL-101", None, format!("the file cannot be unpacked: {cause}")))
        }
        (_, Some(Header { definition, .. })) if definition != DATINS.name() => {
            faults.push(InstrumentFinding::new(
                "FIL-104",
                None,
                format!("the header's MsgDefIdr is {definition:?}, and must be {}", DATINS.name()),
            ));
        }
        _ => {
            faults.extend(found.iter().map(|fault: &Fault| InstrumentFinding::new("FIL-105", None, fault.to_string())))
        }
    }
    Ok(header)
}
