//! Takes in clients' files of reports: each is read and judged on its caller's thread and on every core, in bounded memory
//! and bounded disk, only once, and for the day on which it arrived. Only the commit is left to the committer.

mod crash_marks;
mod files;
mod host;
mod judge;
mod queue;
mod room;
mod slots;
mod unaffected;

pub use files::{Duplicates, Intake, Offer, TakenFile};
pub use host::{Commit, IntakeHost, Proposal};
pub use queue::Turn;
pub use room::DiskRoom;
