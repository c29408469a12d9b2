//! The order to close a day, and the files that come of it.

use serde::{Deserialize, Serialize};

use super::Thresholds;
use crate::{
    derivative::View,
    federation::MemberName,
    iso20022::Listing,
    values::{Lei, RunNumber, WorkingDay},
};

/// The order to make a day's end-of-day reports, with all that they depend on besides the data.
/// The reporting log keeps its JSON.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClosingOrder {
    pub repository: MemberName,
    pub day: WorkingDay,
    /// From 1.
    pub version: u32,
    pub has_event_lag: bool,
    /// It is made again, with the reports that came after the day closed.
    pub takes_late_reports: bool,
    /// The run whose results it gives.
    pub run: Option<RunNumber>,
    /// `None` for everyone.
    pub recipient: Option<Lei>,
    pub thresholds: Thresholds,
}

/// One of the end-of-day reports that each recipient gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReportKind {
    /// Article 4(1)(a) and (b).
    List(Listing),
    /// Article 4(1)(c).
    Rejections,
    /// Article 4(1)(d).
    Status,
    /// Article 4(1)(e) to (g).
    Warnings,
}

impl ClosingOrder {
    pub fn view(&self) -> View {
        let view = View::closing(self.day, self.has_event_lag);
        if self.takes_late_reports { view.with_late_reports() } else { view }
    }
}

impl ReportKind {
    pub const ALL: [Self; 7] = [
        Self::List(Listing::TradeReports),
        Self::List(Listing::MarginReports),
        Self::List(Listing::TradeStates),
        Self::List(Listing::MarginStates),
        Self::Rejections,
        Self::Status,
        Self::Warnings,
    ];

    /// As a file's name has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::List(Listing::TradeReports) => "trade-activity",
            Self::List(Listing::MarginReports) => "margin-activity",
            Self::List(Listing::TradeStates) => "trade-state",
            Self::List(Listing::MarginStates) => "margin-state",
            Self::Rejections => "rejections",
            Self::Status => "status",
            Self::Warnings => "warnings",
        }
    }
}
