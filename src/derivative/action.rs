//! The action type of a trade report.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The action type of a trade report (field 2.151).
/// The variants are in the order of the field table's presence columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    New,
    Modify,
    Valuation,
    Correct,
    Terminate,
    Error,
    Revive,
    PositionComponent,
}

impl Action {
    pub const ALL: [Self; 8] = [
        Self::New,
        Self::Modify,
        Self::Valuation,
        Self::Correct,
        Self::Terminate,
        Self::Error,
        Self::Revive,
        Self::PositionComponent,
    ];

    pub fn code(self) -> &'static str {
        match self {
            Self::New => "NEWT",
            Self::Modify => "MODI",
            Self::Valuation => "VALU",
            Self::Correct => "CORR",
            Self::Terminate => "TERM",
            Self::Error => "EROR",
            Self::Revive => "REVI",
            Self::PositionComponent => "POSC",
        }
    }

    /// Whether it is a derivative's first report.
    pub fn opens(self) -> bool {
        matches!(self, Self::New | Self::PositionComponent)
    }

    /// Whether it gives all the details of the derivative.
    pub fn is_full(self) -> bool {
        !matches!(self, Self::Valuation | Self::Terminate | Self::Error)
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.code())
    }
}
