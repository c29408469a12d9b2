//! A member's whole part in reconciliation, from day to day: its runs, its cases, and what it tells and hears in public.
//! It has no socket, file or clock, so a node and `netsim explore` drive the same code.

mod public;
mod storage;
mod watch;

use std::{collections::BTreeMap, io};

pub use public::absent;
pub use storage::{RunEvent, RunStorage};
use watch::ObserverPolling;

use super::{
    Case, Discrepancy,
    run::{ExchangeStep, Run, RunConfig, RunContext, RunOutput},
};
use crate::{
    federation::{
        CaseCause, MemberName, MemberRole, Roster,
        wire::{Gossip, Hello, Request, Response, VerifiedGossip},
    },
    reference::Reference,
    values::{RunNumber, WorkingDay, time::Timestamp},
};

/// The token of an observer's requests. A run's counts the runs of this process, from 1.
const WATCH_TOKEN: u64 = 0;

pub struct Reconciler {
    terms: RunConfig,
    hello: Hello,
    reference: Reference,
    run: Option<Run>,
    token: u64,
    /// What the next results are recorded under. `None` until that is needed.
    results: Option<RunNumber>,
    watch: ObserverPolling,
    /// Whether the bulletin may be out of date.
    has_news: bool,
    outgoing: Vec<Outgoing>,
}

/// The world as it is when the participant is called.
pub struct ReconcilerContext<'a> {
    pub storage: &'a mut dyn RunStorage,
    pub roster: &'a Roster,
    pub now: Timestamp,
}

#[derive(Debug)]
pub enum Outgoing {
    Gossip(Gossip),
    /// It must come back through [`Reconciler::handle_response`].
    Ask {
        peer: MemberName,
        request: Request,
        token: u64,
    },
}

/// How the last run of this process stands.
pub struct RunStatus {
    pub day: WorkingDay,
    pub steps: BTreeMap<MemberName, ExchangeStep>,
    /// Its results are recorded and up to date, or it was missed.
    pub has_ended: bool,
}

impl ReconcilerContext<'_> {
    fn for_run(&self) -> RunContext<'_> {
        RunContext { working_set: self.storage, roster: self.roster, now: self.now }
    }
}

impl Reconciler {
    pub fn new(terms: RunConfig) -> Self {
        let (hello, reference, watch) = (terms.rulebook.hello(), Reference::default(), ObserverPolling::default());
        Self {
            terms,
            hello,
            reference,
            run: None,
            token: 0,
            results: None,
            watch,
            has_news: true,
            outgoing: Vec::new(),
        }
    }

    /// After a start: goes on with the run on the desk. If today's is not there, it is begun again for the peers' sake,
    /// and waits for them until `cut_off`.
    pub fn resume(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        reference: &Reference,
        cut_off: Timestamp,
    ) -> io::Result<()> {
        let Some(day) = at.storage.last_run_day()? else { return Ok(()) };
        self.post_news(at)?;
        // A desk that cannot be read is as good as none.
        self.run = Run::resume(self.terms.clone(), reference.clone(), day, at.for_run()).ok().flatten();
        (self.reference, self.token) = (reference.clone(), self.token + 1);
        if at.storage.owes_results()? {
            self.run.iter_mut().for_each(Run::conclude_again);
        }
        let has_peers = at.roster.repositories(day.date()).count() > 1;
        match self.run {
            Some(_) => Ok(()),
            None if has_peers && at.now.date_naive() == day.date() => self.begin_run(at, reference, day, cut_off, None),
            None => at.storage.clear_working_set(),
        }
    }

    /// Begins a day's run from the start, in place of any other.
    pub fn begin_run(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        reference: &Reference,
        day: WorkingDay,
        cut_off: Timestamp,
        by: Option<&str>,
    ) -> io::Result<()> {
        self.abandon_run();
        at.storage.clear_working_set()?;
        (self.reference, self.token) = (reference.clone(), self.token + 1);
        self.open_results(at, day, by)?;
        self.run = Some(Run::new(self.terms.clone(), reference.clone(), day, cut_off));
        Ok(())
    }

    /// After a call has failed, the run may be ahead of what is recorded.
    pub fn abandon_run(&mut self) {
        (self.run, self.results) = (None, None);
        self.outgoing.retain(|outgoing| matches!(outgoing, Outgoing::Ask { token: WATCH_TOKEN, .. }));
    }

