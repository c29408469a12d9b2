//! Article 1: whether a report is accepted, and if not, why. Decisions only: no socket, file or clock.

mod answer;
mod catalogue;
mod checker;
mod intake;
mod margin_scope;
mod namesakes;
mod pending_changes;
mod permission;
mod portfolios;
pub mod rules;
mod verdict;

pub use answer::{Answer, AnswerLine};
pub use catalogue::{Listed, catalogue};
pub use checker::{Checker, Receipt};
pub use intake::{Arrival, DisabledRules, Unchecked, VerificationSettings, Verifier, read_reports};
pub use pending_changes::{PendingChanges, RegisterChange, RegisterReader};
pub use permission::Sender;
pub use verdict::{
    Categories, Category, Finding, NOT_MANDATED, NOT_ONBOARDED, NOT_VALID, NOT_WELL_FORMED, Status, Verdict,
};
