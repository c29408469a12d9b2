//! The consolidator's full list of a day: its live records, in files by the first letter of their CFI (Article 2(6)).

use std::{collections::BTreeMap, io};

use chrono::NaiveDate;

use super::{
    Header, Instrument, InstrumentContext, InstrumentSizes, MessageWriter, ScratchFile,
    context::{Zip, closed},
    names::part_name,
};

/// A day's full list in the making. A part's name says how many there are, so one pass counts and a second writes.
pub(super) struct FullList<F: ScratchFile> {
    day: NaiveDate,
    is_counted: bool,
    next_isin: String,
    /// By the beginning of their files' names, such as `FULINS_E`.
    categories: BTreeMap<String, Category<F>>,
    finished_parts: Vec<(String, F)>,
}

/// The records whose CFIs begin with one letter.
struct Category<F: ScratchFile> {
    count: usize,
    written: usize,
    open_part: Option<MessageWriter<Zip<F>>>,
}

impl<F: ScratchFile> FullList<F> {
    pub fn new(day: NaiveDate) -> Self {
        Self {
            day,
            is_counted: false,
            next_isin: String::new(),
            categories: BTreeMap::new(),
            finished_parts: Vec::new(),
        }
    }

    /// Does one slice. Returns whether the list is published.
    pub fn step(&mut self, at: &mut InstrumentContext<'_, F>, sizes: InstrumentSizes) -> io::Result<bool> {
        let (live, is_pass_over) = self.read_slice(at, sizes.slice)?;
        if !self.is_counted {
            for instrument in &live {
                let empty = Category { count: 0, written: 0, open_part: None };
                self.categories.entry(stem_of(instrument)).or_insert(empty).count += 1;
            }
            self.is_counted = is_pass_over;
            return Ok(false);
        }
        for instrument in &live {
            self.write(at, instrument, sizes.full_list)?;
        }
        if !is_pass_over {
            return Ok(false);
        }
        if self.categories.values().any(|category| category.written != category.count) {
            return Err(changed_meanwhile());
        }
        at.storage_mut().keep_full_list(self.day, std::mem::take(&mut self.finished_parts))?;
        Ok(true)
    }

    /// Reads whole ISINs until it has a slice. Returns the live records, and whether the next slice begins a new pass.
    fn read_slice(&mut self, at: &InstrumentContext<'_, F>, slice: usize) -> io::Result<(Vec<Instrument>, bool)> {
        let mut live = Vec::new();
        let mut isin = String::new();
        for (records_read, listed) in at.register().listed_from(&self.next_isin).enumerate() {
            let listed = listed?;
            if listed.instrument.isin() != isin {
                isin = listed.instrument.isin().to_owned();
                if records_read >= slice {
                    self.next_isin = isin;
                    return Ok((live, false));
                }
            }
            if listed.is_live {
                live.push(listed.instrument);
            }
        }
        self.next_isin.clear();
        Ok((live, true))
    }

    fn write(&mut self, at: &mut InstrumentContext<'_, F>, instrument: &Instrument, in_part: usize) -> io::Result<()> {
        let stem = stem_of(instrument);
        let category = self.categories.get_mut(&stem).ok_or_else(changed_meanwhile)?;
        let (part, parts) = (1 + category.written / in_part, category.count.div_ceil(in_part));
        let name = || part_name(&stem, self.day, part, parts);
        let mut message = match category.open_part.take() {
            Some(message) => message,
            None => MessageWriter::full_list(at.zip(&name())?, Header::public(&name(), at.now()), self.day)?,
        };
        message.add_instrument(None, instrument)?;
        category.written += 1;
        if message.records == in_part || category.written == category.count {
            self.finished_parts.push((format!("{}.zip", name()), closed(message)?));
        } else {
            category.open_part = Some(message);
        }
        Ok(())
    }
}

fn stem_of(instrument: &Instrument) -> String {
    format!("FULINS_{}", instrument.text(3).and_then(|cfi| cfi.get(..1)).unwrap_or_default())
}

/// Only an operator's import can cause it.
fn changed_meanwhile() -> io::Error {
    io::Error::other("the list of instruments changed while its full list was written, which begins again")
}
