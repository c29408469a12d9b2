//! What intake asks of the node: a snapshot to judge by, and the commit.

use std::{collections::BTreeSet, sync::Arc};

use crate::{
    delivery::Delivery,
    error::NodeResult,
    query::Snapshot,
    reconcile::Rulebook,
    store::{ControlState, FilePart, FileReceipt, JudgedFile, LoggedPart},
    values::{EntryNumber, Lei, UpdateNumber, time::Timestamp},
};

/// A running node, as the threads that take in files use it.
pub trait IntakeHost {
    fn snapshot(&self) -> NodeResult<Snapshot>;
    fn rulebook(&self) -> Arc<Rulebook>;
    fn log_part(&self, part: FilePart, sender: Option<Lei>) -> NodeResult<LoggedPart>;
    /// Returns once the file is on disk and the register has all of it.
    fn commit(&self, proposal: Proposal) -> NodeResult<Commit>;
}

/// A judged file, with what the committer must know to tell whether its verdicts still hold. Its claims keep other files
/// from what it has read, and not LEI updates or an operator's orders.
pub struct Proposal {
    pub file: JudgedFile,
    /// The register had at least the entries up to this one when judging began.
    pub judged_after: EntryNumber,
    /// It has the permits that the file was judged by.
    pub control: Arc<ControlState>,
    /// The approved LEI updates that have nothing to do with the file.
    pub unaffected_by: BTreeSet<UpdateNumber>,
}

/// What the committer has done with a [`Proposal`].
pub enum Commit {
    /// `answer` is for the caller to write, if it is small.
    Done { receipt: FileReceipt, answer: Option<Box<Delivery>> },
    /// Its day has closed, its sender has lost a right, or an LEI update has changed the register. It must be judged again, as received at this time.
    Overtaken { received_at: Timestamp },
}
