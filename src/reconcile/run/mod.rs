//! A repository's run of one day (Article 3(3) to 3(5)), as a state machine with no socket, file or clock.
//! `handle_*` and `answer` take input, `work` does one bounded slice, `poll_*` give output.
//! It reads only the closing state of the day before, so running it again says the same to every peer.

mod answer;
mod backoff;
mod conclude;
mod details;
mod exchange;
mod lookups;
mod narrowing;
mod prepare;
mod unmatched;
mod working_set;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
};

pub(super) use backoff::Backoff;
use conclude::{Concluded, Conclusion};
use exchange::Exchange;
pub use exchange::ExchangeStep;
use prepare::Lookups;
use serde::{Deserialize, Serialize};
pub use working_set::{Row, SIDES, WorkingSet};

use super::{
    Comparer, Discrepancy, Rulebook, StoredResult,
    attachment::{Disclosure, MAX_DETAILS_IN_PAGE, MAX_LOOKUPS_IN_CHUNK},
};
use crate::{
    derivative::Id,
    federation::{
        CaseCause, Confirmation, ConfirmedTotals, Content, MemberName, PROTOCOL_VERSION, Roster, RunSummary, SecretKey,
        Signed, SignedPayload, Statement,
        wire::{Gossip, Hello, Request, Response},
    },
    iso20022::LAYOUT_VERSION,
    reference::Reference,
    values::{Digest, WorkingDay, time::Timestamp},
};

/// The form of what is on the desk. A run that was left in another form is begun again.
const WORKING_SET_VERSION: u32 = 1;

pub struct Run {
    core: RunCore,
    state: State,
    /// The state as the desk has it.
    saved: Vec<u8>,
}

/// Who takes part, and by which rules.
#[derive(Clone)]
pub struct RunConfig {
    pub name: MemberName,
    pub key: SecretKey,
    pub rulebook: Rulebook,
    pub batch_sizes: BatchSizes,
}

/// How many derivatives are taken at a time. A simulation makes these small, to meet their ends often.
#[derive(Debug, Clone, Copy)]
pub struct BatchSizes {
    /// Between two slices of work the node answers its peers and its clients.
    pub slice: usize,
    pub chunk: usize,
    pub page: usize,
}

/// Who we are in the run, and the way out of it: what every step needs.
struct RunCore {
    terms: RunConfig,
    day: WorkingDay,
    reference: Reference,
    hello: Hello,
    comparer: Comparer,
    disclosure: Disclosure,
    outputs: VecDeque<RunOutput>,
    /// For the desk. A step does not read what it has written itself.
    rows: Vec<Row>,
}

/// All that going on after a restart takes, besides the desk.
#[derive(Serialize, Deserialize)]
struct State {
    day: WorkingDay,
    cut_off: Timestamp,
    stage: RunStage,
    /// Ours, once all our lookups are out.
    manifest: Option<Signed>,
    exchanges: BTreeMap<MemberName, Exchange>,
    concluded: Option<Concluded>,
}

/// The world as it is when the run is called.
#[derive(Clone, Copy)]
pub struct RunContext<'a> {
    pub working_set: &'a dyn WorkingSet,
    pub roster: &'a Roster,
    pub now: Timestamp,
}

#[derive(Serialize, Deserialize)]
enum RunStage {
    /// Taking the sides in scope from the closing state.
    Gathering {
        after: Option<Id>,
    },
    /// Comparing local pairs, and looking up the rest.
    Pairing(Lookups),
    /// Also after results have gone out, for the peers that come late.
    Exchanging,
    /// One that is cut off begins again.
    Concluding(#[serde(skip)] Option<Box<Conclusion>>),
    Over,
}

/// What is to be recorded must be on disk before anything is sent.
#[derive(Debug)]
pub enum RunOutput {
    Gossip(Gossip),
    /// Each must come back through [`Run::handle_response`].
    Ask(MemberName, Request),
    /// These ended too long ago to be in scope again without a new report.
    Retire(Vec<Id>),
    /// A peer's statement that may have to be proved: lookups for which it gets details, or evidence in a case.
    Evidence(SignedPayload),
    Confirmation(ConfirmedTotals, Confirmation),
    Discrepancy(Discrepancy),
    Results(Vec<StoredResult>),
    /// The results are whole. If a late peer changes them, they all come again.
    Concluded(RunSummary),
    /// Midnight came before the closing state was read.
    Missed,
}

impl Default for BatchSizes {
    fn default() -> Self {
        Self { slice: 2_000, chunk: MAX_LOOKUPS_IN_CHUNK, page: MAX_DETAILS_IN_PAGE }
    }
}

impl Rulebook {
    pub(crate) fn hello(&self) -> Hello {
        Hello { protocol: PROTOCOL_VERSION, rulebook: self.digest() }
    }
}

impl Run {
    /// Results wait for peers until `cut_off`, and never past midnight. The desk must be empty.
    pub fn new(terms: RunConfig, reference: Reference, day: WorkingDay, cut_off: Timestamp) -> Self {
        let (cut_off, stage) = (cut_off.min(day.midnight()), RunStage::Gathering { after: None });
        let state = State { day, cut_off, stage, manifest: None, exchanges: BTreeMap::new(), concluded: None };
        Self { core: RunCore::new(terms, reference, day), state, saved: Vec::new() }
    }

