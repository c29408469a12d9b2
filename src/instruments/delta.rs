//! The consolidator's delta: what one day's notifications and terminations change in the list (Article 2(3) and 2(6)).

use std::{
    io::{self, BufReader, BufWriter},
    iter::Peekable,
};

use chrono::NaiveDate;

use super::{
    Addressee, Header, Instrument, InstrumentContext, InstrumentSizes, InstrumentStep, ListChange, MessageWriter, Rows,
    ScratchFile, consolidate, context::Zip, names::part_name, spool,
};

/// A day's delta in the making. A part's name says how many there are, so all changes are found before any is written.
///
/// The list takes the changes only once the day is published. So one that begins again sends the same parts again.
pub(super) enum Delta<F: ScratchFile> {
    Finding(ChangeSearch<F>),
    Writing(Box<PartWriter<F>>),
}

/// A pass over the list and one day's notified records, which spools the changes.
pub(super) struct ChangeSearch<F: ScratchFile> {
    day: NaiveDate,
    next_isin: String,
    changes: BufWriter<F>,
    count: usize,
}

/// Writes spooled changes into the parts of a delta, and sends each part when it is full.
pub(super) struct PartWriter<F: ScratchFile> {
    day: NaiveDate,
    changes: BufReader<F>,
    count: usize,
    written: usize,
    open_part: Option<MessageWriter<Zip<F>>>,
}

impl<F: ScratchFile> Delta<F> {
    pub fn begin(at: &mut InstrumentContext<'_, F>, day: NaiveDate) -> io::Result<Self> {
        let changes = BufWriter::new(at.storage_mut().scratch_file()?);
        Ok(Self::Finding(ChangeSearch { day, next_isin: String::new(), changes, count: 0 }))
    }

    /// Does one slice. Returns `None` once the day is published.
    pub fn step(self, at: &mut InstrumentContext<'_, F>, sizes: InstrumentSizes) -> io::Result<Option<Self>> {
        match self {
            Self::Finding(mut search) => {
                if !search.step(at, sizes.slice)? {
                    return Ok(Some(Self::Finding(search)));
                }
                let ChangeSearch { day, changes, count, .. } = search;
                let writer = PartWriter { day, changes: spool::reopen(changes)?, count, written: 0, open_part: None };
                Ok(Some(Self::Writing(Box::new(writer))))
            }
            Self::Writing(mut writer) => {
                if !writer.step(at, sizes)? {
                    return Ok(Some(Self::Writing(writer)));
                }
                at.record(InstrumentStep::Published { day: writer.day })?;
                tracing::info!(day = %writer.day, "the list of instruments is published");
                Ok(None)
            }
        }
    }
}

impl<F: ScratchFile> ChangeSearch<F> {
    /// Goes through whole ISINs until it has read a slice of records. Returns whether none is left.
    fn step(&mut self, at: &InstrumentContext<'_, F>, slice: usize) -> io::Result<bool> {
        let mut listed = at.register().listed_from(&self.next_isin).peekable();
        let mut notified = at.register().notified_from(self.day, &self.next_isin).peekable();
        let mut records_read = 0;
        loop {
            let next_listed = peek(&mut listed)?.map(|record| record.instrument.isin());
            let next_notified = peek(&mut notified)?.map(|record| record.instrument.isin());
            let Some(isin) = next_listed.into_iter().chain(next_notified).min().map(String::from) else {
                return Ok(true);
            };
            if records_read >= slice {
                self.next_isin = isin;
                return Ok(false);
            }
            let old = take_while(&mut listed, |record| record.instrument.isin() == isin)?;
            let mut new = take_while(&mut notified, |record| record.instrument.isin() == isin)?;
            records_read += old.len() + new.len();
            new.sort_by_key(|record| record.arrival);
            let new = Vec::from_iter(new.into_iter().map(|record| (record.instrument, record.authority)));
            for change in consolidate(&old, &new, self.day) {
                spool::write(&mut self.changes, &change)?;
                self.count += 1;
            }
        }
    }
}

impl<F: ScratchFile> PartWriter<F> {
    /// Writes one slice, or the rest of a part. Returns whether the last part is sent. A day without changes has one part.
    fn step(&mut self, at: &mut InstrumentContext<'_, F>, sizes: InstrumentSizes) -> io::Result<bool> {
        let parts = self.count.div_ceil(sizes.delta).max(1);
        let part = 1 + self.written / sizes.delta;
        let end_of_part = self.count.min(part * sizes.delta);
        let name = part_name("DLTINS", self.day, part, parts);
        let mut message = match self.open_part.take() {
            Some(message) => message,
            None => MessageWriter::delta(at.zip(&name)?, Header::public(&name, at.now()), self.day)?,
        };
        for _ in 0..sizes.slice.min(end_of_part - self.written) {
            let ((change, instrument), _) = spool::read::<(ListChange, Instrument)>(&mut self.changes)?;
            message.add_instrument(Some(change), &instrument)?;
            self.written += 1;
        }
        if self.written < end_of_part {
            self.open_part = Some(message);
            return Ok(false);
        }
        at.send(Addressee::Public, &name, message)?;
        Ok(part == parts)
    }
}

/// The next row, which stays where it is, or the failure to read it.
fn peek<'r, T>(rows: &'r mut Peekable<Rows<'_, T>>) -> io::Result<Option<&'r T>> {
    if let Some(Err(error)) = rows.next_if(Result::is_err) {
        return Err(error);
    }
    Ok(rows.peek().and_then(|row| row.as_ref().ok()))
}

fn take_while<T>(rows: &mut Peekable<Rows<'_, T>>, is_wanted: impl Fn(&T) -> bool) -> io::Result<Vec<T>> {
    let mut taken = Vec::new();
    while peek(rows)?.is_some_and(&is_wanted) {
        taken.extend(rows.next().transpose()?);
    }
    Ok(taken)
}
