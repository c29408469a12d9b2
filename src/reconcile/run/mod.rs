//! A repository's run of one day (Article 3(3) to 3(5)), as a state machine with no socket, file or clock.
//! `handle_*` and `answer` take input, `work` does one bounded slice, `poll_*` give output.
//! It reads only the closing state of the day before, so running it again says the same to every peer.

mod answer;
mod conclude;
mod desk;
mod exchange;
mod prepare;
mod schedule;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
};

pub use desk::{Desk, Row};
use exchange::Exchange;
pub use exchange::Step;
use prepare::Lookups;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Cause, Comparer, Discrepancy, Outcome, Rulebook, attachment::Disclosure};
use crate::{
    derivative::Id,
    federation::{
        Confirmation, Confirmed, Content, Name, PROTOCOL_VERSION, Parcel, Roster, SecretKey, Statement,
        wire::{Gossip, Hello, Request, Response},
    },
    reference::Reference,
    values::{Uti, WorkingDay, time::Timestamp},
};

/// Derivatives in one slice of work. Between two slices the node answers its peers and its clients.
const SLICE: usize = 2_000;

pub struct Run {
    seat: Seat,
    cut_off: Timestamp,
    stage: Stage,
    /// Ours, once all our lookups are out.
    manifest: Option<Parcel>,
    exchanges: BTreeMap<Name, Exchange>,
    summary: Summary,
}

/// Who we are in the run, and the way out of it: what every step needs.
struct Seat {
    name: Name,
    key: SecretKey,
    day: WorkingDay,
    rulebook: Rulebook,
    reference: Reference,
    hello: Hello,
    comparer: Comparer,
    disclosure: Disclosure,
    outputs: VecDeque<Output>,
}

/// The world as it is when the run is called.
pub struct Surroundings<'a> {
    pub desk: &'a mut dyn Desk,
    pub roster: &'a Roster,
    pub now: Timestamp,
}

enum Stage {
    /// Taking the sides in scope from the closing state.
    Gathering {
        after: Option<Id>,
    },
    /// Comparing local pairs, and looking up the rest.
    Pairing {
        after: Vec<u8>,
        lookups: Lookups,
    },
    Exchanging,
    Concluding {
        after: Vec<u8>,
    },
    Over,
}

/// To be carried out in order. What is to be recorded must be on disk before anything after it is sent.
#[derive(Debug)]
pub enum Output {
    Gossip(Gossip),
    /// Each must come back, once, through [`Run::handle_response`].
    Ask(Name, Request),
    /// These ended too long ago to be in scope again without a new report.
    Retire(Vec<Id>),
    /// A peer's signed lookups, on the strength of which it will get details.
    Claim(Parcel),
    Confirmation(Confirmed, Confirmation),
    Discrepancy(Discrepancy),
    Results(Vec<Outcome>),
    Concluded(Summary),
    /// Midnight came before the closing state was read.
    Missed,
}

/// Counts of our sides.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    pub in_scope: u64,
    pub paired: u64,
    pub reconciled: u64,
    pub stale: u64,
}

impl Rulebook {
    pub(crate) fn hello(&self) -> Hello {
        Hello { protocol: PROTOCOL_VERSION, rulebook: self.digest() }
    }
}

impl Run {
    /// Peers are waited for until `cut_off`, and never past midnight.
    pub fn new(
        name: Name,
        key: SecretKey,
        rulebook: Rulebook,
        reference: Reference,
        roster: &Roster,
        day: WorkingDay,
        cut_off: Timestamp,
    ) -> Self {
        let peers = roster.repositories(day.date()).filter(|peer| **peer != name);
        let exchanges = peers.map(|peer| (peer.clone(), Exchange::new(peer.clone()))).collect();
        let (comparer, disclosure) = (Comparer::new(&rulebook, day.date()), Disclosure::new(&rulebook));
        let seat = Seat {
            name,
            key,
            day,
            hello: rulebook.hello(),
            rulebook,
            reference,
            comparer,
            disclosure,
            outputs: VecDeque::new(),
        };
        let (cut_off, stage) = (cut_off.min(day.midnight()), Stage::Gathering { after: None });
        Self { seat, cut_off, stage, manifest: None, exchanges, summary: Summary::default() }
    }

