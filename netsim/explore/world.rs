//! One seed's federation, from event to event. It does for each participant what a node's engine and schedule do.

use std::{cell::Cell, collections::BTreeSet, io, rc::Rc};

use chrono::TimeDelta;
use intertr::{
    Reference,
    internal::{
        federation::{
            Name, Role,
            wire::{Gossip, Request},
        },
        node::{self, Duty, Timetable},
        reconcile::participant::{Outgoing, Participant, Setting},
        values::{WorkingDay, excerpt, time::Timestamp},
    },
};

use super::{
    Diary, Violation,
    liar::Lie,
    office::Disk,
    plan::{Mishap, Plan, span},
    referee::Referee,
    verdict,
    wire::{Asker, Event, Message, Rumour, Wire},
};
use crate::generate::one_of;

/// More than this means that members keep each other busy.
const MAX_EVENTS: usize = 1_000_000;

pub struct World<'a> {
    plan: &'a Plan,
    diary: &'a mut Diary,
    referee: Referee<'a>,
    wire: Wire<'a>,
    members: Vec<Member>,
    partitions: Vec<(Vec<u8>, bool, Timestamp)>,
    links: BTreeSet<[usize; 2]>,
}

#[derive(Default)]
struct Member {
    /// `None` while it is down.
    participant: Option<Participant>,
    disk: Disk,
    life: u32,
    last_closed: Option<WorkingDay>,
    wake_at: Option<Timestamp>,
    /// What the next crash takes from the desk.
    lost_writes: usize,
}

impl<'a> World<'a> {
    pub fn run(plan: &'a Plan, diary: &'a mut Diary) -> Result<(), Violation> {
        let members = plan
            .seats
            .iter()
            .map(|seat| Member { disk: Disk::holding(seat.register.clone()), ..Member::default() })
            .collect();
        let (referee, wire) = (Referee::new(plan)?, Wire::new(plan));
        let mut world = Self { plan, diary, referee, wire, members, partitions: Vec::new(), links: BTreeSet::new() };
        world.set_out();
        let end = plan.last_day().start() + TimeDelta::hours(5);
        for _ in 0..MAX_EVENTS {
            match world.wire.next().filter(|_| world.wire.now < end) {
                Some(event) => world.take(event)?,
                None => {
                    return verdict::judge(
                        plan,
                        &Vec::from_iter(world.members.iter().map(|member| &member.disk)),
                        world.diary,
                    );
                }
            }
        }
        Err("the members never come to rest".into())
    }

    fn set_out(&mut self) {
        for (member, seat) in self.plan.seats.iter().enumerate() {
            self.diary.note(|| {
                format!("{member} is {}, {} ahead, with {:?}", seat.terms.name, seat.skew, seat.terms.portions)
            });
            (!seat.skew.is_zero()).then(|| self.diary.count("skewed clocks"));
            self.wire.at(self.wire.now - seat.skew, Event::Start(member));
            for &day in &self.plan.days {
                let hour = |hours| day.start() + TimeDelta::hours(hours) - seat.skew;
                [1, 24].into_iter().for_each(|hours| self.wire.at(hour(hours), Event::Wake(member)));
                if self.plan.lie_of(member, day) == Some(Lie::Snooping) {
                    [1, 1, 21].into_iter().for_each(|hours| {
                        let later = span(5, &mut self.wire.rng);
                        self.wire.at(hour(hours) + later, Event::Pry(member));
                    });
                }
            }
        }
        self.diary.note(|| format!("the liar: {:?}", self.plan.liar));
        self.plan.mishaps.iter().for_each(|(moment, mishap)| self.wire.at(*moment, Event::Mishap(mishap.clone())));
    }

