//! One attempt at a delivery. It can be made on any thread, and the queue is told how it went.

use std::io;

use super::{Outbox, send};
use crate::{query::Snapshot, store::PendingDelivery};

/// Files that are due, with all that it takes to write them.
pub struct Delivery {
    due: PendingDelivery,
    snapshot: Snapshot,
    outbox: Outbox,
}

/// How a [`Delivery`] went.
pub struct Attempt {
    pub(super) due: PendingDelivery,
    /// It knows what has been delivered.
    pub(super) outbox: Outbox,
    pub(super) outcome: io::Result<()>,
}

impl Delivery {
    pub(super) fn new(due: PendingDelivery, snapshot: Snapshot, outbox: Outbox) -> Self {
        Self { due, snapshot, outbox }
    }

    /// Writes and syncs the files.
    pub fn attempt(self) -> Attempt {
        let Self { due, snapshot, mut outbox } = self;
        let outcome = send(&snapshot, due, &mut outbox);
        Attempt { due, outbox, outcome }
    }
}
