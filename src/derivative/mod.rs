//! What a repository knows of a derivative: the fields of the Annex, a report, the timelines that reports build,
//! and the state on a day (Guidelines, paragraphs 558 to 585).

pub mod field;
mod heading;
mod key;
mod margin;
mod rename;
mod report;
mod state;
mod timeline;

pub use field::{Field, Value};
pub use heading::{Heading, Parties, either};
pub use key::{Counterparty, Id, Key};
pub use margin::{Covered, Margin};
pub use rename::{Rename, Subject, Swap};
pub use report::{Action, Report};
pub use state::{State, is_of_nfc_minus};
pub use timeline::{Derivative, End, Latest, Standing, View};
