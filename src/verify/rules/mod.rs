//! Article 1(1)(d) to (l): ESMA's validation rules. `annex/` has the table, a file for each section of the Annex.
//! The files here are its vocabulary, and apply it to a report.

mod annex;
mod condition;
mod demands;
mod entities;
mod input;
mod rule;
mod rule_engine;

use std::sync::LazyLock;

pub use input::{ReportContext, RuleInput};
pub use rule::{Enforcement, Rule};
pub use rule_engine::RuleEngine;

/// For the logical checks that ESMA has given no code.
pub const UNCODED: &str = "EMIR-VR-0000-00";

/// By field, and then by code.
pub static RULES: LazyLock<Vec<Rule>> = LazyLock::new(|| {
    let mut rules = annex::rules();
    rules.sort_by(|a, b| (a.field, !a.has_esma_code(), &a.id).cmp(&(b.field, !b.has_esma_code(), &b.id)));
    rules
});
