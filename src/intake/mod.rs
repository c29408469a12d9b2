//! Takes in clients' files of reports: in bounded memory and bounded disk, each only once, and for the day on which it
//! arrived.

mod crash_marks;
mod files;
mod judge;
mod room;
mod slots;

pub use files::{Duplicates, Intake, Offer, TakenFile};
pub use judge::FileJudge;
pub use room::DiskRoom;
