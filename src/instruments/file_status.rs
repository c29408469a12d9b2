//! The status that feedback gives a whole file of instruments.

use super::InstrumentFinding;

/// The status that feedback gives a whole file of instruments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileStatus {
    Accepted,
    Partial,
    Rejected,
    Corrupt,
}

impl FileStatus {
    pub fn code(self) -> &'static str {
        match self {
            Self::Accepted => "ACPT",
            Self::Partial => "PART",
            Self::Rejected => "RJCT",
            Self::Corrupt => "CRPT",
        }
    }

    pub fn of(faults: &[InstrumentFinding], has_findings: bool) -> Self {
        match faults.first().map(|fault| fault.id) {
            Some("FIL-101") => Self::Corrupt,
            Some(_) => Self::Rejected,
            None if has_findings => Self::Partial,
            None => Self::Accepted,
        }
    }
}
