//! Regulation (EU) 2016/909: venues notify their instruments, authorities check and forward them, and one of them
//! consolidates and publishes the list. Decisions only: no socket, folder or clock.

pub mod cet;
mod fields;
mod list;
mod matrix;
mod names;
mod notification;
mod paper;
mod rules;

pub use fields::{Instrument, Key};
pub use list::{Change, Described, Listing, consolidate, describe, read_publication};
pub use matrix::Matrix;
pub use names::{FileName, Party};
pub use notification::{FileStatus, Notification};
pub use paper::{Header, Paper};
pub use rules::{Examination, Finding, Status, Verdict};
