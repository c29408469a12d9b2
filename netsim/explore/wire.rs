//! The simulated network: what is on its way, and what becomes of it.

use std::{collections::BTreeMap, rc::Rc};

use chrono::TimeDelta;
use fastrand::Rng;
use intertr::internal::{
    federation::wire::{Gossip, Request, Response, VerifiedGossip},
    values::time::Timestamp,
};

use super::{
    SeedRecord,
    plan::{Fault, Plan, span},
};
use crate::generate::chance;

/// A request, a response or gossip that one simulated member sends.
#[derive(Debug, Clone)]
pub enum Message {
    Request(Request),
    Response(Response),
    Gossip(Gossip),
}

/// The sender of a request: the member, which of its starts it is in, and the request's token.
#[derive(Debug, Clone, Copy)]
pub struct Asker {
    pub member: usize,
    pub life: u32,
    pub token: u64,
}

/// Something scheduled to happen in a simulation, such as a message's arrival or a fault.
#[derive(Debug, Clone)]
pub enum Event {
    Request {
        from: Asker,
        to: usize,
        request: Request,
    },
    /// With no response, the asker has waited in vain.
    Response {
        from: usize,
        to: Asker,
        response: Option<Response>,
    },
    Gossip {
        from: usize,
        to: usize,
        gossip_message: Rc<GossipMessage>,
    },
    Wake(usize),
    Start(usize),
    Fault(Fault),
    Links,
    Pry(usize),
}

/// One gossip message in the simulated network, with the state of its spread.
#[derive(Debug)]
pub struct GossipMessage {
    pub gossip: Gossip,
    /// The result of verifying the message. It is the same for every receiver and is slow, so it is kept.
    pub heard: Option<VerifiedGossip>,
    /// The members that have sent it on.
    pub passed: std::cell::Cell<u32>,
}

/// The simulated network and clock: a queue of events in order of time.
pub struct Wire<'a> {
    plan: &'a Plan,
    pub rng: Rng,
    pub now: Timestamp,
    events: BTreeMap<(Timestamp, u64), Event>,
    serial: u64,
    /// When the last message from one member to another arrives.
    last_arrival: BTreeMap<[usize; 2], Timestamp>,
}

impl<'a> Wire<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let rng = Rng::with_seed(!plan.seed);
        let now = plan.days[0].start();
        Self { plan, rng, now, events: BTreeMap::new(), serial: 0, last_arrival: BTreeMap::new() }
    }

    pub fn at(&mut self, due_at: Timestamp, event: Event) {
        self.serial += 1;
        self.events.insert((due_at.max(self.now), self.serial), event);
    }

    pub fn next(&mut self) -> Option<Event> {
        let ((due_at, _), event) = self.events.pop_first()?;
        self.now = due_at;
        Some(event)
    }

    pub fn send(&mut self, link: [usize; 2], event: Event, record: &mut SeedRecord) {
        let is_rough = !self.plan.is_calm(self.now);
        let mut strikes =
            |percent, what, rng: &mut Rng| (is_rough && chance(percent, rng)).then(|| record.count(what)).is_some();
        if strikes(self.plan.loss, "losses", &mut self.rng) {
            let patience = span(120, &mut self.rng);
            return self.lose(event, patience);
        }
        let copy = strikes(self.plan.duplication, "duplicates", &mut self.rng).then(|| event.clone());
        let delay = if strikes(self.plan.delay, "delays", &mut self.rng) {
            span(100, &mut self.rng)
        } else {
            TimeDelta::zero()
        };
        let last = self.last_arrival.entry(link).or_insert(self.now);
        let mut arrival = self.now + delay + TimeDelta::milliseconds(self.rng.i64(1..30));
        if arrival < *last && !strikes(self.plan.delay * 3, "reorderings", &mut self.rng) {
            arrival = *last;
        }
        *last = arrival.max(*last);
        self.at(arrival, event);
        if let Some(copy) = copy {
            let later = span(30, &mut self.rng);
            self.at(arrival + later, copy);
        }
    }

    /// Whoever waits for it learns that after a while.
    pub fn lose(&mut self, event: Event, after: TimeDelta) {
        if let Event::Request { from: asker, to: peer, .. } | Event::Response { from: peer, to: asker, .. } = event {
            self.at(self.now + after, Event::Response { from: peer, to: asker, response: None });
        }
    }
}
