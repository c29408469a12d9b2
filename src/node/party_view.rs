//! What one party may read at a node. It never waits for the engine. Whatever the party may not see is not there.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::MetadataExt,
};

use chrono::NaiveDate;
use rustix::fs::{Mode, OFlags};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    HistoryEntry, Node, history,
    history::{Viewer, fields},
    snapshot::Snapshot,
    withdrawal,
};
use crate::{
    derivative::{Derivative, Field, Parties, View, field},
    instruments::{InstrumentDetails, describe},
    iso20022::Record,
    reconcile::Reconciliation,
    store::{FileReceipt, ReportRow, RunRecord},
    values::{Digest, EntryNumber, Lei, Uti, WorkingDay, time},
    verify::Verdict,
};

/// A file up to this size is hashed when it is listed, if the log has no digest for it.
const MAX_HASHED_BYTES: u64 = 1 << 20;

pub struct PartyView {
    pub(super) snapshot: Snapshot,
    pub party: Lei,
    outbox: std::path::PathBuf,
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

/// One counterparty's side of a derivative.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Side")]
pub struct SideState {
    pub uti: Uti,
    pub counterparty_1: Lei,
    pub counterparty_2: String,
    pub outstanding: bool,
    /// By the Annex's numbers.
    pub fields: BTreeMap<Field, String>,
    /// The day of the run that gave the result.
    pub result_day: Option<WorkingDay>,
    pub result: Option<Reconciliation>,
    /// What the list of instruments has under its ISIN.
    pub instrument: Option<InstrumentDetails>,
}

impl Node {
    pub fn party_view(&self, party: Lei) -> io::Result<PartyView> {
        Ok(PartyView { snapshot: self.snapshot()?, party, outbox: self.outboxes().of(party) })
    }
}

impl PartyView {
    /// `day` is the day that the data is of.
    pub(super) fn may_see(&self, parties: Parties, day: NaiveDate) -> io::Result<bool> {
        self.snapshot.access(day).may_see(self.party, &parties)
    }

    pub fn receipt(&self, digest: Digest) -> io::Result<Option<FileReceipt>> {
        self.snapshot.books.receipt_of(self.party, digest)
    }

    /// The latest first.
    pub fn receipts(&self, before: EntryNumber) -> impl Iterator<Item = io::Result<FileReceipt>> + use<> {
        self.snapshot.books.receipts_of(self.party, before)
    }

    /// As auth.092.
    pub fn write_answer(&self, receipt: &FileReceipt, out: &mut impl Write) -> io::Result<()> {
        self.snapshot
            .answers(receipt)?
            .remove(&self.party)
            .unwrap_or_default()
            .write(receipt.received_at.date_naive(), out)
    }

    /// The line of an accepted report is not kept.
    pub fn verdicts(&self, receipt: &FileReceipt) -> io::Result<impl Iterator<Item = io::Result<Verdict>> + use<>> {
        let (members, mut next) = (self.snapshot.books.members(receipt.number)?, (0, 0));
        Ok(self.snapshot.register.report_history().of_file(receipt.number, receipt.received_at).map(move |row| {
            let ReportRow { document: (_, document), report, verdict, .. } = row?;
            let (index, member) =
                (if next.0 == document { next.1 } else { 0 }, members.get(document as usize).cloned().flatten());
            next = (document, index + 1);
            Ok(verdict.unwrap_or_else(|| match report {
                Some(report) => Verdict::on_report(member, index, None, &report),
                None => Verdict::on_document(member, Vec::new()),
            }))
        }))
    }

