//! Regulation (EU) 2016/909: venues notify their instruments, authorities check and forward them, and one of them
//! consolidates and publishes the list. Decisions only: no socket, folder or clock.

pub mod cet;
mod fields;
mod file_status;
mod list;
mod matrix;
mod message_writer;
mod names;
mod notification;
mod rules;

pub use fields::{Instrument, Key};
pub use file_status::FileStatus;
pub use list::{InstrumentDetails, ListChange, ListedInstrument, consolidate, describe, read_publication};
pub use matrix::Matrix;
pub use message_writer::{Header, MessageWriter};
pub use names::{FileName, Party};
pub use notification::Notification;
pub use rules::{InstrumentChecks, InstrumentFinding, InstrumentVerdict, RecordStatus};
