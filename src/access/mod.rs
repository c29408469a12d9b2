//! Who may report for whom (Article 1(1)(c)). Decisions only: no socket, file or clock.

mod permits;

pub use permits::{Permit, Permits, Term};
