//! A repository's run of one day (Article 3(3) to 3(5)), as a state machine with no socket, file or clock.
//! `handle_*` and `answer` take input, `work` does one bounded slice, `poll_*` give output.
//! It reads only the closing state of the day before, so running it again says the same to every peer.

mod answer;
mod conclude;
mod desk;
mod details;
mod exchange;
mod lookups;
mod narrowing;
mod prepare;
mod schedule;
mod strays;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
};

use conclude::{Concluded, Conclusion};
pub use desk::{Desk, Row, SIDES};
use exchange::Exchange;
pub use exchange::Step;
use prepare::Lookups;
pub(super) use schedule::Schedule;
use serde::{Deserialize, Serialize};

use super::{
    Comparer, Discrepancy, Outcome, Rulebook,
    attachment::{Disclosure, MAX_DETAILS_IN_PAGE, MAX_LOOKUPS_IN_CHUNK},
};
use crate::{
    derivative::Id,
    federation::{
        Cause, Confirmation, Confirmed, Content, Name, PROTOCOL_VERSION, Parcel, Roster, SecretKey, Signed, Statement,
        Summary,
        wire::{Gossip, Hello, Request, Response},
    },
    iso20022::LAYOUT_VERSION,
    reference::Reference,
    values::{Digest, WorkingDay, time::Timestamp},
};

/// The form of what is on the desk. A run that was left in another form is begun again.
const DESK_VERSION: u32 = 1;

pub struct Run {
    seat: Seat,
    state: State,
    /// The state as the desk has it.
    saved: Vec<u8>,
}

/// Who takes part, and by which rules.
#[derive(Clone)]
pub struct Terms {
    pub name: Name,
    pub key: SecretKey,
    pub rulebook: Rulebook,
    pub portions: Portions,
}

/// How many derivatives are taken at a time. A simulation makes these small, to meet their ends often.
#[derive(Debug, Clone, Copy)]
pub struct Portions {
    /// Between two slices of work the node answers its peers and its clients.
    pub slice: usize,
    pub chunk: usize,
    pub page: usize,
}

/// Who we are in the run, and the way out of it: what every step needs.
struct Seat {
    terms: Terms,
    day: WorkingDay,
    reference: Reference,
    hello: Hello,
    comparer: Comparer,
    disclosure: Disclosure,
    outputs: VecDeque<Output>,
    /// For the desk. A step does not read what it has written itself.
    rows: Vec<Row>,
}

/// All that going on after a restart takes, besides the desk.
#[derive(Serialize, Deserialize)]
struct State {
    day: WorkingDay,
    cut_off: Timestamp,
    stage: Stage,
    /// Ours, once all our lookups are out.
    manifest: Option<Signed>,
    exchanges: BTreeMap<Name, Exchange>,
    concluded: Option<Concluded>,
}

/// The world as it is when the run is called.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    pub desk: &'a dyn Desk,
    pub roster: &'a Roster,
    pub now: Timestamp,
}

#[derive(Serialize, Deserialize)]
enum Stage {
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
pub enum Output {
    Gossip(Gossip),
    /// Each must come back through [`Run::handle_response`].
    Ask(Name, Request),
    /// These ended too long ago to be in scope again without a new report.
    Retire(Vec<Id>),
    /// A peer's statement that may have to be proved: lookups for which it gets details, or evidence in a case.
    Exhibit(Parcel),
    Confirmation(Confirmed, Confirmation),
    Discrepancy(Discrepancy),
    Results(Vec<Outcome>),
    /// The results are whole. If a late peer changes them, they all come again.
    Concluded(Summary),
    /// Midnight came before the closing state was read.
    Missed,
}

impl Default for Portions {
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
    pub fn new(terms: Terms, reference: Reference, day: WorkingDay, cut_off: Timestamp) -> Self {
        let (cut_off, stage) = (cut_off.min(day.midnight()), Stage::Gathering { after: None });
        let state = State { day, cut_off, stage, manifest: None, exchanges: BTreeMap::new(), concluded: None };
        Self { seat: Seat::new(terms, reference, day), state, saved: Vec::new() }
    }

