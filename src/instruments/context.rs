//! What the state machine for instruments is given at each call: its storage, who it is, and the time.

use std::{
    fmt::Display,
    io::{self, BufWriter},
};

use zip::{ZipWriter, write::StreamWriter};

use super::{
    Addressee, InstrumentRegister, InstrumentStep, InstrumentStorage, Matrix, MessageWriter, Party, ScratchFile, Venue,
};
use crate::{
    federation::{Member, Roster},
    reference::Reference,
    values::{EntryNumber, time::Timestamp},
};

/// A zip archive that is being written to a scratch file.
pub(super) type Zip<F> = ZipWriter<StreamWriter<BufWriter<F>>>;

/// The node and the time, as they are when the [`InstrumentMachine`](super::InstrumentMachine) is called.
pub struct InstrumentContext<'a, F> {
    storage: &'a mut dyn InstrumentStorage<F>,
    roster: &'a Roster,
    us: &'a Member,
    now: Timestamp,
    venues: &'a [Venue],
    matrix: &'a Matrix,
    reference: &'a Reference,
}

/// The most records of instruments in one step, and in one file of each kind. None may be 0.
#[derive(Debug, Clone, Copy)]
pub struct InstrumentSizes {
    pub slice: usize,
    /// A file for the consolidator must fit a response, and so must a part of a delta.
    pub forwarded: usize,
    pub delta: usize,
    pub full_list: usize,
}

impl Default for InstrumentSizes {
    fn default() -> Self {
        Self { slice: 2_000, forwarded: 50_000, delta: 200_000, full_list: 500_000 }
    }
}

impl<'a, F> InstrumentContext<'a, F> {
    pub fn new(
        storage: &'a mut dyn InstrumentStorage<F>,
        roster: &'a Roster,
        us: &'a Member,
        now: Timestamp,
        venues: &'a [Venue],
        matrix: &'a Matrix,
        reference: &'a Reference,
    ) -> Self {
        Self { storage, roster, us, now, venues, matrix, reference }
    }

    pub fn roster(&self) -> &'a Roster {
        self.roster
    }

    pub fn us(&self) -> &'a Member {
        self.us
    }

    pub fn now(&self) -> Timestamp {
        self.now
    }

    pub fn venues(&self) -> &'a [Venue] {
        self.venues
    }

    pub fn matrix(&self) -> &'a Matrix {
        self.matrix
    }

    pub fn reference(&self) -> &'a Reference {
        self.reference
    }

    pub fn storage(&self) -> &dyn InstrumentStorage<F> {
        self.storage
    }

    pub(super) fn storage_mut(&mut self) -> &mut dyn InstrumentStorage<F> {
        self.storage
    }
}

impl<'a, F: ScratchFile> InstrumentContext<'a, F> {
    pub(super) fn register(&self) -> &dyn InstrumentRegister<F> {
        self.storage.register()
    }

    pub(super) fn record(&mut self, step: InstrumentStep) -> io::Result<()> {
        self.storage.record(step, None).map(drop)
    }

    /// The other members that have a key today.
    pub(super) fn peers(&self) -> Vec<&'a Member> {
        let is_peer =
            |member: &&Member| member.name != self.us.name && member.keys_on(self.now.date_naive()).next().is_some();
        self.roster.members.iter().filter(is_peer).collect()
    }

    /// Begins a zipped message in scratch space.
    pub(super) fn zip(&mut self, name: &impl ToString) -> io::Result<Zip<F>> {
        MessageWriter::zip(BufWriter::new(self.storage.scratch_file()?), &name.to_string())
    }

    /// Ends a message, and records it for its addressee.
    pub(super) fn send(
        &mut self,
        to: Addressee,
        name: &impl Display,
        message: MessageWriter<Zip<F>>,
    ) -> io::Result<EntryNumber> {
        self.storage.record(InstrumentStep::Sent { to, name: format!("{name}.zip") }, Some(&mut closed(message)?))
    }

    /// This node, as a file's name has it.
    pub(super) fn party(&self) -> Party {
        match self.us.country {
            Some(country) if !self.us.consolidator => Party::authority(country),
            _ => Party::consolidator(),
        }
    }
}

/// Ends a message, and returns its file.
pub(super) fn closed<F: ScratchFile>(message: MessageWriter<Zip<F>>) -> io::Result<F> {
    Ok(message.finish()?.finish()?.into_inner().into_inner()?)
}
