//! Reads a long window on every core. It is cut where a report seems to begin, and each section goes to a copy of the
//! reader. A section counts only if it had no fault and ended between two reports, which proves that the next began
//! there. From any other on, the one reader goes on by itself, so the outcome never depends on the cores.

use rayon::prelude::*;

use super::{Located, fault::ReadStop, grammar::ElementId, reader::Reader, source::Window};

const SECTION_BYTES: usize = 48 << 10;

/// The reader's position between two reports.
#[derive(Clone, Copy)]
struct Boundary {
    /// The number of the `Document` in its file.
    document: usize,
    /// The element of which each report is one occurrence.
    element: ElementId,
    /// How often that element has occurred so far.
    count: u32,
}

/// The result of reading one section of a window on another core.
struct Section {
    /// The records, with lines counted from 0.
    records: Vec<Located>,
    /// How often the reports' element occurred in the section.
    occurred: u32,
}

impl Reader<'_> {
    pub fn read_in_parallel(&mut self, window: &mut Window<'_>) -> Result<(), ReadStop> {
        let cuts = self.cuts(window.text());
        let [first, _, _, ..] = cuts[..] else { return self.read(window) };
        window.as_far_as(first, |window| self.read(window))?;
        if let Some(start) = self.boundary().filter(|_| window.position() == first) {
            // The copies of the reader must begin with no records.
            let records = std::mem::take(self.found.records_mut());
            let sections: Vec<_> = cuts
                .par_windows(2)
                .map(|cut| self.clone().read_section(start, window.section(cut[0]..cut[1])))
                .collect();
            *self.found.records_mut() = records;
            for (section, &end) in sections.into_iter().zip(&cuts[1..]) {
                let Some(section) = section else { break };
                if self.adopt(section, window.line()).is_none() {
                    break;
                }
                window.move_to(end);
            }
        }
        self.read(window)
    }

    fn cuts(&self, text: &str) -> Vec<usize> {
        let is_worth_it =
            text.len() > 3 * SECTION_BYTES && !self.found.has_faults() && rayon::current_num_threads() > 1;
        let repeated = self
            .validator
            .as_ref()
            .filter(|_| is_worth_it)
            .and_then(|validator| Some(validator.name_of(validator.repeated()?)));
        let Some(tag) = repeated.map(|name| format!("<{}{name}>", self.prefix)) else { return Vec::new() };
        let finder = memchr::memmem::Finder::new(&tag);
        let next = |from: usize| Some(from + finder.find(text.as_bytes().get(from..)?)?);
        let mut cuts = Vec::from_iter(std::iter::successors(next(0), |cut| next(cut + SECTION_BYTES)));
        cuts.extend(memchr::memmem::rfind(text.as_bytes(), tag.as_bytes()).filter(|last| cuts.last() < Some(last)));
        cuts
    }

    fn boundary(&self) -> Option<Boundary> {
        let (element, count) = self.validator.as_ref()?.repeat_count().filter(|_| !self.found.has_faults())?;
        Some(Boundary { document: self.documents, element, count })
    }

    /// `None` if the section has a fault, or does not end between two reports of the same `Document`.
    fn read_section(mut self, start: Boundary, mut window: Window<'_>) -> Option<Section> {
        self.read(&mut window).ok()?;
        let end = self.boundary()?;
        if window.position() != window.text().len() || end.document != start.document || end.element != start.element {
            return None;
        }
        Some(Section { records: std::mem::take(self.found.records_mut()), occurred: end.count - start.count })
    }

    /// Takes over a section's records. Returns `None`, and changes nothing, if that would go over a limit.
    fn adopt(&mut self, Section { records, occurred }: Section, first_line: u64) -> Option<()> {
        let validator = self.validator.as_mut()?;
        let most = validator.most_of(validator.repeated()?);
        let (_, count) = validator.repeat_count()?;
        let new_count = count.checked_add(occurred).filter(|&count| count <= most)?;
        self.found.add_section(records, first_line)?;
        validator.set_repeat_count(new_count);
        Some(())
    }
}
