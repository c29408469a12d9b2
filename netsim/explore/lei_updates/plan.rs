//! What a seed draws for LEI updates: the members, the market, and what will go wrong.

use std::ops::Range;

use chrono::{Days, TimeDelta};
use fastrand::Rng;
use intertr::internal::{
    cli::terminal::Failure,
    federation::{DatedKey, Member, MemberName, MemberRole, Roster, SecretKey},
    values::{Lei, WorkingDay, time::Timestamp},
};

use super::market::{Market, index};
use crate::{
    explore::plan::span,
    generate::{self, chance, pick},
};

/// Faults strike on so many working days. Two calm ones follow.
const ROUGH_DAYS: usize = 3;

/// All that is fixed before a seed's first event.
pub struct Plan {
    pub roster: Roster,
    /// In the roster's order. An observer is last.
    pub members: Vec<MemberPlan>,
    pub repositories: usize,
    pub market: Market,
    pub days: Vec<WorkingDay>,
    /// Nothing goes wrong from then on.
    pub healed_at: Timestamp,
    /// The members that crash between two calls, each with the time for which it is down.
    pub outages: Vec<(usize, Range<Timestamp>)>,
    /// The group of each member, for the time in which the groups are cut off from each other.
    pub partitions: Vec<(Vec<bool>, Range<Timestamp>)>,
    /// In percent of messages.
    pub loss: u32,
    pub delay: u32,
    pub duplication: u32,
    /// In percent of writes.
    pub write_faults: u32,
}

/// One member's identity and settings.
pub struct MemberPlan {
    pub name: MemberName,
    pub key: SecretKey,
    pub slice: usize,
    pub trusts_notices: bool,
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Result<Self, Failure> {
        let repositories = rng.u32(2..=5) as usize;
        let first = WorkingDay::on_or_after("2026-03-25".parse::<WorkingDay>()?.date() + Days::new(rng.u64(..60)));
        let days = Vec::from_iter(std::iter::successors(Some(first), |day| Some(day.next())).take(ROUGH_DAYS + 2));
        let mut plan = Self {
            roster: Roster::new(1, Vec::new()),
            members: Vec::new(),
            repositories,
            market: Market::draw(repositories, first, rng)?,
            healed_at: days[ROUGH_DAYS].start(),
            days,
            outages: Vec::new(),
            partitions: Vec::new(),
            loss: pick(&[0, 10, 50, 90], rng),
            delay: pick(&[0, 5, 30], rng),
            duplication: pick(&[0, 5, 30], rng),
            write_faults: pick(&[0, 3, 10, 30], rng),
        };
        for _ in 0..repositories {
            plan.enrol(MemberRole::Repository, rng)?;
        }
        if chance(30, rng) {
            plan.enrol(MemberRole::Observer, rng)?;
        }
        for _ in 0..rng.u32(..=3) {
            let (member, during) = (index(plan.members.len(), rng), plan.draw_period(rng));
            plan.outages.push((member, during));
        }
        for _ in 0..rng.u32(..=3) {
            let (groups, during) = (plan.members.iter().map(|_| rng.bool()).collect(), plan.draw_period(rng));
            plan.partitions.push((groups, during));
        }
        Ok(plan)
    }

    pub fn start(&self) -> Timestamp {
        self.days[0].start()
    }

    pub fn end(&self) -> Timestamp {
        self.days[self.days.len() - 1].next().start() + TimeDelta::hours(12)
    }

    /// A moment on a rough day. Half of them are just after its close, when updates are applied.
    pub fn draw_moment(&self, rng: &mut Rng) -> Timestamp {
        let day = self.days[index(ROUGH_DAYS, rng)];
        if rng.bool() {
            day.next().start() + span(8, rng)
        } else {
            day.start() + TimeDelta::seconds(rng.i64(1..86_400))
        }
    }

    fn draw_period(&self, rng: &mut Rng) -> Range<Timestamp> {
        let [one, other] = [(); 2].map(|()| self.draw_moment(rng).min(self.healed_at));
        one.min(other)..one.max(other)
    }

    fn enrol(&mut self, role: MemberRole, rng: &mut Rng) -> Result<(), Failure> {
        let number = self.members.len();
        let name: MemberName =
            if role == MemberRole::Observer { "observer".into() } else { generate::name(number) }.parse()?;
        let key = SecretKey::from_seed(std::array::from_fn(|_| rng.u8(..)));
        let keys = vec![DatedKey { key: key.public(), from: self.days[0].date(), until: None }];
        let lei = Lei::with_check_digits(&format!("NETSIMMEMBER{number:06}"))?;
        self.roster.members.push(Member::new(name.clone(), lei, role, keys));
        let slice = pick(&[1, 1, 2, 3, 1_000], rng);
        self.members.push(MemberPlan { name, key, slice, trusts_notices: chance(75, rng) });
        Ok(())
    }
}
