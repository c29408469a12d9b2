//! A node's part in the list of instruments (Regulation 2016/909): the files that it takes, fetches, writes and keeps.
//! The rules are in `instruments`. All the slow work is done on the caller's thread.

mod context;
mod exchange;
mod import;
mod notification;
mod publication;
mod published;
mod reminders;
mod service;

pub use context::InstrumentHost;
pub use exchange::next_file_for;
pub use import::import_instruments;
pub use published::{published_file, published_names};
pub use service::{is_consolidator, notify, takes_instruments, tend};