    /// Owns up to a day whose midnight came before its run had ended.
    pub fn miss_day(&mut self, at: &mut ReconcilerContext<'_>, day: WorkingDay) -> io::Result<()> {
        let (us, repositories) = (self.terms.name.clone(), Vec::from_iter(at.roster.repositories(day.date())));
        let confirmations = at.storage.confirmations(day, None)?;
        for &peer in repositories.iter().filter(|&&peer| *peer != us && repositories.contains(&&us)) {
            let is_ours = |names: &[MemberName; 2]| names.contains(peer) && names.contains(&us);
            if !confirmations.iter().any(|(confirmed, _)| confirmed.agreed && is_ours(&confirmed.repositories)) {
                let detail = "this node had not finished the day's run at midnight";
                self.note(at, Discrepancy::new(day, peer, CaseCause::Missed, detail, Vec::new()))?;
            }
        }
        at.storage.record(RunEvent::Missed(day), None)?;
        if repositories.contains(&&us) { self.post(at, day, None) } else { Ok(()) }
    }

    /// Somebody else has changed the cases.
    pub fn handle_news(&mut self) {
        self.has_news = true;
    }

    /// The peer has just connected.
    pub fn handle_link(&mut self, peer: &MemberName) {
        self.run.iter_mut().for_each(|run| run.handle_link(peer));
        self.watch.hurry(peer);
    }

    pub fn handle_gossip(&mut self, at: &mut ReconcilerContext<'_>, heard: VerifiedGossip) -> io::Result<()> {
        match heard {
            VerifiedGossip::Lookups(statement, payload) => {
                self.tell(at, |run, context| run.handle_gossip(context, statement, payload))
            }
            VerifiedGossip::Confirmation(confirmed, confirmation) => {
                let theirs =
                    confirmed.repositories.iter().position(|name| *name == self.terms.name).map(|ours| 1 - ours);
                if let Some(theirs) = theirs {
                    let (peer, tally) = (&confirmed.repositories[theirs], confirmation.tallies[theirs].clone());
                    self.tell(at, |run, context| run.handle_tally(context, peer, tally))?;
                }
                self.keep_confirmation(at, confirmed, confirmation)
            }
            VerifiedGossip::Bulletin(posted) if self.is_observer(at) => self.keep_bulletin(at, posted),
            VerifiedGossip::Bulletin(_) | VerifiedGossip::Notice(_) => Ok(()),
        }
    }

