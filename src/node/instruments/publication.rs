//! The consolidator's day (Article 2(3) and 2(6)). The delta is written first and logged; the list is then changed by
//! reading that delta, just as a follower's is; and the full files are written from the list.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Seek},
    path::PathBuf,
};

use chrono::{Days, NaiveDate};

use super::{InstrumentService, RECORDS_IN_ENTRY, Zip, closed};
use crate::{
    instruments::{
        Header, Instrument, ListChange, ListedInstrument, MessageWriter, cet, consolidate, read_publication,
    },
    node::Node,
    store::{Addressee, InstrumentStep, PackedInstruments, unless_absent, write_checksums},
    values::EntryNumber,
};

/// A delta's part must fit a response.
const RECORDS_IN_DELTA: usize = 200_000;
const RECORDS_IN_FULL: usize = 500_000;
const FULL_LISTS_KEPT: usize = 7;
const DELTAS_OFFERED: usize = 100;

/// Nothing is taken from a file that has a fault. Returns the number of each kind of change.
pub fn import_instruments(
    mut file: File,
    mut record: impl FnMut(InstrumentStep) -> io::Result<EntryNumber>,
) -> io::Result<BTreeMap<ListChange, u64>> {
    let (mut counts, mut changes, mut records) = (BTreeMap::new(), Vec::new(), Vec::new());
    file.rewind().and_then(|()| read_publication(&mut file, &mut |_, _| Ok(()))).and_then(|()| file.rewind())?;
    let mut list = |changes: &mut Vec<_>, records: &mut Vec<_>| {
        record(InstrumentStep::Listed {
            changes: std::mem::take(changes),
            records: PackedInstruments::of(&std::mem::take(records)),
        })
        .map(drop)
    };
    read_publication(file, &mut |change, instrument| {
        *counts.entry(change).or_default() += 1;
        changes.push(change);
        records.push(instrument);
        if records.len() == RECORDS_IN_ENTRY { list(&mut changes, &mut records) } else { Ok(()) }
    })?;
    list(&mut changes, &mut records).map(|()| counts)
}

fn part_name(stem: &str, day: NaiveDate, part: usize, parts: usize) -> String {
    format!("{stem}_{}_{part:02}of{parts:02}", day.format("%Y%m%d"))
}

impl Node {
    fn full_lists(&self) -> PathBuf {
        self.folder.join("views/published")
    }

    pub fn is_consolidator(&self) -> bool {
        self.service().is_ok_and(|service| service.is_some_and(|service| service.us.consolidator))
    }

    /// The latest deltas and the full lists, by name.
    pub fn published(&self) -> io::Result<Vec<String>> {
        let deltas = self
            .instruments()?
            .letters(&Addressee::Public, EntryNumber::MIN)
            .rev()
            .take(DELTAS_OFFERED)
            .map(|letter| Ok(letter?.name));
        let days = fs::read_dir(self.full_lists())
            .into_iter()
            .flatten()
            .flatten()
            .flat_map(|day| fs::read_dir(day.path()))
            .flatten();
        let full_lists = days.flatten().map(|file| file.file_name().to_string_lossy().into_owned());
        deltas.chain(full_lists.filter(|name| name.starts_with("FULINS_")).map(Ok)).collect()
    }

    pub fn published_file(&self, name: &str) -> io::Result<Option<File>> {
        let held = self.instruments()?;
        if let Some(letter) =
            held.letters(&Addressee::Public, EntryNumber::MIN).flatten().rfind(|letter| letter.name == name)
        {
            return held.file(&letter).map(Some);
        }
        let days = fs::read_dir(self.full_lists())
            .into_iter()
            .flatten()
            .flatten()
            .filter(|_| name.starts_with("FULINS_") && !name.contains('/'));
        Ok(days.into_iter().find_map(|day| File::open(day.path().join(name)).ok()))
    }
}

