//! One seed's federation, from event to event. It does for each reconciler what a node's engine and schedule do.

use std::{cell::Cell, collections::BTreeSet, io, rc::Rc};

use chrono::TimeDelta;
use intertr::{
    Reference,
    internal::{
        federation::{
            MemberName, MemberRole,
            wire::{Gossip, Request},
        },
        reconcile::reconciler::{Outgoing, Reconciler, ReconcilerContext},
        schedule::{Circumstances, DailySchedule, DueTask, RunOnRecord, ScheduleState, Scheduler},
        values::{WorkingDay, excerpt, time::Timestamp},
    },
};

use super::{
    SeedRecord, Violation,
    disk::Disk,
    invariants::InvariantChecker,
    plan::{Fault, Lie, Plan, span},
    verdict,
    wire::{Asker, Event, GossipMessage, Message, Wire},
};
use crate::generate::one_of;

/// More than this means that members keep each other busy.
const MAX_EVENTS: usize = 1_000_000;

/// One running simulation: its members, its network and its checker.
pub struct World<'a> {
    plan: &'a Plan,
    record: &'a mut SeedRecord,
    invariants: InvariantChecker<'a>,
    wire: Wire<'a>,
    members: Vec<Member>,
    partitions: Vec<(Vec<u8>, bool, Timestamp)>,
    links: BTreeSet<[usize; 2]>,
}

/// One simulated node: its reconciler, its storage and its timers.
#[derive(Default)]
struct Member {
    /// `None` while it is down.
    reconciler: Option<Reconciler>,
    disk: Disk,
    life: u32,
    last_closed: Option<WorkingDay>,
    scheduler: Scheduler,
    started_at: Timestamp,
    wake_at: Option<Timestamp>,
    /// What the next crash takes from the run's working set.
    lost_writes: usize,
}

impl<'a> World<'a> {
    pub fn run(plan: &'a Plan, record: &'a mut SeedRecord) -> Result<(), Violation> {
        let members = plan
            .members
            .iter()
            .map(|member_plan| Member { disk: Disk::holding(member_plan.register.clone()), ..Member::default() })
            .collect();
        let invariants = InvariantChecker::new(plan)?;
        let wire = Wire::new(plan);
        let mut world =
            Self { plan, record, invariants, wire, members, partitions: Vec::new(), links: BTreeSet::new() };
        world.set_out();
        let end = plan.last_day().start() + TimeDelta::hours(5);
        for _ in 0..MAX_EVENTS {
            match world.wire.next().filter(|_| world.wire.now < end) {
                Some(event) => world.take(event)?,
                None => {
                    return verdict::judge(
                        plan,
                        &Vec::from_iter(world.members.iter().map(|member| &member.disk)),
                        world.record,
                    );
                }
            }
        }
        Err("the members never come to rest".into())
    }

    fn set_out(&mut self) {
        for (member, member_plan) in self.plan.members.iter().enumerate() {
            self.record.note(|| {
                format!(
                    "{member} is {}, {} ahead, with {:?}",
                    member_plan.terms.name, member_plan.skew, member_plan.terms.batch_sizes
                )
            });
            if !member_plan.skew.is_zero() {
                self.record.count("skewed clocks");
            }
            self.wire.at(self.wire.now - member_plan.skew, Event::Start(member));
            for &day in &self.plan.days {
                let hour = |hours| day.start() + TimeDelta::hours(hours) - member_plan.skew;
                [1, 24].into_iter().for_each(|hours| self.wire.at(hour(hours), Event::Wake(member)));
                if self.plan.lie_of(member, day) == Some(Lie::Snooping) {
                    [1, 1, 21].into_iter().for_each(|hours| {
                        let later = span(5, &mut self.wire.rng);
                        self.wire.at(hour(hours) + later, Event::Pry(member));
                    });
                }
            }
        }
        self.record.note(|| format!("the liar: {:?}", self.plan.liar));
        self.plan.faults.iter().for_each(|(due_at, fault)| self.wire.at(*due_at, Event::Fault(fault.clone())));
    }

