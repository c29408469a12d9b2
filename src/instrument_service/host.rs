//! A running node as the storage and the context of the state machine for instruments.

use std::{
    fs::File,
    io,
    path::Path,
    sync::{Arc, LazyLock},
};

use chrono::NaiveDate;

use super::published;
use crate::{
    delivery::Outboxes,
    error::{NodeError, NodeResult, StopCause},
    federation::{Member, MemberName, Roster, SignedPayload, wire::Response},
    instruments::{InstrumentContext, InstrumentRegister, InstrumentStep, InstrumentStorage, Matrix},
    intake::Intake,
    query::Snapshot,
    status::LiveStatus,
    values::{EntryNumber, time::Timestamp},
};

static BUILT_IN_MATRIX: LazyLock<Matrix> = LazyLock::new(Matrix::default);

/// A running node, as the work on instruments uses it.
pub trait InstrumentHost {
    fn snapshot(&self) -> NodeResult<Snapshot>;
    fn status(&self) -> LiveStatus;
    fn now(&self) -> Timestamp;
    fn folder(&self) -> &Path;
    fn intake(&self) -> &Intake;
    fn outboxes(&self) -> Outboxes;
    /// The step and its file are in the reporting log when this returns.
    fn record(&self, step: InstrumentStep, file: Option<File>) -> NodeResult<EntryNumber>;
    fn record_evidence(&self, payload: SignedPayload) -> NodeResult<()>;
    /// Asks a peer for the first of its numbered files for us after this one. `None` if no response comes.
    fn ask_for_file(&self, peer: &MemberName, after: u64) -> NodeResult<Option<Response>>;
}

/// A node that has instruments switched on, with its config and its roster as they were when this was made.
pub(super) struct EnabledHost<'a> {
    host: &'a dyn InstrumentHost,
    snapshot: Snapshot,
    roster: Arc<Roster>,
    us: Member,
}

impl<'a> EnabledHost<'a> {
    /// `None` if instruments are not switched on, or the node is not in the roster.
    pub fn of(host: &'a dyn InstrumentHost) -> NodeResult<Option<Self>> {
        let mut snapshot = host.snapshot()?;
        let roster = host.status().roster.ok_or(NodeError::Stop(StopCause::HasStopped))?;
        let Some(us) = roster.member(snapshot.name()).filter(|_| snapshot.config().instruments.enabled).cloned() else {
            return Ok(None);
        };
        snapshot.refresh_reference(host.folder())?;
        Ok(Some(Self { host, snapshot, roster, us }))
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub fn is_consolidator(&self) -> bool {
        self.us.consolidator
    }

    /// Makes one call of the state machine, at the present time.
    pub fn call<T>(&self, call: impl FnOnce(&mut InstrumentContext<'_, File>) -> T) -> T {
        let config = &self.snapshot.config().instruments;
        call(&mut InstrumentContext::new(
            &mut NodeStorage { host: self.host, snapshot: &self.snapshot },
            &self.roster,
            &self.us,
            self.host.now(),
            &config.venues,
            config.matrix.as_ref().unwrap_or_else(|| &BUILT_IN_MATRIX),
            self.snapshot.reference(),
        ))
    }
}

/// The node's disk, from a thread other than the engine's. It reads the register, and has the engine write.
struct NodeStorage<'a> {
    host: &'a dyn InstrumentHost,
    snapshot: &'a Snapshot,
}

impl InstrumentStorage<File> for NodeStorage<'_> {
    fn register(&self) -> &dyn InstrumentRegister<File> {
        self.snapshot.register().instruments()
    }

    fn record(&mut self, step: InstrumentStep, file: Option<&mut File>) -> io::Result<EntryNumber> {
        let file = file.map(|file| file.try_clone()).transpose()?;
        Ok(self.host.record(step, file)?)
    }

    fn record_evidence(&mut self, payload: SignedPayload) -> io::Result<()> {
        Ok(self.host.record_evidence(payload)?)
    }

    fn scratch_file(&mut self) -> io::Result<File> {
        self.host.intake().scratch_file()
    }

    fn has_full_list(&self, day: NaiveDate) -> io::Result<bool> {
        published::has_full_list(self.host.folder(), day)
    }

    fn keep_full_list(&mut self, day: NaiveDate, parts: Vec<(String, File)>) -> io::Result<()> {
        published::keep_full_list(self.host.folder(), self.snapshot.scratch_folder(), day, parts)
    }
}