    /// The run of `day` that the desk holds, if it was on these terms and can still give results.
    pub fn resume(
        terms: Terms,
        reference: Reference,
        day: WorkingDay,
        around: Surroundings<'_>,
    ) -> io::Result<Option<Self>> {
        let (mut seat, saved) = (Seat::new(terms, reference, day), around.desk.get(desk::STATE)?.unwrap_or_default());
        let Some(state) = saved.strip_prefix(&seat.stamp().0) else { return Ok(None) };
        let mut state: State = postcard::from_bytes(state).map_err(io::Error::other)?;
        let has_results = state.concluded.is_some() || matches!(state.stage, Stage::Concluding(_));
        if state.day != day || (around.now >= day.midnight() && !has_results) {
            return Ok(None);
        }
        if let Stage::Pairing(lookups) = &mut state.stage {
            lookups.rewind();
        }
        state.exchanges.values_mut().try_for_each(|exchange| exchange.resume(&mut seat, around.desk))?;
        Ok(Some(Self { seat, state, saved }))
    }

    /// Takes a peer's lookups or manifest from gossip. Its signature has been checked.
    pub fn handle_gossip(&mut self, around: Surroundings<'_>, statement: Statement, parcel: Parcel) {
        if let Some((exchange, seat)) =
            self.exchange(around, &statement.author).filter(|(_, seat)| statement.day == seat.day)
        {
            exchange.hear(seat, around, statement.content, parcel);
        }
    }

    /// Takes a peer's tally that came by way of others.
    pub fn handle_tally(&mut self, around: Surroundings<'_>, peer: &Name, signed: Signed) {
        if let Some((exchange, seat)) = self.exchange(around, peer) {
            // One of another day is not the run's affair.
            let _ = exchange.take_tally(seat, around, signed);
        }
    }

    /// Takes the response to an [`Output::Ask`], or `None` if there will be none.
    pub fn handle_response(
        &mut self,
        around: Surroundings<'_>,
        peer: &Name,
        response: Option<Response>,
    ) -> io::Result<()> {
        let Some((exchange, seat)) = self.exchange(around, peer) else { return Ok(()) };
        for (rival, uti) in exchange.take_response(seat, around, response)? {
            if let Some(exchange) = self.state.exchanges.get_mut(&rival) {
                exchange.held_twice.add(uti, format!("{peer} holds that side too"));
            }
        }
        Ok(())
    }

    /// The peer has just connected.
    pub fn handle_link(&mut self, peer: &Name) {
        self.state.exchanges.get_mut(peer).into_iter().for_each(|exchange| exchange.schedule.hurry());
    }

    /// Does one slice of work. True if there is more to do at once.
    pub fn work(&mut self, around: Surroundings<'_>) -> io::Result<bool> {
        let is_late = around.now >= self.seat.day.midnight();
        if !is_late {
            self.follow(around.roster);
            self.state.exchanges.values_mut().for_each(|exchange| exchange.ask_if_due(&mut self.seat, around.now));
        }
        self.state.stage = match std::mem::replace(&mut self.state.stage, Stage::Over) {
            Stage::Gathering { .. } | Stage::Pairing(_) if is_late => {
                self.seat.outputs.push_back(Output::Missed);
                Stage::Over
            }
            Stage::Gathering { after } => self.gather(around.desk, after)?,
            Stage::Pairing(lookups) => self.pair_locally(around.desk, lookups)?,
            Stage::Exchanging if self.is_time_to_conclude(around.now) => Stage::Concluding(None),
            Stage::Exchanging if is_late => {
                self.state.exchanges.values_mut().for_each(|exchange| exchange.stop_waiting(&mut self.seat));
                Stage::Over
            }
            Stage::Exchanging => {
                self.state.stage = Stage::Exchanging;
                let mut has_worked = false;
                for exchange in self.state.exchanges.values_mut() {
                    has_worked |= exchange.match_lookups(&mut self.seat, around)?;
                    if self.state.concluded.is_some() && exchange.is_settled() {
                        exchange.report_held_twice(&mut self.seat);
                    }
                }
                return Ok(has_worked);
            }
            Stage::Concluding(conclusion) => self.conclude(around.desk, conclusion)?,
            Stage::Over => return Ok(false),
        };
        Ok(true)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.seat.outputs.pop_front()
    }