    fn name(&self, member: usize) -> &'a MemberName {
        &self.plan.members[member].terms.name
    }

    fn clock(&self, member: usize) -> Timestamp {
        self.wire.now + self.plan.members[member].skew
    }

    fn take(&mut self, event: Event) -> Result<(), Violation> {
        self.record.note(|| format!("{} {}", self.wire.now.format("%F %T%.3f"), describe(&event)));
        match event {
            Event::Request { from: Asker { member: from, .. }, to, .. }
            | Event::Response { from, to: Asker { member: to, .. }, response: Some(_) }
            | Event::Gossip { from, to, .. }
                if !self.links.contains(&[from, to]) =>
            {
                self.wire.lose(event, TimeDelta::zero());
            }
            Event::Request { from, to, request } => {
                let peer = self.name(from.member);
                match self.call(to, |reconciler, at| reconciler.answer(at, peer, request))? {
                    Some(response) => self.send(to, Some(from), Message::Response(response))?,
                    None => self.wire.at(self.wire.now, Event::Response { from: to, to: from, response: None }),
                }
            }
            Event::Response { from, to, response } if self.members[to.member].life == to.life => {
                let peer = self.name(from);
                self.call(to.member, |reconciler, at| reconciler.handle_response(at, peer, to.token, response))?;
            }
            Event::Response { .. } => {}
            Event::Gossip { from, to, gossip_message } => {
                let Some(heard) = gossip_message.heard.clone() else { return Ok(()) };
                self.call(to, |reconciler, at| reconciler.handle_gossip(at, heard))?;
                self.invariants.see(to, None, &Message::Gossip(gossip_message.gossip.clone()), None)?;
                // Gossip is passed on here only where that makes a difference.
                let is_cut_off = |world: &Self, other| other != from && !world.links.contains(&[from, other]);
                if gossip_message.gossip.is_worth_passing_on() {
                    self.spread(to, &gossip_message, is_cut_off);
                }
            }
            Event::Wake(member) => self.wake(member)?,
            Event::Start(member) => self.start(member)?,
            Event::Fault(fault) => self.strike(fault),
            Event::Links => self.relink(),
            Event::Pry(member) => {
                for peer in (0..self.members.len()).filter(|peer| *peer != member) {
                    for request in Lie::prying(WorkingDay::of(self.clock(member)), self.wire.rng.u64(..3)) {
                        self.record.count(Lie::Snooping.name());
                        self.ask(member, peer, u64::MAX, request)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// `None` if the member is down, or goes down in the call.
    fn call<T>(
        &mut self,
        member: usize,
        call: impl FnOnce(&mut Reconciler, &mut ReconcilerContext<'_>) -> io::Result<T>,
    ) -> Result<Option<T>, Violation> {
        let now = self.clock(member);
        let Member { reconciler: Some(reconciler), disk, .. } = &mut self.members[member] else { return Ok(None) };
        let at = &mut ReconcilerContext { storage: disk, roster: &self.plan.roster, now };
        let outcome = call(reconciler, at).and_then(|returned| Ok((returned, reconciler.work(at)?)));
        let outgoing = reconciler.poll_outgoing();
        self.invariants.see_results(member, disk)?;
        let (returned, due) = match outcome {
            Ok(outcome) => outcome,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                self.record.count("crashes in a write");
                self.crash(member);
                return Ok(None);
            }
            Err(error) => return Err(format!("{} failed: {error}", self.name(member))),
        };
        for outgoing in outgoing {
            match outgoing {
                Outgoing::Gossip(gossip) => self.send(member, None, Message::Gossip(gossip))?,
                Outgoing::Ask { peer, request, token } => {
                    let peer = self
                        .plan
                        .members
                        .iter()
                        .position(|member_plan| member_plan.terms.name == peer)
                        .ok_or("a stranger was asked")?;
                    self.ask(member, peer, token, request)?;
                }
            }
        }
        if let Some(due) = due {
            self.wake_by(member, due.max(now) - self.plan.members[member].skew);
        }
        Ok(Some(returned))
    }

    fn wake_by(&mut self, member: usize, due_at: Timestamp) {
        if self.members[member].wake_at.is_none_or(|set| set > due_at + TimeDelta::milliseconds(20)) {
            let due_at = due_at + TimeDelta::milliseconds(self.wire.rng.i64(1..20));
            self.members[member].wake_at = Some(due_at);
            self.wire.at(due_at, Event::Wake(member));
        }
    }

    fn ask(&mut self, member: usize, peer: usize, token: u64, request: Request) -> Result<(), Violation> {
        let from = member;
        let life = self.members[member].life;
        if !self.links.contains(&[from, peer]) {
            let to = Asker { member, life, token };
            self.wire.at(self.wire.now, Event::Response { from: peer, to, response: None });
        } else if let Message::Request(request) = self.told(from, Some(peer), Message::Request(request))? {
            self.wire.send(
                [from, peer],
                Event::Request { from: Asker { member, life, token }, to: peer, request },
                self.record,
            );
        }
        Ok(())
    }

    fn send(&mut self, from: usize, to: Option<Asker>, message: Message) -> Result<(), Violation> {
        match (self.told(from, to.map(|to| to.member), message)?, to) {
            (Message::Response(response), Some(to)) => {
                self.wire.send([from, to.member], Event::Response { from, to, response: Some(response) }, self.record);
            }
            (Message::Gossip(gossip), _) => self.publish(from, gossip),
            _ => {}
        }
        Ok(())
    }

    /// What really leaves the member.
    fn told(&mut self, from: usize, to: Option<usize>, message: Message) -> Result<Message, Violation> {
        let now = self.clock(from);
        let terms = &self.plan.members[from].terms;
        let Some(lie) = self.plan.lie_of(from, WorkingDay::of(now)) else {
            return self.invariants.see(from, to, &message, Some(now)).map(|()| message);
        };
        let victim = &one_of(&self.plan.members, &mut self.wire.rng).terms.name;
        if let Some(gossip) = lie.beside(&message, terms, victim) {
            self.record.count(lie.name());
            self.publish(from, gossip);
        }
        Ok(lie.in_place_of(&message, terms).inspect(|_| self.record.count(lie.name())).unwrap_or(message))
    }

    fn publish(&mut self, from: usize, gossip: Gossip) {
        let heard = gossip.clone().open(&self.plan.roster, WorkingDay::of(self.wire.now)).ok();
        self.spread(from, &Rc::new(GossipMessage { gossip, heard, passed: Cell::new(0) }), |_, _| true);
    }

    fn spread(&mut self, from: usize, gossip_message: &Rc<GossipMessage>, is_wanted: impl Fn(&Self, usize) -> bool) {
        if gossip_message.passed.replace(gossip_message.passed.get() | 1 << from) & 1 << from != 0 {
            return;
        }
        for (to, member_plan) in self.plan.members.iter().enumerate() {
            let is_subscribed = gossip_message.gossip.is_public() || member_plan.role == MemberRole::Repository;
            if is_subscribed && self.links.contains(&[from, to]) && is_wanted(self, to) {
                self.wire.send(
                    [from, to],
                    Event::Gossip { from, to, gossip_message: Rc::clone(gossip_message) },
                    self.record,
                );
            }
        }
    }

    fn wake(&mut self, member: usize) -> Result<(), Violation> {
        let now = self.clock(member);
        let schedule = DailySchedule::default();
        self.members[member].wake_at.take_if(|set| *set <= self.wire.now);
        self.call(member, |_, _| Ok(()))?;
        while let Member { reconciler: Some(reconciler), disk, last_closed, scheduler, started_at, .. } =
            &mut self.members[member]
            && self.plan.members[member].role == MemberRole::Repository
        {
            let last_run = disk
                .runs
                .last()
                .map(|run| RunOnRecord { day: run.day, has_ended: run.summary.is_some() || run.is_missed });
            let begun = reconciler.run_status().map(|standing| standing.day);
            let state = ScheduleState { first: self.plan.days[0].date(), last_closed: *last_closed, last_run, begun };
            let Some(task) = schedule.due_task(&state, now) else { break };
            let uptime = (self.wire.now - *started_at).to_std().unwrap_or_default();
            let is_linked = |peer| peer == member || self.links.contains(&[member, peer]);
            let lacks_a_peer = !(0..self.plan.members.len())
                .all(|peer| is_linked(peer) || self.plan.members[peer].role != MemberRole::Repository);
            if !scheduler.may_begin(task, Circumstances { uptime, lacks_a_peer, ..Circumstances::default() }) {
                self.wake_by(member, self.wire.now + TimeDelta::seconds(1));
                break;
            }
            match task {
                DueTask::Close(day) => *last_closed = Some(day),
                DueTask::Miss(day) => _ = self.call(member, |reconciler, at| reconciler.miss_day(at, day))?,
                DueTask::Run { day, cut_off } => {
                    disk.register.clone_from(&self.plan.members[member].register);
                    if self.plan.lie_of(member, day) == Some(Lie::Theft) && !self.plan.stolen.is_empty() {
                        self.record.count(Lie::Theft.name());
                        disk.register.extend(self.plan.stolen.clone());
                    }
                    self.call(member, |reconciler, at| {
                        reconciler.begin_run(at, &Reference::default(), day, cut_off, None)
                    })?;
                }
            }
        }
        Ok(())
    }

    fn start(&mut self, member: usize) -> Result<(), Violation> {
        let (now, Member { reconciler, disk, scheduler, started_at, .. }) =
            (self.clock(member), &mut self.members[member]);
        disk.fuse = None;
        if reconciler.is_some() {
            return Ok(());
        }
        *reconciler = Some(Reconciler::new(self.plan.members[member].terms.clone()));
        (*scheduler, *started_at) = (Scheduler::default(), self.wire.now);
        let rows = disk.runs.last().filter(|run| now < run.day.midnight()).map_or(0, |_| disk.working_set.len());
        let cut_off = DailySchedule::default().cut_off(WorkingDay::of(now), now);
        self.relink();
        let resume = |reconciler: &mut Reconciler, at: &mut ReconcilerContext<'_>| {
            reconciler.resume(at, &Reference::default(), cut_off)?;
            Ok(at.storage.scan(&[], &[0xFF], rows)?.len())
        };
        if self.call(member, resume)? != Some(rows) {
            return Err(format!("{} did not go on where it was", self.name(member)));
        }
        if rows > 0 {
            self.record.count("runs resumed");
        }
        self.wake(member)
    }

    fn strike(&mut self, fault: Fault) {
        match fault {
            Fault::Crash { member, after_writes, lost_writes, until } if self.members[member].reconciler.is_some() => {
                (self.members[member].disk.fuse, self.members[member].lost_writes) = (after_writes, lost_writes);
                if after_writes.is_none() {
                    self.crash(member);
                }
                self.wire.at(until, Event::Start(member));
            }
            Fault::Crash { .. } => {}
            Fault::Partition { groups, is_partial, until } => {
                let before = self.links.len();
                self.partitions.push((groups, is_partial, until));
                self.relink();
                if self.links.len() < before {
                    self.record.count("partitions");
                }
                self.wire.at(until, Event::Links);
            }
        }
    }

    fn crash(&mut self, member: usize) {
        let Member { reconciler, disk, life, lost_writes, .. } = &mut self.members[member];
        (*reconciler, *life) = (None, *life + 1);
        self.record.count("crashes");
        if disk.lose_writes(*lost_writes) {
            self.record.count("crashes with lost writes");
        }
        self.relink();
    }

    fn relink(&mut self) {
        self.partitions.retain(|(_, _, until)| *until > self.wire.now);
        let up = || (0..self.members.len()).filter(|&member| self.members[member].reconciler.is_some());
        let is_cut = |a: usize, b: usize| {
            self.partitions
                .iter()
                .any(|(groups, is_partial, _)| groups[a] != groups[b] && (!is_partial || groups[a] + groups[b] == 1))
        };
        let links: BTreeSet<_> =
            up().flat_map(|a| up().map(move |b| [a, b])).filter(|&[a, b]| a != b && !is_cut(a, b)).collect();
        for [member, peer] in Vec::from_iter(links.difference(&self.links).copied()) {
            let peer = self.name(peer);
            self.members[member].reconciler.iter_mut().for_each(|reconciler| reconciler.handle_link(peer));
            self.wake_by(member, self.wire.now);
        }
        self.links = links;
    }
}

fn describe(event: &Event) -> String {
    let short = |what: &dyn std::fmt::Debug| {
        excerpt(
            &format!("{what:?}").replace("Statement(SignedPayload { signed: Signed { text: ", "").replace("\\\"", ""),
        )
    };
    match event {
        Event::Request { from, to, request } => format!("{} asks {to}: {}", from.member, short(request)),
        Event::Response { from, to, response } => format!("{from} answers {}: {}", to.member, short(response)),
        Event::Gossip { from, to, gossip_message } => format!("{from} tells {to}: {}", short(&gossip_message.gossip)),
        other => format!("{other:?}"),
    }
}