    /// In name order.
    pub fn files(&self) -> io::Result<Vec<OutboxFile>> {
        let entries = match fs::read_dir(&self.outbox) {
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
        if is_plain && self.may_keep(name).ok()? { open_plain(&self.outbox.join(name)).ok() } else { None }
    }

    fn may_keep(&self, name: &str) -> io::Result<bool> {
        let Snapshot { books, control, now, .. } = &self.snapshot;
        withdrawal::may_keep(self.party, name, books, control, now.date_naive())
    }

    fn digest_of(&self, file: &OutboxFile) -> io::Result<Option<Digest>> {
        let logged = self.snapshot.books.sent_file(self.party, &file.name)?.flatten();
        if logged.is_some() || file.bytes > MAX_HASHED_BYTES {
            return Ok(logged);
        }
        let Ok(opened) = open_plain(&self.outbox.join(&file.name)) else { return Ok(None) };
        Ok(Some(blake3::Hasher::new().update_reader(opened)?.finalize().into()))
    }

    /// The sides with this UTI: as they are, or as they were on a day by event date.
    pub fn sides(&self, uti: &Uti, day: Option<WorkingDay>) -> io::Result<Vec<SideState>> {
        let mut sides = Vec::new();
        for held in self.snapshot.register.with_uti(uti) {
            sides.extend(self.side(&held?, day)?);
        }
        Ok(sides)
    }

    fn side(&self, held: &Derivative, day: Option<WorkingDay>) -> io::Result<Option<SideState>> {
        let (register, today) = (&self.snapshot.register, self.snapshot.now.date_naive());
        let day = day.filter(|day| day.date() < today);
        let (whole, date) =
            (day.map_or(Ok(None), |day| register.whole_for(held, day))?, day.map_or(today, WorkingDay::date));
        let view = day.map_or(View::LATEST, |_| View::on(date));
        let Some(state) = whole.as_ref().unwrap_or(held).state(view, date) else { return Ok(None) };
        if !self.may_see(Parties::of(&state.record), date)? {
            return Ok(None);
        }
        let mut result = None;
        if let Some(run) = self.run(day)?
            && let Some(outcome) = register.result_for(&run, held)?
            && self.may_see(outcome.result.parties(), run.day.date())?
        {
            result = Some((run.day, outcome.result));
        }
        let (result_day, result) = result.unzip();
        Ok(Some(SideState {
            uti: state.key.uti,
            counterparty_1: state.key.counterparty_1,
            counterparty_2: state.key.counterparty_2.to_string(),
            outstanding: state.end_dates.is_outstanding(date),
            fields: fields(&state.record),
            instrument: self.instrument(&state.record)?,
            result_day,
            result,
        }))
    }

    pub(super) fn instrument(&self, report: &Record) -> io::Result<Option<InstrumentDetails>> {
        let listed =
            field::ISIN.text(report).into_iter().flat_map(|isin| self.snapshot.register.instruments.listed(&isin));
        Ok(describe(&listed.collect::<io::Result<Vec<_>>>()?, report))
    }

    /// The latest come last.
    pub fn history(&self, uti: &Uti) -> io::Result<Vec<HistoryEntry>> {
        let access_on = |day| self.snapshot.access(day);
        history(&self.snapshot.register, &self.snapshot.books, uti, &Viewer::Party(self.party, &access_on))
    }

    /// The last run that concluded, of one day or of any.
    pub fn run(&self, day: Option<WorkingDay>) -> io::Result<Option<RunRecord>> {
        let is_wanted = |run: &RunRecord| run.summary.is_some() && day.is_none_or(|day| day == run.day);
        self.snapshot.books.runs().rfind(|run| run.as_ref().map_or(true, is_wanted)).transpose()
    }

    /// Results with something to mend, each with its place in the run. `after` is such a place, or empty.
    pub fn breaks(&self, run: &RunRecord, after: &[u8], limit: usize) -> io::Result<Vec<(Vec<u8>, Reconciliation)>> {
        let (register, mut found) = (&self.snapshot.register, Vec::new());
        for (parties, _) in self.groups(run)? {
            if found.len() < limit {
                for row in register.unclean(run.number, parties, after).take(limit - found.len()) {
                    found.push(row.map(|(place, outcome)| (place, outcome.result))?);
                }
            }
        }
        Ok(found)
    }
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
