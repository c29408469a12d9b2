//! What all work on instruments needs of its node.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Seek},
    path::Path,
};

use crate::{
    delivery::Outboxes,
    error::{NodeError, NodeResult, StopCause},
    federation::{Member, MemberName, SignedPayload, wire::Response},
    instruments::{MessageWriter, Party},
    intake::Intake,
    query::Snapshot,
    status::LiveStatus,
    store::{Addressee, InstrumentStep, InstrumentStore},
    values::{EntryNumber, time::Timestamp},
};

pub(super) type Zip = zip::ZipWriter<zip::write::StreamWriter<io::BufWriter<File>>>;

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

/// A node with its place in the roster, for one piece of work on instruments.
pub(super) struct InstrumentContext<'a> {
    pub host: &'a dyn InstrumentHost,
    pub snapshot: Snapshot,
    pub us: Member,
    /// Those that have a key today.
    pub members: Vec<Member>,
}

impl<'a> InstrumentContext<'a> {
    /// `None` if instruments are not switched on.
    pub fn of(host: &'a dyn InstrumentHost) -> NodeResult<Option<Self>> {
        let mut snapshot = host.snapshot()?;
        let roster = host.status().roster.ok_or(NodeError::Stop(StopCause::HasStopped))?;
        let Some(us) = roster.member(&snapshot.name).filter(|_| snapshot.config.instruments.enabled).cloned() else {
            return Ok(None);
        };
        snapshot.reference.refresh(host.folder())?;
        let has_key = |member: &&Member| member.keys_on(snapshot.now.date_naive()).next().is_some();
        let members = roster.members.iter().filter(has_key).cloned().collect();
        Ok(Some(Self { host, snapshot, us, members }))
    }

    pub fn held(&self) -> &InstrumentStore {
        &self.snapshot.register.instruments
    }

    pub fn record(&self, step: InstrumentStep, file: Option<File>) -> io::Result<EntryNumber> {
        Ok(self.host.record(step, file)?)
    }

    pub fn scratch_file(&self) -> io::Result<File> {
        self.host.intake().scratch_file()
    }

    /// Begins a zipped message in scratch space.
    pub fn zip(&self, name: &impl ToString) -> io::Result<Zip> {
        MessageWriter::zip(io::BufWriter::new(self.scratch_file()?), &name.to_string())
    }

    /// Ends a message, and logs it for its addressee.
    pub fn send(&self, to: Addressee, name: &impl Display, message: MessageWriter<Zip>) -> io::Result<EntryNumber> {
        self.record(InstrumentStep::Sent { to, name: format!("{name}.zip") }, Some(closed(message)?))
    }

    /// This node, as a file's name has it.
    pub fn party(&self) -> Party {
        match self.us.country {
            Some(country) if !self.us.consolidator => Party::authority(country),
            _ => Party::consolidator(),
        }
    }
}

/// Ends a message, and returns its file, to be read from the start.
pub(super) fn closed(message: MessageWriter<Zip>) -> io::Result<File> {
    let mut file = message.finish()?.finish()?.into_inner().into_inner().map_err(io::Error::from)?;
    file.rewind()?;
    Ok(file)
}