    /// The run of `day` that the desk holds, if it was on these terms and can still give results.
    pub fn resume(
        terms: RunConfig,
        reference: Reference,
        day: WorkingDay,
        context: RunContext<'_>,
    ) -> io::Result<Option<Self>> {
        let (mut core, saved) =
            (RunCore::new(terms, reference, day), context.working_set.get(working_set::STATE)?.unwrap_or_default());
        let Some(state) = saved.strip_prefix(&core.stamp().0) else { return Ok(None) };
        let mut state: State = postcard::from_bytes(state).map_err(io::Error::other)?;
        let has_results = state.concluded.is_some() || matches!(state.stage, RunStage::Concluding(_));
        if state.day != day || (context.now >= day.midnight() && !has_results) {
            return Ok(None);
        }
        if let RunStage::Pairing(lookups) = &mut state.stage {
            lookups.rewind();
        }
        state.exchanges.values_mut().try_for_each(|exchange| exchange.resume(&mut core, context.working_set))?;
        Ok(Some(Self { core, state, saved }))
    }

    /// Takes a peer's lookups or manifest from gossip. Its signature has been checked.
    pub fn handle_gossip(&mut self, context: RunContext<'_>, statement: Statement, payload: SignedPayload) {
        if let Some((exchange, core)) =
            self.exchange(context, &statement.author).filter(|(_, core)| statement.day == core.day)
        {
            exchange.hear(core, context, statement.content, payload);
        }
    }

    /// Takes a peer's tally that came by way of others.
    pub fn handle_tally(&mut self, context: RunContext<'_>, peer: &MemberName, signed: Signed) {
        if let Some((exchange, core)) = self.exchange(context, peer) {
            // One of another day is not the run's affair.
            let _ = exchange.take_tally(core, context, signed);
        }
    }

    /// Takes the response to an [`RunOutput::Ask`], or `None` if there will be none.
    pub fn handle_response(
        &mut self,
        context: RunContext<'_>,
        peer: &MemberName,
        response: Option<Response>,
    ) -> io::Result<()> {
        let Some((exchange, core)) = self.exchange(context, peer) else { return Ok(()) };
        for (rival, uti) in exchange.take_response(core, context, response)? {
            if let Some(exchange) = self.state.exchanges.get_mut(&rival) {
                exchange.held_twice.add(uti, format!("{peer} holds that side too"));
            }
        }
        Ok(())
    }

    /// The peer has just connected.
    pub fn handle_link(&mut self, peer: &MemberName) {
        self.state.exchanges.get_mut(peer).into_iter().for_each(|exchange| exchange.backoff.hurry());
    }

    /// Does one slice of work. True if there is more to do at once.
    pub fn work(&mut self, context: RunContext<'_>) -> io::Result<bool> {
        let is_late = context.now >= self.core.day.midnight();
        if !is_late {
            self.follow(context.roster);
            self.state.exchanges.values_mut().for_each(|exchange| exchange.ask_if_due(&mut self.core, context.now));
        }
        self.state.stage = match std::mem::replace(&mut self.state.stage, RunStage::Over) {
            RunStage::Gathering { .. } | RunStage::Pairing(_) if is_late => {
                self.core.outputs.push_back(RunOutput::Missed);
                RunStage::Over
            }
            RunStage::Gathering { after } => self.gather(context.working_set, after)?,
            RunStage::Pairing(lookups) => self.pair_locally(context.working_set, lookups)?,
            RunStage::Exchanging if self.is_time_to_conclude(context.now) => RunStage::Concluding(None),
            RunStage::Exchanging if is_late => {
                self.state.exchanges.values_mut().for_each(|exchange| exchange.stop_waiting(&mut self.core));
                RunStage::Over
            }
            RunStage::Exchanging => {
                self.state.stage = RunStage::Exchanging;
                let mut has_worked = false;
                for exchange in self.state.exchanges.values_mut() {
                    has_worked |= exchange.match_lookups(&mut self.core, context)?;
                    if self.state.concluded.is_some() && exchange.is_finished() {
                        exchange.report_held_twice(&mut self.core);
                    }
                }
                return Ok(has_worked);
            }
            RunStage::Concluding(conclusion) => self.conclude(context.working_set, conclusion)?,
            RunStage::Over => return Ok(false),
        };
        Ok(true)
    }

