//! One seed's members, from event to event. It does for each `InstrumentMachine` what a node, its peers and its venues do.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Cursor},
    sync::LazyLock,
};

use chrono::TimeDelta;
use fastrand::Rng;
use intertr::{
    Reference,
    internal::{
        error::NodeError,
        federation::{SignedPayload, Statement, wire::Response},
        instruments::{
            FileRequest, InstrumentContext, InstrumentMachine, InstrumentStep, Matrix, VenueFile, next_file_for,
        },
        values::{Digest, WorkingDay, time::Timestamp},
    },
};

use super::{
    checker::Checker,
    liar::Lie,
    plan::{Plan, index},
    storage::{MemoryFile, MemoryStorage, WriteFault, Written},
};
use crate::{explore::plan::span, generate::chance};

/// More than this means that members keep each other busy.
const MAX_EVENTS: usize = 100_000;
/// In percent of the liar's responses.
const LIES: u32 = 40;

static MATRIX: LazyLock<Matrix> = LazyLock::new(Matrix::default);

/// Something that happens at one member.
#[derive(Debug, Clone)]
enum Event {
    Start,
    Crash {
        until: Timestamp,
    },
    /// Time has passed. It comes every few hours, where a node has one each second.
    RegularTick,
    /// One more, near a deadline or after a failure.
    Tick,
    Work,
    /// A venue sends one of its files, for the first time or again.
    Notify {
        venue: usize,
        file: usize,
    },
    Request(Call),
    /// With no response, the asker has waited in vain.
    Response(Call, Option<Box<Response>>, Option<Lie>),
}

/// A request, with the two members and the asker's start in which it was made.
#[derive(Debug, Clone)]
struct Call {
    asker: usize,
    life: u32,
    peer: usize,
    request: FileRequest,
}

/// A member's state machine and storage.
struct Member {
    /// `None` while it is down.
    machine: Option<InstrumentMachine<MemoryFile>>,
    storage: MemoryStorage,
    /// How often it has started.
    life: u32,
    is_work_scheduled: bool,
    /// Its last tick, unless a write has failed since.
    sound_since: Option<Timestamp>,
    /// The lies that it has been told, and has not yet failed at.
    lies_heard: u32,
}

/// The members, the network between them, and the clock.
struct World<'a> {
    plan: &'a Plan,
    rng: Rng,
    now: Timestamp,
    events: BTreeMap<(Timestamp, u64), (usize, Event)>,
    serial: u64,
    members: Vec<Member>,
    /// How many of each venue's files have been answered.
    answered: Vec<usize>,
    checker: Checker<'a>,
    counts: &'a mut BTreeMap<&'static str, u64>,
    trace: Option<&'a mut Vec<String>>,
}

/// Runs one seed, and adds to the counts and the trace. The error is a violation, in words.
pub fn explore(
    seed: u64,
    counts: &mut BTreeMap<&'static str, u64>,
    trace: Option<&mut Vec<String>>,
) -> Result<(), String> {
    let mut rng = Rng::with_seed(seed);
    let plan = &Plan::draw(&mut rng).map_err(|error| error.to_string())?;
    let mut members = Vec::new();
    for _ in &plan.members {
        let storage = MemoryStorage::new(rng.fork());
        members.push(Member {
            machine: None,
            storage,
            life: 0,
            is_work_scheduled: false,
            sound_since: None,
            lies_heard: 0,
        });
    }
    let (now, answered, checker) = (plan.start(), vec![0; plan.venues.len()], Checker::new(plan));
    let mut world =
        World { plan, rng, now, events: BTreeMap::new(), serial: 0, members, answered, checker, counts, trace };
    // Each file and each list is logged too.
    let outcome = tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || world.run());
    outcome.map_err(|violation| format!("instruments: {violation}"))
}