    fn name(&self, member: usize) -> &'a Name {
        &self.plan.seats[member].terms.name
    }

    fn clock(&self, member: usize) -> Timestamp {
        self.wire.now + self.plan.seats[member].skew
    }

    fn take(&mut self, event: Event) -> Result<(), Violation> {
        self.diary.note(|| format!("{} {}", self.wire.now.format("%F %T%.3f"), describe(&event)));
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
                match self.call(to, |participant, at| participant.answer(at, peer, request))? {
                    Some(response) => self.send(to, Some(from), Message::Response(response))?,
                    None => self.wire.at(self.wire.now, Event::Response { from: to, to: from, response: None }),
                }
            }
            Event::Response { from, to, response } if self.members[to.member].life == to.life => {
                let peer = self.name(from);
                self.call(to.member, |participant, at| participant.handle_response(at, peer, to.token, response))?;
            }
            Event::Response { .. } => {}
            Event::Gossip { from, to, rumour } => {
                let Some(heard) = rumour.heard.clone() else { return Ok(()) };
                self.call(to, |participant, at| participant.handle_gossip(at, heard))?;
                self.referee.see(to, None, &Message::Gossip(rumour.gossip.clone()), None)?;
                // Gossip is passed on here only where that makes a difference.
                let is_cut_off = |world: &Self, other| other != from && !world.links.contains(&[from, other]);
                if rumour.gossip.is_worth_passing_on() {
                    self.spread(to, &rumour, is_cut_off);
                }
            }
            Event::Wake(member) => self.wake(member)?,
            Event::Start(member) => self.start(member)?,
            Event::Mishap(mishap) => self.strike(mishap),
            Event::Links => self.relink(),
            Event::Pry(member) => {
                for peer in (0..self.members.len()).filter(|peer| *peer != member) {
                    for request in Lie::prying(WorkingDay::of(self.clock(member)), self.wire.rng.u64(..3)) {
                        self.diary.count(Lie::Snooping.name());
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
        call: impl FnOnce(&mut Participant, &mut Setting<'_>) -> io::Result<T>,
    ) -> Result<Option<T>, Violation> {
        let now = self.clock(member);
        let Member { participant: Some(participant), disk, .. } = &mut self.members[member] else { return Ok(None) };
        let at = &mut Setting { office: disk, roster: &self.plan.roster, now };
        let outcome = call(participant, at).and_then(|returned| Ok((returned, participant.work(at)?)));
        let outgoing = participant.poll_outgoing();
        self.referee.see_results(member, disk)?;
        let (returned, due) = match outcome {
            Ok(outcome) => outcome,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                self.diary.count("crashes in a write");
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
                        .seats
                        .iter()
                        .position(|seat| seat.terms.name == peer)
                        .ok_or("a stranger was asked")?;
                    self.ask(member, peer, token, request)?;
                }
            }
        }
        due.into_iter().for_each(|due| self.wake_by(member, due.max(now) - self.plan.seats[member].skew));
        Ok(Some(returned))
    }

    fn wake_by(&mut self, member: usize, moment: Timestamp) {
        if self.members[member].wake_at.is_none_or(|set| set > moment + TimeDelta::milliseconds(20)) {
            let moment = moment + TimeDelta::milliseconds(self.wire.rng.i64(1..20));
            self.members[member].wake_at = Some(moment);
            self.wire.at(moment, Event::Wake(member));
        }
    }

    fn ask(&mut self, member: usize, peer: usize, token: u64, request: Request) -> Result<(), Violation> {
        let (from, life) = (member, self.members[member].life);
        if !self.links.contains(&[from, peer]) {
            let to = Asker { member, life, token };
            self.wire.at(self.wire.now, Event::Response { from: peer, to, response: None });
        } else if let Message::Request(request) = self.told(from, Some(peer), Message::Request(request))? {
            self.wire.send(
                [from, peer],
                Event::Request { from: Asker { member, life, token }, to: peer, request },
                self.diary,
            );
        }
        Ok(())
    }

    fn send(&mut self, from: usize, to: Option<Asker>, message: Message) -> Result<(), Violation> {
        match (self.told(from, to.map(|to| to.member), message)?, to) {
            (Message::Response(response), Some(to)) => {
                self.wire.send([from, to.member], Event::Response { from, to, response: Some(response) }, self.diary);
            }
            (Message::Gossip(gossip), _) => self.publish(from, gossip),
            _ => {}
        }
        Ok(())
    }

    /// What really leaves the member.
    fn told(&mut self, from: usize, to: Option<usize>, message: Message) -> Result<Message, Violation> {
        let (now, terms) = (self.clock(from), &self.plan.seats[from].terms);
        let Some(lie) = self.plan.lie_of(from, WorkingDay::of(now)) else {
            return self.referee.see(from, to, &message, Some(now)).map(|()| message);
        };
        let victim = &one_of(&self.plan.seats, &mut self.wire.rng).terms.name;
        if let Some(gossip) = lie.beside(&message, terms, victim) {
            self.diary.count(lie.name());
            self.publish(from, gossip);
        }
        Ok(lie.in_place_of(&message, terms).inspect(|_| self.diary.count(lie.name())).unwrap_or(message))
    }

    fn publish(&mut self, from: usize, gossip: Gossip) {
        let heard = gossip.clone().open(&self.plan.roster, WorkingDay::of(self.wire.now)).ok();
        self.spread(from, &Rc::new(Rumour { gossip, heard, passed: Cell::new(0) }), |_, _| true);
    }

    fn spread(&mut self, from: usize, rumour: &Rc<Rumour>, is_wanted: impl Fn(&Self, usize) -> bool) {
        if rumour.passed.replace(rumour.passed.get() | 1 << from) & 1 << from != 0 {
            return;
        }
        for (to, seat) in self.plan.seats.iter().enumerate() {
            let is_subscribed = rumour.gossip.is_public() || seat.role == Role::Repository;
            if is_subscribed && self.links.contains(&[from, to]) && is_wanted(self, to) {
                self.wire.send([from, to], Event::Gossip { from, to, rumour: Rc::clone(rumour) }, self.diary);
            }
        }
    }

    fn wake(&mut self, member: usize) -> Result<(), Violation> {
        let (now, timetable) = (self.clock(member), Timetable::default());
        self.members[member].wake_at.take_if(|set| *set <= self.wire.now);
        self.call(member, |_, _| Ok(()))?;
        while let Member { participant: Some(participant), disk, last_closed, .. } = &mut self.members[member]
            && self.plan.seats[member].role == Role::Repository
        {
            let (last_run, begun) = (disk.runs.last().cloned(), participant.standing().map(|standing| standing.day));
            match timetable
                .duty(&node::Diary { first: self.plan.days[0].date(), last_closed: *last_closed, last_run, begun }, now)
            {
                None => break,
                Some(Duty::Close(day)) => *last_closed = Some(day),
                Some(Duty::Miss(day)) => _ = self.call(member, |participant, at| participant.miss_day(at, day))?,
                Some(Duty::Run(day)) => {
                    disk.register.clone_from(&self.plan.seats[member].register);
                    if self.plan.lie_of(member, day) == Some(Lie::Theft) && !self.plan.stolen.is_empty() {
                        self.diary.count(Lie::Theft.name());
                        disk.register.extend(self.plan.stolen.clone());
                    }
                    let cut_off = timetable.cut_off(day, now);
                    self.call(member, |participant, at| {
                        participant.begin_run(at, &Reference::default(), day, cut_off, None)
                    })?;
                }
            }
        }
        Ok(())
    }

    fn start(&mut self, member: usize) -> Result<(), Violation> {
        let (now, Member { participant, disk, .. }) = (self.clock(member), &mut self.members[member]);
        disk.fuse = None;
        if participant.is_some() {
            return Ok(());
        }
        *participant = Some(Participant::new(self.plan.seats[member].terms.clone()));
        let rows = disk.runs.last().filter(|run| now < run.day.midnight()).map_or(0, |_| disk.desk.len());
        let cut_off = Timetable::default().cut_off(WorkingDay::of(now), now);
        self.relink();
        let resume = |participant: &mut Participant, at: &mut Setting<'_>| {
            participant.resume(at, &Reference::default(), cut_off)?;
            Ok(at.office.scan(&[], &[0xFF], rows)?.len())
        };
        if self.call(member, resume)? != Some(rows) {
            return Err(format!("{} did not go on where it was", self.name(member)));
        }
        (rows > 0).then(|| self.diary.count("runs resumed"));
        self.wake(member)
    }

    fn strike(&mut self, mishap: Mishap) {
        match mishap {
            Mishap::Crash { member, after_writes, lost_writes, until }
                if self.members[member].participant.is_some() =>
            {
                (self.members[member].disk.fuse, self.members[member].lost_writes) = (after_writes, lost_writes);
                if after_writes.is_none() {
                    self.crash(member);
                }
                self.wire.at(until, Event::Start(member));
            }
            Mishap::Crash { .. } => {}
            Mishap::Partition { groups, is_partial, until } => {
                let before = self.links.len();
                self.partitions.push((groups, is_partial, until));
                self.relink();
                (self.links.len() < before).then(|| self.diary.count("partitions"));
                self.wire.at(until, Event::Links);
            }
        }
    }

    fn crash(&mut self, member: usize) {
        let Member { participant, disk, life, lost_writes, .. } = &mut self.members[member];
        (*participant, *life) = (None, *life + 1);
        self.diary.count("crashes");
        disk.lose_writes(*lost_writes).then(|| self.diary.count("crashes with lost writes"));
        self.relink();
    }

    fn relink(&mut self) {
        self.partitions.retain(|(_, _, until)| *until > self.wire.now);
        let up = || (0..self.members.len()).filter(|&member| self.members[member].participant.is_some());
        let is_cut = |a: usize, b: usize| {
            self.partitions
                .iter()
                .any(|(groups, is_partial, _)| groups[a] != groups[b] && (!is_partial || groups[a] + groups[b] == 1))
        };
        let links: BTreeSet<_> =
            up().flat_map(|a| up().map(move |b| [a, b])).filter(|&[a, b]| a != b && !is_cut(a, b)).collect();
        for [member, peer] in Vec::from_iter(links.difference(&self.links).copied()) {
            let peer = self.name(peer);
            self.members[member].participant.iter_mut().for_each(|participant| participant.handle_link(peer));
            self.wake_by(member, self.wire.now);
        }
        self.links = links;
    }
}

fn describe(event: &Event) -> String {
    let short = |what: &dyn std::fmt::Debug| {
        excerpt(&format!("{what:?}").replace("Statement(Parcel { signed: Signed { text: ", "").replace("\\\"", ""))
    };
    match event {
        Event::Request { from, to, request } => format!("{} asks {to}: {}", from.member, short(request)),
        Event::Response { from, to, response } => format!("{from} answers {}: {}", to.member, short(response)),
        Event::Gossip { from, to, rumour } => format!("{from} tells {to}: {}", short(&rumour.gossip)),
        other => format!("{other:?}"),
    }
}
