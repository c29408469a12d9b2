//! Drives the state machines for the run and for LEI updates: it gives them their storage, their time and their peers'
//! messages, and does the schedule's tasks. It holds no law.

mod machines;
mod peers;
mod runs;
mod updates;

pub use machines::{Coordinator, Remake};
pub use peers::Peers;
