//! Article 1: whether a report is accepted, and if not, why. Decisions only: no socket, file or clock.

mod answer;
mod catalogue;
mod checker;
mod cover;
mod intake;
mod ledger;
mod namesakes;
mod permission;
mod portfolios;
pub mod rules;
mod verdict;

pub use answer::{Answer, Line};
pub use catalogue::{Listed, catalogue};
pub use checker::{Checker, Receipt};
pub use intake::{Arrival, DisabledRules, Intake, Unchecked, Verification, read_reports};
pub use ledger::{Change, Ledger, Register};
pub use permission::Sender;
pub use verdict::{
    Categories, Category, Finding, NOT_MANDATED, NOT_ONBOARDED, NOT_VALID, NOT_WELL_FORMED, Status, Verdict,
};