impl InstrumentService<'_> {
    /// Each step can be done again after a crash.
    pub fn publish(&self) -> io::Result<()> {
        loop {
            let next = match self.held().published()? {
                Some((day, entry)) => self
                    .follow_own_deltas(entry)
                    .and_then(|()| self.write_full_list(day))
                    .map(|()| Some(day + Days::new(1)))?,
                None => self.held().first_notified_day()?,
            };
            let Some(day) = next.filter(|day| *day <= cet::last_passed(cet::PUBLISHED_AT, self.snapshot.now).0) else {
                return Ok(());
            };
            self.write_delta(day)?;
            self.record(InstrumentStep::Published { day }, None)?;
            tracing::info!(%day, "the list of instruments is published");
        }
    }

    fn each_change(
        &self,
        day: NaiveDate,
        mut take: impl FnMut(ListChange, Instrument) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut listed, mut notified) = (self.held().listed("").peekable(), self.held().notified(day, "").peekable());
        loop {
            let firsts = [
                listed.peek().map(|row| row.as_ref().map(|listing| listing.instrument.isin())),
                notified.peek().map(|row| row.as_ref().map(|(.., new)| new.isin())),
            ];
            // A row that cannot be read comes first, and ends it below.
            let Some(isin) = firsts.into_iter().flatten().map(|isin| isin.unwrap_or_default().to_owned()).min() else {
                return Ok(());
            };
            let old = std::iter::from_fn(|| {
                listed.next_if(|row| !row.as_ref().is_ok_and(|listing| listing.instrument.isin() != isin))
            })
            .collect::<io::Result<Vec<ListedInstrument>>>()?;
            let mut new =
                std::iter::from_fn(|| notified.next_if(|row| !row.as_ref().is_ok_and(|(.., new)| new.isin() != isin)))
                    .collect::<io::Result<Vec<_>>>()?;
            new.sort_by_key(|(arrival, ..)| *arrival);
            let new = Vec::from_iter(new.into_iter().map(|(_, authority, instrument)| (instrument, authority)));
            consolidate(&old, &new, day).into_iter().try_for_each(|(change, instrument)| take(change, instrument))?;
        }
    }

    fn write_delta(&self, day: NaiveDate) -> io::Result<()> {
        let mut count = 0_usize;
        self.each_change(day, |_, _| {
            count += 1;
            Ok(())
        })?;
        let name = |part| part_name("DLTINS", day, part, count.div_ceil(RECORDS_IN_DELTA).max(1));
        let begin =
            |part| MessageWriter::delta(self.zip(&name(part))?, Header::public(&name(part), self.node.now()), day);
        let (mut part, mut message_writer) = (1, begin(1)?);
        self.each_change(day, |change, instrument| {
            if message_writer.records == RECORDS_IN_DELTA {
                self.send(Addressee::Public, &name(part), std::mem::replace(&mut message_writer, begin(part + 1)?))?;
                part += 1;
            }
            message_writer.add_instrument(Some(change), &instrument)
        })?;
        self.send(Addressee::Public, &name(part), message_writer).map(drop)
    }

    fn follow_own_deltas(&self, before: EntryNumber) -> io::Result<()> {
        let letters = self
            .held()
            .letters(&Addressee::Public, EntryNumber(self.held().fetched(&self.us.name)?))
            .collect::<io::Result<Vec<_>>>()?;
        for letter in letters.iter().filter(|letter| letter.number < before) {
            import_instruments(self.held().file(letter)?, |step| self.record(step, None))?;
            self.record(InstrumentStep::Fetched { from: self.us.name.clone(), number: letter.number.0 }, None)?;
        }
        Ok(())
    }

    /// By the CFI's first letter. A day's folder appears whole.
    fn write_full_list(&self, day: NaiveDate) -> io::Result<()> {
        let folder = self.node.full_lists();
        if folder.join(day.to_string()).exists() {
            return Ok(());
        }
        let live = || {
            self.held()
                .listed("")
                .filter(|row| !row.as_ref().is_ok_and(|listing| !listing.is_live))
                .map(|row| row.map(|listing| listing.instrument))
        };
        let stem = |instrument: &Instrument| {
            format!("FULINS_{}", instrument.text(3).and_then(|cfi| cfi.get(..1)).unwrap_or_default())
        };
        let (mut counts, draft) =
            (BTreeMap::<String, usize>::new(), tempfile::tempdir_in(&self.snapshot.scratch_folder)?);
        live().try_for_each(|instrument| {
            instrument.map(|instrument| *counts.entry(stem(&instrument)).or_default() += 1)
        })?;
        let mut open = BTreeMap::<String, (usize, Option<MessageWriter<Zip>>)>::new();
        for instrument in live() {
            let (stem, instrument) = instrument.map(|instrument| (stem(&instrument), instrument))?;
            let (count, (done, slot)) =
                (counts.get(&stem).copied().unwrap_or(0), open.entry(stem.clone()).or_default());
            let mut message_writer = slot.take().map_or_else(
                || {
                    let name = part_name(&stem, day, 1 + *done / RECORDS_IN_FULL, count.div_ceil(RECORDS_IN_FULL));
                    let file = File::create(draft.path().join(format!("{name}.zip")))?;
                    MessageWriter::full_list(
                        MessageWriter::zip(io::BufWriter::new(file), &name)?,
                        Header::public(&name, self.node.now()),
                        day,
                    )
                },
                Ok,
            )?;
            message_writer.add_instrument(None, &instrument)?;
            *done += 1;
            if message_writer.records == RECORDS_IN_FULL || *done == count {
                closed(message_writer)?.sync_all()?
            } else {
                *slot = Some(message_writer)
            }
        }
        write_checksums(draft.path())?;
        fs::create_dir_all(&folder).and_then(|()| fs::rename(draft.path(), folder.join(day.to_string())))?;
        let mut days = Vec::from_iter(fs::read_dir(&folder)?.flatten().map(|entry| entry.path()));
        days.sort();
        days.iter().rev().skip(FULL_LISTS_KEPT).try_for_each(|old| unless_absent(fs::remove_dir_all(old)))
    }
}
