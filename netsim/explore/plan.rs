//! What a seed draws: the members, their trades, and what will go wrong.

use std::collections::BTreeMap;

use chrono::{Days, TimeDelta};
use fastrand::Rng;
use intertr::{
    Rulebook,
    internal::{
        cli::terminal::Failure,
        derivative::{Action, Derivative, Id, Key, Report, field},
        federation::{DatedKey, Member, MemberRole, Roster, SecretKey},
        iso20022::Record,
        reconcile::run::{BatchSizes, RunConfig},
        values::{Lei, WorkingDay, time::Timestamp},
    },
};

use crate::generate::{self, Order, Reported, Trading, chance, one_of, pick};

pub type Register = BTreeMap<Id, Derivative>;

/// The set-up of one simulation, drawn from its seed: members, days and faults.
pub struct Plan {
    pub seed: u64,
    pub roster: Roster,
    /// In the roster's order. An observer is last.
    pub members: Vec<MemberPlan>,
    /// Nothing goes wrong on the last.
    pub days: Vec<WorkingDay>,
    /// For some days, the time from which only the liar is at fault until after midnight.
    pub calm_from: BTreeMap<WorkingDay, Timestamp>,
    pub faults: Vec<(Timestamp, Fault)>,
    /// In percent of messages.
    pub loss: u32,
    pub delay: u32,
    pub duplication: u32,
    pub liar: Option<(usize, Lie)>,
    /// Sides that the liar looks up and has no right to.
    pub stolen: Register,
    /// Sides that are never withdrawn, with the first day on which the generator says they are paired and reconciled or not.
    pub planted: Vec<(Key, WorkingDay, [bool; 2])>,
}

/// One simulated member's configuration, role, clock skew and derivatives.
pub struct MemberPlan {
    pub terms: RunConfig,
    pub role: MemberRole,
    pub skew: TimeDelta,
    pub register: Register,
}

/// A crash or a network partition that a simulation injects.
#[derive(Debug, Clone)]
pub enum Fault {
    /// At once, or in the middle of a later write. A loss of power takes the last writes to the working set too.
    Crash { member: usize, after_writes: Option<u32>, lost_writes: usize, until: Timestamp },
    /// The links between members of different groups, or only between the first two groups.
    Partition { groups: Vec<u8>, is_partial: bool, until: Timestamp },
}

/// Draws a duration from a millisecond to `seconds`, as often short as long.
pub fn span(seconds: i64, rng: &mut Rng) -> TimeDelta {
    let longest = 1 << rng.u32(..=(1_000 * seconds).ilog2() + 1);
    TimeDelta::milliseconds(rng.i64(1..=longest.min(1_000 * seconds)))
}

fn index(len: usize, rng: &mut Rng) -> usize {
    rng.u32(..len as u32) as usize
}

fn enter(register: &mut Register, record: Record, day: WorkingDay) {
    if let Some(report) = Report::of(record) {
        let derivative = register.entry(report.key.id()).or_insert_with(|| Derivative::new(report.key.clone()));
        derivative.accept(report, day.start() + TimeDelta::hours(12));
    }
}

/// A way in which the dishonest member of a simulation falsifies what it sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    FalseTally,
    /// One when it asks, and another when it answers.
    TwoTallies,
    FalseCount,
    Withholding,
    Garbage,
    /// It compares one notional, and shows another.
    FalseDetails,
    TwoManifests,
    /// It gossips a manifest in another's name.
    Forgery,
    /// It asks for what is not its own, and gossips details.
    Snooping,
    /// It looks up others' sides, and guesses at their keys.
    Theft,
}

impl Plan {
    pub fn draw(seed: u64, rulebook: &Rulebook) -> Result<Self, Failure> {
        let rng = &mut Rng::with_seed(seed);
        let members = rng.u32(2..=8) as usize;
        let repositories = members - usize::from(members > 2 && chance(80, rng));
        let first = WorkingDay::on_or_after("2026-03-25".parse::<WorkingDay>()?.date() + Days::new(rng.u64(..60)));
        let days = std::iter::successors(Some(first), |day| Some(day.next())).take(rng.u32(3..=4) as usize).collect();
        let mut plan = Self {
            seed,
            roster: Roster::new(1, Vec::new()),
            members: Vec::new(),
            days,
            calm_from: BTreeMap::new(),
            faults: Vec::new(),
            loss: pick(&[0, 0, 2, 10, 40], rng),
            delay: pick(&[0, 5, 30], rng),
            duplication: pick(&[0, 5, 30], rng),
            liar: chance(50, rng).then(|| (index(members, rng), pick(&Lie::ALL, rng))),
            stolen: Register::new(),
            planted: Vec::new(),
        };
        for number in 0..members {
            plan.enrol(
                if number < repositories { MemberRole::Repository } else { MemberRole::Observer },
                rulebook,
                rng,
            )?;
        }
        plan.trade(repositories, rng)?;
        plan.days.clone().iter().rev().skip(1).for_each(|&day| plan.disturb(day, rng));
        Ok(plan)
    }

    pub fn last_day(&self) -> WorkingDay {
        self.days[self.days.len() - 1]
    }

    /// The liar mends its ways before the last day.
    pub fn lie_of(&self, member: usize, day: WorkingDay) -> Option<Lie> {
        self.liar.filter(|(liar, _)| *liar == member && day < self.last_day()).map(|(_, lie)| lie)
    }