impl World<'_> {
    fn run(&mut self) -> Result<(), String> {
        let plan = self.plan;
        let at = |member: usize| move |violation| format!("at {}, {violation}", plan.roster.members[member].name);
        self.schedule_plan();
        for _ in 0..MAX_EVENTS {
            let Some(((now, _), (member, event))) = self.events.pop_first() else {
                for (member, Member { storage, .. }) in self.members.iter().enumerate() {
                    self.checker.check_outcome(member, storage).map_err(at(member))?;
                }
                return Ok(());
            };
            self.now = now;
            self.note(member, || match &event {
                Event::Response(call, response, lie) => {
                    format!("{call:?} is answered: {}, {lie:?}", response.is_some())
                }
                event => format!("{event:?}"),
            });
            self.take(member, event).map_err(at(member))?;
        }
        Err("the members never come to rest".into())
    }

    fn schedule_plan(&mut self) {
        let plan = self.plan;
        for member in 0..self.members.len() {
            self.schedule(plan.start(), member, Event::Start);
            self.schedule(plan.start(), member, Event::RegularTick);
            for _ in 0..8 {
                let moment = plan.draw_moment(&mut self.rng);
                self.schedule(moment, member, Event::Tick);
            }
        }
        *self.counts.entry("instrument partitions").or_default() += plan.partitions.len() as u64;
        for (member, during) in &plan.outages {
            self.schedule(during.start, *member, Event::Crash { until: during.end });
        }
        for (venue, planned) in plan.venues.iter().enumerate() {
            let moment = plan.draw_moment(&mut self.rng).min(plan.draw_moment(&mut self.rng));
            self.schedule(moment, planned.authority, Event::Notify { venue, file: 0 });
        }
    }

    fn schedule(&mut self, moment: Timestamp, member: usize, event: Event) {
        self.serial += 1;
        self.events.insert((moment.max(self.now), self.serial), (member, event));
    }

    /// Schedules an event for up to so many seconds from now. Once all has healed, nothing takes long.
    fn schedule_within(&mut self, seconds: i64, member: usize, event: Event) {
        let latest = self.now.max(self.plan.healed_at) + TimeDelta::seconds(1);
        let moment = self.now + span(seconds, &mut self.rng);
        self.schedule(moment.min(latest), member, event);
    }

    fn schedule_work(&mut self, member: usize) {
        if !std::mem::replace(&mut self.members[member].is_work_scheduled, true) {
            self.schedule_within(2, member, Event::Work);
        }
    }

    fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    fn note(&mut self, member: usize, line: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("instruments {} {}: {}", self.now, self.plan.roster.members[member].name, line()));
        }
    }

    fn take(&mut self, member: usize, event: Event) -> Result<(), String> {
        let plan = self.plan;
        let is_up = self.members[member].machine.is_some();
        match event {
            Event::Start => {
                self.members[member].machine = Some(InstrumentMachine::with_sizes(plan.members[member].sizes));
                self.members[member].life += 1;
                self.schedule_within(60, member, Event::Tick);
            }
            Event::Crash { until } if is_up => {
                self.count("instrument crashes");
                self.crash(member, until);
            }
            Event::RegularTick => {
                let next = self.now + TimeDelta::minutes(self.rng.i64(60..240));
                if next < plan.end() {
                    self.schedule(next, member, Event::RegularTick);
                }
                self.tick(member)?;
            }
            Event::Tick => self.tick(member)?,
            Event::Work => self.work(member)?,
            Event::Notify { venue, file } => self.notify(member, venue, file)?,
            Event::Request(call) if is_up => self.respond(call).map_err(|error| format!("serving fails: {error}"))?,
            Event::Request(call) => self.lose(call),
            Event::Response(call, response, lie) if call.life == self.members[member].life => {
                self.members[member].lies_heard += u32::from(lie.is_some());
                let has_file = matches!(response.as_deref(), Some(Response::Statement(_)));
                self.call(member, |machine, at| machine.handle_response(at, &call.request, response.map(|it| *it)))?;
                if has_file {
                    self.schedule_work(member);
                }
            }
            Event::Crash { .. } | Event::Response(..) => {}
        }
        Ok(())
    }

    fn tick(&mut self, member: usize) -> Result<(), String> {
        let linked = (0..self.members.len()).filter(|&peer| self.are_linked(member, peer));
        let linked = BTreeSet::from_iter(linked.map(|peer| self.plan.roster.members[peer].name.clone()));
        if self.call(member, |machine, at| machine.handle_tick(at, &linked))?.is_some() {
            self.members[member].sound_since = Some(self.now);
            self.schedule_work(member);
        }
        Ok(())
    }

    fn work(&mut self, member: usize) -> Result<(), String> {
        self.members[member].is_work_scheduled = false;
        if self.members[member].machine.is_none() {
            return Ok(());
        }
        if self.call(member, |machine, at| machine.work(at))? != Some(false) {
            self.schedule_work(member);
        } else if let Some(tick) = self.members[member].sound_since {
            self.checker.check_idle(member, tick, self.now)?;
        }
        Ok(())
    }

    fn notify(&mut self, member: usize, venue: usize, file: usize) -> Result<(), String> {
        let planned = &self.plan.venues[venue];
        let sent = &planned.files[file];
        let feedback = self.call(member, |machine, at| {
            let venue_file = VenueFile::new(at, planned.lei, &sent.name, Digest::of(&sent.bytes))?;
            let feedback = machine.handle_notification(at, venue_file, Cursor::new(sent.bytes.clone()))?;
            Ok((feedback.number, at.storage().register().open_sent(&feedback)?))
        })?;
        if let Some((entry, feedback)) = &feedback {
            self.checker.check_feedback(sent, *entry, feedback.get_ref())?;
        }
        if file < self.answered[venue] {
            return Ok(());
        }
        if feedback.is_none() || self.strikes(self.plan.loss, "instrument losses") {
            self.schedule_within(40_000, member, Event::Notify { venue, file });
            return Ok(());
        }
        self.count("instrument notifications");
        self.answered[venue] += 1;
        if file + 1 < planned.files.len() {
            let moment = self.plan.draw_moment(&mut self.rng);
            self.schedule(moment, member, Event::Notify { venue, file: file + 1 });
        }
        if self.strikes(self.plan.duplication, "instrument duplicates") {
            let earlier = index(file + 1, &mut self.rng);
            self.schedule_within(100_000, member, Event::Notify { venue, file: earlier });
        }
        Ok(())
    }

    /// Calls a member's machine, and checks and sends what comes of it. `None` if it is down or the call has failed.
    fn call<T>(
        &mut self,
        member: usize,
        call: impl FnOnce(&mut InstrumentMachine<MemoryFile>, &mut InstrumentContext<'_, MemoryFile>) -> io::Result<T>,
    ) -> Result<Option<T>, String> {
        let (plan, now) = (self.plan, self.now);
        let Member { machine: Some(machine), storage, .. } = &mut self.members[member] else { return Ok(None) };
        storage.set_write_faults(if now < plan.healed_at { plan.write_faults } else { 0 });
        let reference = Reference::default();
        let mut context = InstrumentContext::new(
            storage,
            &plan.roster,
            &plan.roster.members[member],
            now,
            &plan.members[member].venues,
            &MATRIX,
            &reference,
        );
        let outcome = call(machine, &mut context).map_err(NodeError::from);
        let requests = Vec::from_iter(std::iter::from_fn(|| machine.poll_outgoing()));
        let (writes, fault) = storage.take_writes();
        for written in writes {
            self.note_write(member, &written);
            self.checker.check_write(member, now, &written)?;
        }
        for request in requests {
            self.checker.check_request(member, &request.peer, request.after)?;
            let peer = plan.roster.members.iter().position(|peer| peer.name == request.peer);
            let peer = peer.ok_or("it asks a stranger")?;
            let call = Call { asker: member, life: self.members[member].life, peer, request };
            self.send(peer, &call, Event::Request(call.clone()));
        }
        match (outcome, fault) {
            (Ok(value), None) => return Ok(Some(value)),
            (Ok(_), Some(_)) => return Err("a write has failed, and the call has not".into()),
            (Err(error), _) if error.is_broken_invariant() => return Err(error.to_string()),
            (Err(_), Some(fault)) => self.suffer(member, fault),
            (Err(error), None) if self.members[member].lies_heard > 0 => {
                self.note(member, || format!("refuses {error}"));
                self.count("instrument lies refused");
                self.members[member].lies_heard -= 1;
            }
            (Err(error), None) => return Err(format!("a call fails: {error}")),
        }
        Ok(None)
    }

    fn note_write(&mut self, member: usize, written: &Written) {
        match written {
            Written::Step(InstrumentStep::Reminded { .. }, _) => self.count("instrument reminders"),
            Written::FullList(..) => self.count("instrument lists"),
            _ => {}
        }
        self.note(member, || match written {
            Written::Step(step, _) => format!("writes {step:?}"),
            Written::Evidence(_) => "writes evidence".into(),
            Written::FullList(day, parts) => format!("writes the full list of {day}, in {} parts", parts.len()),
        });
    }

    fn suffer(&mut self, member: usize, fault: WriteFault) {
        self.note(member, || format!("a write {fault:?}"));
        if fault == WriteFault::Fails {
            self.count("instrument failed writes");
            self.members[member].sound_since = None;
            self.schedule_within(600, member, Event::Tick);
        } else {
            self.count("instrument crashes in a write");
            let until = self.now + span(100_000, &mut self.rng);
            self.crash(member, until);
        }
    }

    fn crash(&mut self, member: usize, until: Timestamp) {
        self.members[member].machine = None;
        self.members[member].sound_since = None;
        self.schedule(until.min(self.plan.healed_at), member, Event::Start);
    }

    /// Answers a request as a node's engine does, or lies.
    fn respond(&mut self, call: Call) -> io::Result<()> {
        let (plan, peer, after) = (self.plan, call.peer, call.request.after);
        let is_lying = plan.liar == Some(peer) && self.strikes(LIES, "instrument lies");
        let lie = is_lying.then(|| Lie::draw(after, &mut self.rng));
        let asker = &plan.roster.members[call.asker].name;
        let response = if let Some(lie) = lie {
            lie.response(plan, peer, after, self.now)?
        } else if let Some((content, attachment)) =
            next_file_for(asker, after, &self.members[peer].storage, &plan.roster)?
        {
            let statement = Statement { author: call.request.peer.clone(), day: WorkingDay::of(self.now), content };
            Response::Statement(SignedPayload { signed: statement.sign(&plan.members[peer].key), attachment })
        } else {
            Response::NotReady
        };
        self.send(call.asker, &call, Event::Response(call.clone(), Some(Box::new(response)), lie));
        Ok(())
    }

    fn are_linked(&self, one: usize, other: usize) -> bool {
        let mut partitions = self.plan.partitions.iter().filter(|(_, during)| during.contains(&self.now));
        one != other
            && [one, other].iter().all(|&member| self.members[member].machine.is_some())
            && partitions.all(|(groups, _)| groups[one] == groups[other])
    }

    fn strikes(&mut self, percent: u32, what: &'static str) -> bool {
        let strikes = self.now < self.plan.healed_at && chance(percent, &mut self.rng);
        if strikes {
            self.count(what);
        }
        strikes
    }

    /// Sends a call's request or its response.
    fn send(&mut self, to: usize, call: &Call, event: Event) {
        if !self.are_linked(call.asker, call.peer) || self.strikes(self.plan.loss, "instrument losses") {
            return self.lose(call.clone());
        }
        if self.strikes(self.plan.duplication, "instrument duplicates") {
            self.schedule_within(100_000, to, event.clone());
        }
        let seconds = if self.strikes(self.plan.delay, "instrument delays") { 100_000 } else { 1 };
        self.schedule_within(seconds, to, event);
    }

    /// The asker learns after a while that no response comes.
    fn lose(&mut self, call: Call) {
        self.schedule_within(120, call.asker, Event::Response(call, None, None));
    }
}
