//! Article 4: what a working day's reports hold. Decisions only: no socket, file or clock.
//!
//! One pass over a closed day gives a stream of [`DayEvent`]s. Each daily product is a [`DayConsumer`] of that stream, so
//! a new one needs no pass of its own.

mod abnormal;
mod consumers;
mod order;
mod stream;
mod warnings;

pub use abnormal::Thresholds;
pub use consumers::consumers;
pub use order::{ClosingOrder, ReportKind};
pub use stream::{DayConsumer, DayEvent, ReportSink, StateOnDay};
pub use warnings::{Warning, WarningChecker, write_warnings};