    /// To go on the desk all at once, after the outputs are recorded and before the next call.
    pub fn poll_rows(&mut self) -> io::Result<Vec<Row>> {
        let state = postcard::to_extend(&self.state, self.seat.stamp().0.to_vec()).map_err(io::Error::other)?;
        if state != self.saved {
            self.seat.rows.push((desk::STATE.into(), state.clone()));
            self.saved = state;
        }
        Ok(std::mem::take(&mut self.seat.rows))
    }

    /// When to call [`Run::work`] again if no input comes first.
    pub fn poll_timeout(&self) -> Option<Timestamp> {
        let requests = self.state.exchanges.values().filter_map(Exchange::next_request_at);
        let end = self.state.concluded.as_ref().map_or(Some(self.state.cut_off), |concluded| concluded.revise_by);
        (!self.is_over()).then(|| requests.chain(end).fold(self.seat.day.midnight(), Timestamp::min))
    }

    pub fn day(&self) -> WorkingDay {
        self.seat.day
    }

    /// It needs its desk no longer.
    pub fn is_over(&self) -> bool {
        matches!(self.state.stage, Stage::Over)
    }

    pub fn steps(&self) -> BTreeMap<Name, Step> {
        self.state.exchanges.iter().map(|(peer, exchange)| (peer.clone(), exchange.step)).collect()
    }

    /// Whether the two signed the same tally, and this run has found nothing of that cause with the peer.
    pub fn has_resolved(&self, peer: &Name, cause: Cause) -> bool {
        self.state.exchanges.get(peer).is_some_and(|exchange| exchange.has_resolved(cause))
    }

    /// A repository may join, or be struck off, in the course of the day.
    fn follow(&mut self, roster: &Roster) {
        let peers: Vec<_> =
            roster.repositories(self.seat.day.date()).filter(|peer| **peer != self.seat.terms.name).collect();
        self.state.exchanges.retain(|peer, exchange| exchange.step != Step::Greeting || peers.contains(&peer));
        for peer in peers {
            if !self.state.exchanges.contains_key(peer) {
                self.state.exchanges.insert(peer.clone(), Exchange::new(peer.clone()));
            }
        }
    }

    /// No step is taken after midnight.
    fn exchange(&mut self, around: Surroundings<'_>, peer: &Name) -> Option<(&mut Exchange, &mut Seat)> {
        let exchange = self.state.exchanges.get_mut(peer).filter(|_| around.now < self.seat.day.midnight())?;
        Some((exchange, &mut self.seat))
    }
}

impl Seat {
    fn new(terms: Terms, reference: Reference, day: WorkingDay) -> Self {
        let rulebook = &terms.rulebook;
        let (hello, comparer, disclosure) =
            (rulebook.hello(), Comparer::new(rulebook, day.date()), Disclosure::new(rulebook));
        Self { terms, day, reference, hello, comparer, disclosure, outputs: VecDeque::new(), rows: Vec::new() }
    }

    fn stamp(&self) -> Digest {
        let versions = [DESK_VERSION, LAYOUT_VERSION, self.hello.protocol].map(u32::to_be_bytes);
        Digest::of(&[versions.as_flattened(), &self.hello.rulebook.0, self.terms.name.as_str().as_bytes()].concat())
    }

    fn sign(&self, content: Content, attachment: Vec<u8>) -> Parcel {
        let statement = Statement { author: self.terms.name.clone(), day: self.day, content };
        Parcel { signed: statement.sign(&self.terms.key), attachment }
    }
}