    /// Takes the response to an [`Outgoing::Ask`], or `None` if there will be none.
    pub fn handle_response(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        peer: &MemberName,
        token: u64,
        response: Option<Response>,
    ) -> io::Result<()> {
        match token {
            WATCH_TOKEN => self.take_record(at, peer, response),
            _ if token == self.token => {
                self.drive(at, |run, context| run.handle_response(context, peer, response)).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// `peer` is who the connection proves the asker to be.
    pub fn answer(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        peer: &MemberName,
        request: Request,
    ) -> io::Result<Response> {
        match request {
            Request::Hello(theirs) => {
                self.run.iter_mut().filter(|_| theirs == self.hello).for_each(|run| run.handle_greeting(peer));
                Ok(Response::Hello(self.hello))
            }
            Request::Confirmations { day } => self.give_record(at, day),
            _ => Ok(self.drive(at, |run, context| run.answer(context, peer, request))?.unwrap_or(Response::NotReady)),
        }
    }

    /// Does one slice of work, and says when the next is due if no input comes first.
    pub fn work(&mut self, at: &mut ReconcilerContext<'_>) -> io::Result<Option<Timestamp>> {
        if self.is_observer(at) {
            return self.keep_watch(at);
        }
        let was_over = self.run.as_ref().is_none_or(Run::is_over);
        let has_more = !was_over && self.drive(at, Run::work)? == Some(true);
        self.close_resolved(at)?;
        self.post_news(at)?;
        if !was_over && self.run.as_ref().is_some_and(Run::is_over) {
            at.storage.clear_working_set()?;
        }
        Ok(if has_more { Some(at.now) } else { self.run.as_ref().and_then(Run::poll_timeout) })
    }

    /// To be sent once the call that gave rise to them has succeeded.
    pub fn poll_outgoing(&mut self) -> Vec<Outgoing> {
        std::mem::take(&mut self.outgoing)
    }

    pub fn standing(&self) -> Option<RunStatus> {
        self.run.as_ref().map(|run| RunStatus {
            day: run.day(),
            steps: run.steps(),
            has_ended: run.is_over() || run.is_up_to_date(),
        })
    }

    fn is_observer(&self, at: &ReconcilerContext<'_>) -> bool {
        at.roster.member(&self.terms.name).is_some_and(|member| member.role == MemberRole::Observer)
    }

    fn tell(&mut self, at: &mut ReconcilerContext<'_>, call: impl FnOnce(&mut Run, RunContext<'_>)) -> io::Result<()> {
        let call = |run: &mut Run, context: RunContext<'_>| {
            call(run, context);
            Ok(())
        };
        self.drive(at, call).map(drop)
    }

    /// Calls the run if there is one, records what it gives out, and only then saves how far it has come.
    fn drive<T>(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        call: impl FnOnce(&mut Run, RunContext<'_>) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        let Some(mut run) = self.run.take() else { return Ok(None) };
        let (returned, mut must_last) = (call(&mut run, at.for_run())?, false);
        while let Some(output) = run.poll_output() {
            must_last |= matches!(output, RunOutput::Concluded(_));
            self.carry_out(at, run.day(), output)?;
        }
        let rows = run.poll_rows()?;
        if !rows.is_empty() && !run.is_over() {
            at.storage.put(rows, must_last)?;
        }
        self.run = Some(run);
        Ok(Some(returned))
    }

    fn carry_out(&mut self, at: &mut ReconcilerContext<'_>, day: WorkingDay, output: RunOutput) -> io::Result<()> {
        match output {
            RunOutput::Gossip(gossip) => self.outgoing.push(Outgoing::Gossip(gossip)),
            RunOutput::Ask(peer, request) => self.outgoing.push(Outgoing::Ask { peer, request, token: self.token }),
            RunOutput::Retire(ids) => at.storage.retire(&ids)?,
            RunOutput::Evidence(payload) => _ = at.storage.record(RunEvent::Evidence(payload), None)?,
            RunOutput::Confirmation(confirmed, confirmation) => self.keep_confirmation(at, confirmed, confirmation)?,
            RunOutput::Discrepancy(discrepancy) => self.note(at, discrepancy)?,
            RunOutput::Results(outcomes) => {
                let run = self.open_results(at, day, None)?;
                at.storage.record(RunEvent::Results { run, outcomes }, None)?;
            }
            RunOutput::Concluded(summary) => {
                let run = self.open_results(at, day, None)?;
                at.storage.record(RunEvent::Concluded { run, summary }, None)?;
                (self.results, self.has_news) = (None, true);
            }
            RunOutput::Missed => self.miss_day(at, day)?,
        }
        Ok(())
    }

    /// Results are never added to a set that is whole, or that a crash has cut off.
    fn open_results(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        day: WorkingDay,
        by: Option<&str>,
    ) -> io::Result<RunNumber> {
        let begun = || RunEvent::Begun { day, rulebook: self.hello.rulebook, reference: self.reference.digests() };
        let number = self.results.map_or_else(|| at.storage.record(begun(), by).map(RunNumber::begun_at), Ok)?;
        Ok(*self.results.insert(number))
    }

    fn note(&mut self, at: &mut ReconcilerContext<'_>, discrepancy: Discrepancy) -> io::Result<()> {
        if !at.storage.cases().has(&discrepancy) {
            at.storage.record(RunEvent::Discrepancy(discrepancy), None)?;
            self.has_news = true;
        }
        Ok(())
    }

    /// Not before the results, since only then is it known which sides are held twice.
    fn close_resolved(&mut self, at: &mut ReconcilerContext<'_>) -> io::Result<()> {
        let Some(run) = self.run.as_ref().filter(|run| run.is_up_to_date()) else { return Ok(()) };
        // A run that is resumed after an outage says nothing of the days since.
        let is_resolved = |case: &&Case| case.last_day() <= run.day() && run.has_resolved(&case.peer, case.cause);
        let resolved = at.storage.cases().open().filter(is_resolved);
        for case in Vec::from_iter(resolved.map(|case| case.number)) {
            at.storage
                .record(RunEvent::CaseClosed { case, reason: format!("the run of {} agreed", run.day()) }, None)?;
            self.has_news = true;
        }
        Ok(())
    }
}
