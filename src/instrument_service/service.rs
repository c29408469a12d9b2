//! Drives the state machine for instruments, for venues' files and for the passing of time.

use std::{
    fs::File,
    io,
    sync::{Mutex, MutexGuard, PoisonError},
};

use super::{InstrumentHost, host::EnabledHost};
use crate::{
    config::Config,
    delivery::{Outbox, send},
    error::{NodeError, NodeResult},
    federation::MemberRole,
    instruments::{InstrumentMachine, VenueFile},
    status::LiveStatus,
    store::{PendingDelivery, Upload},
    values::Lei,
};

/// One call of `tend` ends after so many steps. A peer with endless files then holds up no reminder or publication.
const MAX_STEPS: usize = 1_000;

/// A node's one state machine for instruments, which its threads call in turn.
///
/// It is locked for one step at a time, and never while a peer's response is awaited.
#[derive(Default)]
pub struct InstrumentService {
    machine: Mutex<InstrumentMachine<File>>,
    /// Venues' files go one at a time, so that a second copy finds the first one's feedback before it is charged for.
    venues_turn: Mutex<()>,
}

/// Whether venues can send the node files.
pub fn takes_instruments(config: &Config, status: &LiveStatus) -> bool {
    config.instruments.enabled && status.role == Some(MemberRole::Observer)
}

pub fn is_consolidator(host: &dyn InstrumentHost) -> bool {
    matches!(EnabledHost::of(host), Ok(Some(node)) if node.is_consolidator())
}

impl InstrumentService {
    /// Takes a venue's notification, and returns the zipped feedback. All is on disk by then.
    pub fn notify(&self, host: &dyn InstrumentHost, sender: Lei, upload: Upload) -> NodeResult<File> {
        let _turn = self.venues_turn.lock().unwrap_or_else(PoisonError::into_inner);
        let node = EnabledHost::of(host)?;
        let Some(node) = node.filter(|node| takes_instruments(node.snapshot().config(), &host.status())) else {
            return Err(NodeError::refused("this node takes no instruments"));
        };
        let (snapshot, intake) = (node.snapshot(), host.intake());
        let file = node.call(|at| VenueFile::new(at, sender, upload.name(), upload.digest()))?;
        intake.check_has_room(upload.bytes(), &snapshot.config().limits)?;
        if let Some(feedback) = node.call(|at| file.first_feedback(at))? {
            let mut outbox = Outbox::new(host.outboxes(), None);
            send(snapshot, PendingDelivery::InstrumentFile(feedback.number), &mut outbox)?;
            outbox.delivered()?;
            return Ok(snapshot.register().instruments().file(&feedback)?);
        }
        intake.check_quota(snapshot, sender, upload.bytes())?;
        let feedback = intake.unless_set_aside(upload, |upload, attempt| {
            let mut machine = self.machine();
            attempt.begin()?;
            Ok(node.call(|at| machine.handle_notification(at, file, upload.into_file()))?)
        })?;
        Ok(snapshot.register().instruments().file(&feedback)?)
    }

    /// Tells the machine that time has passed, and does what comes of that. The error is the first that there was.
    pub fn tend(&self, host: &dyn InstrumentHost) -> io::Result<()> {
        let Some(node) = EnabledHost::of(host)? else { return Ok(()) };
        let linked = host.status().linked;
        let mut outcome = node.call(|at| self.machine().handle_tick(at, &linked));
        for _ in 0..MAX_STEPS {
            match self.step(host, &node) {
                Ok(true) => {}
                Ok(false) => break,
                // The machine has put that work off until the next tick, and the rest goes on.
                Err(error) => outcome = outcome.and(Err(error)),
            }
            if host.status().is_stopping {
                break;
            }
        }
        outcome
    }

    /// Does one slice of work, or else sends one request and waits for its response. Returns whether there was either.
    fn step(&self, host: &dyn InstrumentHost, node: &EnabledHost<'_>) -> io::Result<bool> {
        let mut machine = self.machine();
        if node.call(|at| machine.work(at))? {
            return Ok(true);
        }
        let Some(request) = machine.poll_outgoing() else { return Ok(false) };
        drop(machine);
        let (response, asked) = match host.ask_for_file(&request.peer, request.after) {
            Ok(response) => (response, Ok(true)),
            Err(error) => (None, Err(error.into())),
        };
        node.call(|at| self.machine().handle_response(at, &request, response))?;
        asked
    }

    fn machine(&self) -> MutexGuard<'_, InstrumentMachine<File>> {
        // A step that panics has taken its task out of the machine, as one that fails has.
        self.machine.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
