//! The one writer of a running node's store. It puts facts into the log in groups, shows readers the new snapshot, and hands
//! what has become due to the deliveries. It parses and judges nothing.

mod writer;

use std::sync::mpsc::SyncSender;

pub use writer::{Committer, CommitterSettings};

use crate::error::NodeResult;

/// The way back to a caller. By the time that an answer comes, the latest snapshot shows what was done.
pub type Reply<T> = SyncSender<NodeResult<T>>;