    pub fn poll_output(&mut self) -> Option<RunOutput> {
        self.core.outputs.pop_front()
    }

    /// To go on the desk all at once, after the outputs are recorded and before the next call.
    pub fn poll_rows(&mut self) -> io::Result<Vec<Row>> {
        let state = postcard::to_extend(&self.state, self.core.stamp().0.to_vec()).map_err(io::Error::other)?;
        if state != self.saved {
            self.core.rows.push((working_set::STATE.into(), state.clone()));
            self.saved = state;
        }
        Ok(std::mem::take(&mut self.core.rows))
    }

    /// When to call [`Run::work`] again if no input comes first.
    pub fn poll_timeout(&self) -> Option<Timestamp> {
        let requests = self.state.exchanges.values().filter_map(Exchange::next_request_at);
        let end = self.state.concluded.as_ref().map_or(Some(self.state.cut_off), |concluded| concluded.revise_by);
        (!self.is_over()).then(|| requests.chain(end).fold(self.core.day.midnight(), Timestamp::min))
    }

    pub fn day(&self) -> WorkingDay {
        self.core.day
    }

    /// It needs its desk no longer.
    pub fn is_over(&self) -> bool {
        matches!(self.state.stage, RunStage::Over)
    }

    pub fn steps(&self) -> BTreeMap<MemberName, ExchangeStep> {
        self.state.exchanges.iter().map(|(peer, exchange)| (peer.clone(), exchange.step)).collect()
    }

    /// Whether the two signed the same tally, and this run has found nothing of that cause with the peer.
    pub fn has_resolved(&self, peer: &MemberName, cause: CaseCause) -> bool {
        self.state.exchanges.get(peer).is_some_and(|exchange| exchange.has_resolved(cause))
    }

    /// A repository may join, or be struck off, in the course of the day.
    fn follow(&mut self, roster: &Roster) {
        let peers: Vec<_> =
            roster.repositories(self.core.day.date()).filter(|peer| **peer != self.core.terms.name).collect();
        self.state.exchanges.retain(|peer, exchange| exchange.step != ExchangeStep::Greeting || peers.contains(&peer));
        for peer in peers {
            if !self.state.exchanges.contains_key(peer) {
                self.state.exchanges.insert(peer.clone(), Exchange::new(peer.clone()));
            }
        }
    }

    /// No step is taken after midnight.
    fn exchange(&mut self, context: RunContext<'_>, peer: &MemberName) -> Option<(&mut Exchange, &mut RunCore)> {
        let exchange = self.state.exchanges.get_mut(peer).filter(|_| context.now < self.core.day.midnight())?;
        Some((exchange, &mut self.core))
    }
}

impl RunCore {
    fn new(terms: RunConfig, reference: Reference, day: WorkingDay) -> Self {
        let rulebook = &terms.rulebook;
        let (hello, comparer, disclosure) =
            (rulebook.hello(), Comparer::new(rulebook, day.date()), Disclosure::new(rulebook));
        Self { terms, day, reference, hello, comparer, disclosure, outputs: VecDeque::new(), rows: Vec::new() }
    }

    fn stamp(&self) -> Digest {
        let versions = [WORKING_SET_VERSION, LAYOUT_VERSION, self.hello.protocol].map(u32::to_be_bytes);
        Digest::of(&[versions.as_flattened(), &self.hello.rulebook.0, self.terms.name.as_str().as_bytes()].concat())
    }

    fn sign(&self, content: Content, attachment: Vec<u8>) -> SignedPayload {
        let statement = Statement { author: self.terms.name.clone(), day: self.day, content };
        SignedPayload { signed: statement.sign(&self.terms.key), attachment }
    }
}
