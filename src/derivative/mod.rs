//! What a repository knows of a derivative: the fields of the Annex, a report, the timelines that reports build,
//! and the state on a day (Guidelines, paragraphs 558 to 585).

pub mod field;
mod header;
mod key;
mod margin;
mod rename;
mod report;
mod state;
mod timeline;

pub use field::{Field, Value};
pub use header::{Parties, ReportHeader, either};
pub use key::{Counterparty, Id, Key};
pub use margin::{Margin, MarginedDerivative};
pub use rename::{LeiReplacement, Rename, Subject};
pub use report::{Action, Report};
pub use state::{State, is_of_nfc_minus};
pub use timeline::{Derivative, End, Latest, Lifecycle, View};
