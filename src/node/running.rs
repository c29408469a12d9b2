//! Feeds a run its desk, roster and time, and carries out what it asks for.

use std::io;

use super::{Progress, engine::Engine};
use crate::{
    federation::Parcel,
    network::Command,
    reconcile::run::{Output, Run, Surroundings},
    store::{Fact, Scratch},
    values::{WorkingDay, time::Timestamp},
};

pub(super) struct Running {
    pub number: u64,
    run: Run,
    scratch: Scratch,
}

impl Running {
    pub fn begin(engine: &mut Engine, day: WorkingDay, cut_off: Timestamp, by: Option<&str>) -> io::Result<Self> {
        let scratch = Scratch::new(&engine.store)?;
        let (key, rulebook) = (engine.settings.key.clone(), engine.settings.rulebook.clone());
        let reference = engine.verification.reference.clone();
        let number = engine.store.record_by(
            by,
            Fact::RunBegun { day, rulebook: rulebook.digest(), reference: reference.digests() },
            engine.now(),
        )?;
        Ok(Self {
            number,
            run: Run::new(engine.name.clone(), key, rulebook, reference, &engine.roster, day, cut_off),
            scratch,
        })
    }

    /// Does a slice of work, and says when the next is due.
    pub fn work(&mut self, engine: &mut Engine) -> io::Result<Option<Timestamp>> {
        let has_more = self.drive(engine, Run::work)?;
        let (peers_settled, peers) = self.run.peers_settled();
        engine.board.update(|status| {
            status.steps = self.run.steps();
            if !status.run.has_ended() {
                status.run = Progress::Running { peers_settled, peers };
            }
        });
        Ok(if has_more { Some(engine.now()) } else { self.run.poll_timeout() })
    }

    /// Calls the run, and carries out all its outputs before the caller can send what the call returned.
    pub fn drive<T>(
        &mut self,
        engine: &mut Engine,
        call: impl FnOnce(&mut Run, &mut Surroundings<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut desk = self.scratch.desk(&engine.store);
        let returned =
            call(&mut self.run, &mut Surroundings { desk: &mut desk, roster: &engine.roster, now: engine.now() })?;
        while let Some(output) = self.run.poll_output() {
            self.carry_out(engine, output)?;
        }
        Ok(returned)
    }

    fn carry_out(&self, engine: &mut Engine, output: Output) -> io::Result<()> {
        let run = self.number;
        match output {
            Output::Gossip(gossip) => engine.network.send(Command::Publish(gossip)),
            Output::Ask(peer, request) => engine.network.send(Command::Ask { peer, request, token: run }),
            Output::Retire(ids) => engine.store.register().retire(&ids),
            Output::Claim(Parcel { signed, attachment }) => {
                engine.store.record(Fact::Claim { run, signed }, &attachment, engine.now()).map(drop)
            }
            Output::Confirmation(confirmed, confirmation) => engine.keep_confirmation(confirmed, confirmation),
            Output::Discrepancy(discrepancy) => {
                tracing::warn!(node = %engine.name, peer = %discrepancy.peer, "discrepancy: {}", discrepancy.detail);
                engine.record(Fact::Discrepancy { run, discrepancy }).map(drop)
            }
            Output::Results(outcomes) => engine.record(Fact::Results { run, outcomes }).map(drop),
            Output::Concluded(summary) => {
                engine.record(Fact::RunConcluded { run, summary })?;
                tracing::info!(node = %engine.name, ?summary, "the run has concluded");
                engine.send_what_is_due();
                engine.board.update(|status| status.run = Progress::Over);
                Ok(())
            }
            Output::Missed => {
                engine.record(Fact::RunMissed { run })?;
                Err(io::Error::other("midnight came before the closing state was read"))
            }
        }
    }
}
