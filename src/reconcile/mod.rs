//! Article 3: finding the other side of each derivative, comparing the two, and agreeing the totals with each peer.
//! Decisions only: no socket, file or clock.

mod compare;
mod criteria;
mod feedback;
mod legs;
mod portfolio;
mod result;
mod rows;
mod rulebook;
mod tolerance;

pub use compare::{Compared, Comparer};
pub use feedback::{MAX_RESULTS_IN_FILE, write_feedback};
pub use portfolio::{Comparison, Portfolio, ReadError};
pub use result::{Break, Outcome, Reconciliation, Valuation};
pub use rulebook::{Rulebook, RulebookError};