    /// Takes a peer's lookups or manifest from gossip. Its signature has been checked.
    pub fn handle_gossip(
        &mut self,
        around: &mut Surroundings<'_>,
        statement: Statement,
        parcel: Parcel,
    ) -> io::Result<()> {
        match self.exchanges.get_mut(&statement.author).filter(|_| statement.day == self.seat.day) {
            Some(exchange) if around.now < self.cut_off => {
                exchange.hear(&mut self.seat, around, statement.content, parcel)
            }
            _ => Ok(()),
        }
    }

    /// Takes the response to an [`Output::Ask`], or `None` if there will be none.
    pub fn handle_response(
        &mut self,
        around: &mut Surroundings<'_>,
        peer: &Name,
        response: Option<Response>,
    ) -> io::Result<()> {
        match self.exchanges.get_mut(peer) {
            Some(exchange) if around.now < self.cut_off => exchange.take_response(&mut self.seat, around, response),
            _ => Ok(()),
        }
    }

    /// Does one slice of work. True if there is more to do at once.
    pub fn work(&mut self, around: &mut Surroundings<'_>) -> io::Result<bool> {
        if around.now < self.cut_off {
            self.exchanges.values_mut().for_each(|exchange| exchange.ask_if_due(&mut self.seat, around.now));
        }
        self.stage = match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::Gathering { .. } | Stage::Pairing { .. } if around.now >= self.seat.day.midnight() => {
                self.seat.outputs.push_back(Output::Missed);
                Stage::Over
            }
            Stage::Gathering { after } => self.gather(around.desk, after)?,
            Stage::Pairing { after, lookups } => self.pair_locally(around.desk, &after, lookups)?,
            Stage::Exchanging if around.now >= self.cut_off || self.exchanges.values().all(Exchange::is_settled) => {
                self.exchanges.values_mut().for_each(|exchange| exchange.give_up(&mut self.seat));
                Stage::Concluding { after: desk::SIDES.into() }
            }
            Stage::Exchanging => {
                self.stage = Stage::Exchanging;
                let mut has_worked = false;
                for exchange in self.exchanges.values_mut() {
                    has_worked |= exchange.match_lookups(&mut self.seat, around)?;
                }
                return Ok(has_worked);
            }
            Stage::Concluding { after } => self.conclude(around.desk, &after)?,
            Stage::Over => return Ok(false),
        };
        Ok(true)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.seat.outputs.pop_front()
    }

    /// When to call [`Run::work`] again if no input comes first.
    pub fn poll_timeout(&self) -> Option<Timestamp> {
        let requests = self.exchanges.values().filter_map(Exchange::next_request_at);
        matches!(self.stage, Stage::Exchanging).then(|| requests.fold(self.cut_off, Timestamp::min))
    }

    pub fn steps(&self) -> BTreeMap<Name, Step> {
        self.exchanges.iter().map(|(peer, exchange)| (peer.clone(), exchange.step)).collect()
    }

    /// How many peers there is nothing more to do with, and of how many.
    pub fn peers_settled(&self) -> (usize, usize) {
        (self.exchanges.values().filter(|exchange| exchange.is_settled()).count(), self.exchanges.len())
    }
}

impl Seat {
    fn sign(&self, content: Content, attachment: Vec<u8>) -> Parcel {
        Parcel { signed: Statement { author: self.name.clone(), day: self.day, content }.sign(&self.key), attachment }
    }

    fn open_discrepancy(&mut self, peer: &Name, cause: Cause, detail: String, utis: Vec<Uti>) {
        self.outputs.push_back(Output::Discrepancy(Discrepancy {
            day: self.day,
            peer: peer.clone(),
            cause,
            detail,
            utis,
        }));
    }
}
