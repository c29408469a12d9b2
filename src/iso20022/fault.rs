//! Why a document is rejected in the category Schema.

use std::fmt;

/// The two kinds of schema fault: XML that is not well-formed, and XML that is not valid.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FaultKind {
    NotWellFormed,
    NotValid,
}

/// One reason why a document fails the schema, with its line and path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    pub kind: FaultKind,
    /// `None` where the file could not be opened as far as its XML.
    pub line: Option<u64>,
    /// The element at fault, such as `/Document/DerivsTradRpt/TradData/Rpt[2]/New/Lvl`. Empty outside a `Document`.
    pub path: String,
    /// What was found, and what was allowed.
    pub message: String,
    /// Where a record would have held the value.
    pub slot: Option<super::Slot>,
}

impl Fault {
    pub(super) fn unreadable(message: impl Into<String>) -> Self {
        Self { kind: FaultKind::NotWellFormed, line: None, path: String::new(), message: message.into(), slot: None }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if !self.path.is_empty() {
            write!(f, "{}: ", self.path)?;
        }
        f.write_str(&self.message)
    }
}

/// A fault after which reading cannot go on.
pub(super) type ReadStop = Box<(FaultKind, String)>;

#[cold]
pub(super) fn malformed(message: impl ToString) -> ReadStop {
    let message = message.to_string();
    Box::new((FaultKind::NotWellFormed, message.chars().take(300).collect()))
}

#[cold]
pub(super) fn invalid(message: String) -> ReadStop {
    Box::new((FaultKind::NotValid, message))
}
