//! Article 1: whether a report is accepted, and if not, why. Decisions only: no socket, file or clock.

mod checker;
mod ledger;
mod logical;
mod verdict;

pub use checker::{Checker, Receipt};
pub use ledger::{Ledger, Register, Touched};
pub use verdict::{Categories, Category, Finding, Status, Verdict};
