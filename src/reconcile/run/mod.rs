//! A repository's reconciliation run of one day (Article 3(3) to 3(5)), as a state machine with no socket, file
//! or clock.
//!
//! [`Run`], in `machine`, takes the stages in turn: `prepare`, an `exchange` with each peer, and `conclude`.
//! An exchange takes its steps in turn: `lookups`, `details`, and `narrowing` if the two differ.

mod answer;
mod backoff;
mod conclude;
mod details;
mod exchange;
mod findings;
mod lookups;
mod machine;
mod narrowing;
mod outbox;
mod prepare;
mod setup;
mod shared_pairs;
mod unmatched;
mod working_set;

pub(super) use backoff::Backoff;
pub use exchange::ExchangeStep;
pub use machine::Run;
pub use outbox::RunOutput;
pub use setup::{BatchSizes, RunConfig, RunContext};
pub use working_set::{Row, SIDES, WorkingSet};
