//! Article 1: whether a report is accepted, and if not, why. Decisions only: no socket, file or clock.

mod answer;
mod catalogue;
mod checker;
mod held;
mod intake;
mod margin_scope;
mod namesakes;
mod pending_changes;
mod permission;
mod portfolios;
mod receipt;
mod register;
pub mod rules;
mod settings;
mod verdict;

pub use answer::{Answer, AnswerLine};
pub use catalogue::{Listed, catalogue};
pub use checker::Checker;
pub use intake::{Arrival, Verifier, read_reports};
pub use pending_changes::PendingChanges;
pub use permission::Sender;
pub use receipt::Receipt;
pub use register::{RegisterChange, RegisterReader};
pub use rules::DisabledRules;
pub use settings::{Unchecked, VerificationSettings};
pub use verdict::{
    Categories, Category, Finding, NOT_MANDATED, NOT_ONBOARDED, NOT_VALID, NOT_WELL_FORMED, Status, Verdict,
};