    /// Whether messages go undisturbed.
    pub fn is_calm(&self, now: Timestamp) -> bool {
        let is_within =
            |(day, from): (&WorkingDay, &Timestamp)| (*from..day.midnight() + TimeDelta::minutes(30)).contains(&now);
        now >= self.last_day().start() || self.calm_from.iter().any(is_within)
    }

    fn enrol(&mut self, role: MemberRole, rulebook: &Rulebook, rng: &mut Rng) -> Result<(), Failure> {
        let number = self.members.len();
        let name = if role == MemberRole::Observer { "observer".into() } else { generate::name(number) }.parse()?;
        let key = SecretKey::from_seed(std::array::from_fn(|_| rng.u8(..)));
        let mut portion = || pick(&[1, 2, 3, 5, 1_000, 1_000], rng);
        let batch_sizes = BatchSizes { slice: portion(), chunk: portion(), page: portion() };
        let keys = vec![DatedKey { key: key.public(), from: self.days[0].date(), until: None }];
        let lei = Lei::with_check_digits(&format!("NETSIMMEMBER{number:06}"))?;
        let terms = RunConfig { name, key, rulebook: rulebook.clone(), batch_sizes };
        self.roster.members.push(Member::new(terms.name.clone(), lei, role, keys));
        let skew = if chance(30, rng) { span(1_200, rng) * pick(&[1, -1], rng) } else { TimeDelta::zero() };
        self.members.push(MemberPlan { terms, role, skew, register: Register::new() });
        Ok(())
    }

    fn trade(&mut self, repositories: usize, rng: &mut Rng) -> Result<(), Failure> {
        let order = Order { trades: 0, repositories, day: self.days[0], seed: rng.u64(..), has_merger: false };
        let mut trading = Trading::new(&order)?;
        for day in self.days.clone() {
            trading.go_to(day.previous());
            for _ in 0..rng.u32(..=if day == self.days[0] { 20 } else { 4 }) {
                self.report(trading.trade(), day, repositories, rng);
            }
        }
        Ok(())
    }

    /// Besides the generator's faults, the second side may come late, be withdrawn, move, or be at two repositories.
    fn report(
        &mut self,
        Reported { sides, paired, reconciled, .. }: Reported,
        day: WorkingDay,
        repositories: usize,
        rng: &mut Rng,
    ) {
        let Some(((first, one), (second, other))) = sides.first().cloned().zip(sides.last().cloned()) else { return };
        let others =
            Vec::from_iter((0..repositories).filter(|third| first != second && ![first, second].contains(third)));
        let third = (!others.is_empty()).then(|| *one_of(&others, rng));
        let fate = if sides.len() == 2 { rng.u32(..100) } else { u32::MAX };
        let (reported, since) = if fate < 10 { (day, day.next()) } else { (day.previous(), day) };
        enter(&mut self.members[first].register, one.clone(), day.previous());
        if sides.len() == 2 {
            enter(&mut self.members[second].register, other.clone(), reported);
        }
        if (10..25).contains(&fate) {
            let mut withdrawal = other.clone();
            withdrawal.set(field::ACTION_TYPE.scope(), Action::Error.code());
            enter(&mut self.members[second].register, withdrawal, day);
        } else {
            self.planted.extend(Key::of(&one).map(|key| (key, since, [paired, reconciled])));
        }
        match third {
            Some(third) if (18..25).contains(&fate) => enter(&mut self.members[third].register, other.clone(), day),
            Some(third) if fate == 25 => enter(&mut self.members[third].register, other.clone(), reported),
            _ => {}
        }
        if matches!(self.liar, Some((liar, Lie::Theft)) if ![first, second].contains(&liar)) && chance(40, rng) {
            let mut guess = other;
            if chance(50, rng) {
                guess.set(field::COUNTERPARTY_1.slots()[0], self.roster.members[0].lei.as_str());
            }
            enter(&mut self.stolen, guess, day.previous());
        }
    }

    fn disturb(&mut self, day: WorkingDay, rng: &mut Rng) {
        let hour = |hours| day.start() + TimeDelta::hours(hours);
        if chance(50, rng) {
            self.calm_from.insert(day, hour(pick(&[2, 19, 21, 22], rng)));
        }
        let mut at = hour(1);
        for _ in 0..rng.u32(..=4) {
            let member = index(self.members.len(), rng);
            // A run takes a second or so, and begins when the day's work does or when a fault ends.
            let from = match rng.u32(..10) {
                0..3 => hour(1) - span(1_500, rng) - TimeDelta::minutes(21),
                3..6 => hour(1) - self.members[member].skew + span(8, rng),
                _ => at + span(8, rng),
            };
            let wanted = match rng.u32(..10) {
                0..3 => from + span(600, rng),
                3..5 => hour(20) + span(7_000, rng) * pick(&[1, -1], rng),
                5..8 => hour(24) - self.members[member].skew - span(8, rng),
                _ => from + span(200_000, rng).max(TimeDelta::hours(rng.i64(0..30))),
            };
            let calms = self.calm_from.values().copied().filter(|calm| *calm > from);
            let until = calms.chain([self.last_day().start()]).fold(wanted, Timestamp::min);
            if self.is_calm(from) || until <= from {
                continue;
            }
            at = until;
            let fault = if chance(60, rng) {
                let after_writes = chance(50, rng).then(|| rng.u32(..60));
                let lost_writes = pick(&[0, 0, 1, 3, 100], rng);
                Fault::Crash { member, after_writes, lost_writes, until }
            } else {
                Fault::Partition {
                    groups: self.members.iter().map(|_| rng.u8(..3)).collect(),
                    is_partial: chance(30, rng),
                    until,
                }
            };
            self.faults.push((from, fault));
        }
    }
}
