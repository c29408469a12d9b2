//! Reads a long window on every core. It is cut where a report seems to begin, and each stretch goes to a copy of the
//! reader. A stretch counts only if it had no fault and ended between two reports, which proves that the next began
//! there. From any other on, the one reader goes on by itself, so the outcome never depends on the cores.

use rayon::prelude::*;

use super::{Located, Record, fault::ReadStop, grammar::ElementId, reader::Reader, source::Window};

const STRETCH_BYTES: usize = 48 << 10;

/// Between two reports: the number of the document, the reports' element, and how many there have been.
type Place = (usize, ElementId, u32);

impl Reader<'_> {
    pub fn read_in_stretches(&mut self, window: &mut Window<'_>) -> Result<(), ReadStop> {
        let cuts = self.cuts(window.text);
        let [first, _, _, ..] = cuts[..] else { return self.read(window) };
        window.as_far_as(first, |window| self.read(window))?;
        if let Some(place) = self.place().filter(|_| window.position == first) {
            let (records, whole) = (std::mem::take(&mut self.found.records), &*window);
            let stretches: Vec<_> = cuts
                .par_windows(2)
                .map(|cut| self.clone().read_stretch(place, whole.stretch(cut[0]..cut[1])))
                .collect();
            self.found.records = records;
            for (stretch, &end) in stretches.into_iter().zip(&cuts[1..]) {
                let Some(()) = stretch.and_then(|stretch| self.adopt(stretch, window.line())) else { break };
                window.position = end;
            }
        }
        self.read(window)
    }

    fn cuts(&self, text: &str) -> Vec<usize> {
        let is_worth_it =
            text.len() > 3 * STRETCH_BYTES && self.found.faults.is_empty() && rayon::current_num_threads() > 1;
        let repeated = self
            .validator
            .as_ref()
            .filter(|_| is_worth_it)
            .and_then(|validator| Some(validator.name_of(validator.repeated()?)));
        let Some(tag) = repeated.map(|name| format!("<{}{name}>", self.prefix)) else { return Vec::new() };
        let finder = memchr::memmem::Finder::new(&tag);
        let next = |from: usize| Some(from + finder.find(text.as_bytes().get(from..)?)?);
        let mut cuts = Vec::from_iter(std::iter::successors(next(0), |cut| next(cut + STRETCH_BYTES)));
        cuts.extend(memchr::memmem::rfind(text.as_bytes(), tag.as_bytes()).filter(|last| cuts.last() < Some(last)));
        cuts
    }

    fn place(&mut self) -> Option<Place> {
        let (element, count) = self.validator.as_mut()?.tally().filter(|_| self.found.faults.is_empty())?;
        Some((self.documents, element, *count))
    }

    /// Its records, with lines counted from 0, and how often their element occurred.
    fn read_stretch(
        mut self,
        (document, element, before): Place,
        mut window: Window<'_>,
    ) -> Option<(Vec<Located>, u32)> {
        self.read(&mut window).ok().filter(|()| window.position == window.text.len())?;
        let (.., after) = self.place().filter(|end| (end.0, end.1) == (document, element))?;
        Some((self.found.records, after - before))
    }

    /// `None` if that would go over a limit.
    fn adopt(&mut self, (records, occurred): (Vec<Located>, u32), first_line: u64) -> Option<()> {
        let (validator, left) = (self.validator.as_mut()?, &mut self.found.left);
        let most = validator.most_of(validator.repeated()?);
        let (_, count) = validator.tally()?;
        (*count, left.reports, left.record_bytes) = (
            count.checked_add(occurred).filter(|&count| count <= most)?,
            left.reports.checked_sub(records.len())?,
            left.record_bytes.checked_sub(records.iter().map(|located| Record::bytes(&located.record)).sum())?,
        );
        self.found
            .records
            .extend(records.into_iter().map(|located| Located { line: located.line + first_line, ..located }));
        Some(())
    }
}
