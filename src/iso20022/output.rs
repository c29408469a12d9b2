//! What reading a document gives: its records with their lines, and its faults.

use super::{
    Fault, Message, Record,
    fault::{ReadStop, invalid},
    limits::{MAX_FAULTS, MAX_FILE_FAULTS, MAX_RECORD_BYTES, ReadBudget},
};

/// A record that was read from a file, with its line and its message type.
#[derive(Debug, Clone)]
pub struct Located {
    pub line: u64,
    pub message: &'static Message,
    pub record: Record,
}

/// The records and faults that a reader has found so far, and what is left of the file's limits.
#[derive(Clone)]
pub(super) struct ReadOutput {
    records: Vec<Located>,
    faults: Vec<Fault>,
    left: ReadBudget,
}

impl ReadOutput {
    pub fn new(left: ReadBudget) -> Self {
        Self { records: Vec::new(), faults: Vec::new(), left }
    }

    pub fn add_fault(&mut self, fault: Fault) -> Result<(), ReadStop> {
        if self.faults.len() == MAX_FAULTS {
            return Err(invalid(format!("there are more faults from here on; the first {MAX_FAULTS} are listed")));
        }
        // A document's first fault is always listed, since it is why the document is rejected.
        if self.faults.len() >= self.left.faults.max(1) {
            return Err(invalid(format!(
                "there are more faults from here on; after {MAX_FILE_FAULTS} in a file, only each document's first is listed"
            )));
        }
        self.faults.push(fault);
        Ok(())
    }

    /// Adds the fault at which reading has stopped, whatever the limits.
    pub fn add_last_fault(&mut self, fault: Fault) {
        self.faults.push(fault);
    }

    #[inline]
    pub fn has_faults(&self) -> bool {
        !self.faults.is_empty()
    }

    /// Fails if one report may not hold so many values.
    #[inline]
    pub fn check_values(&self, count: usize) -> Result<(), ReadStop> {
        if count > self.left.values {
            return Err(invalid(format!("the report holds over {} values", self.left.values)));
        }
        Ok(())
    }

    pub fn add_record(&mut self, located: Located) -> Result<(), ReadStop> {
        self.left.reports = (self.left.reports.checked_sub(1))
            .ok_or_else(|| invalid(format!("the file holds over {} reports: split it", self.left.max_reports)))?;
        self.left.record_bytes = (self.left.record_bytes.checked_sub(located.record.bytes()))
            .ok_or_else(|| invalid(format!("the file's values take over {} MiB: split it", MAX_RECORD_BYTES >> 20)))?;
        self.records.push(located);
        Ok(())
    }

    /// Adds records whose lines count from `first_line`. Returns `None`, and adds none, if they go over a limit.
    pub fn add_section(&mut self, records: Vec<Located>, first_line: u64) -> Option<()> {
        let reports = self.left.reports.checked_sub(records.len())?;
        let bytes = self.left.record_bytes.checked_sub(records.iter().map(|located| located.record.bytes()).sum())?;
        self.left.reports = reports;
        self.left.record_bytes = bytes;
        self.records.extend(records.into_iter().map(|located| Located { line: located.line + first_line, ..located }));
        Some(())
    }

    /// The records so far, which the caller may take away.
    pub fn records_mut(&mut self) -> &mut Vec<Located> {
        &mut self.records
    }

    /// The document's records or its faults. Whichever it is counts against `budget`, which is the file's.
    pub fn finish(self, budget: &mut ReadBudget) -> Result<Vec<Located>, Vec<Fault>> {
        if self.has_faults() {
            budget.faults = budget.faults.saturating_sub(self.faults.len());
            return Err(self.faults);
        }
        budget.reports = self.left.reports;
        budget.record_bytes = self.left.record_bytes;
        Ok(self.records)
    }
}
