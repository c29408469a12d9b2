//! What reading a document gives: its records with their lines, and its faults.

use super::{
    Fault, Message, Record,
    fault::{ReadStop, invalid},
    limits::{MAX_FAULTS, MAX_FILE_FAULTS, ReadBudget},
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
    pub records: Vec<Located>,
    pub faults: Vec<Fault>,
    pub left: ReadBudget,
}

impl ReadOutput {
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
}
