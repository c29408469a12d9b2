//! What a seed draws for instruments: the members, the venues, and what will go wrong.

use std::ops::Range;

use chrono::{Days, NaiveDate, TimeDelta};
use fastrand::Rng;
use intertr::internal::{
    cli::terminal::Failure,
    federation::{DatedKey, Member, MemberRole, Roster, SecretKey},
    instruments::{InstrumentSizes, Mic, Venue},
    values::{
        Lei,
        time::{Timestamp, start_of},
    },
};

use super::{
    calendar::{self, AUTHORITIES_CUT_OFF, PUBLICATION, VENUES_CUT_OFF},
    market::PlannedVenue,
};
use crate::{
    explore::plan::span,
    generate::{chance, pick},
};

/// The consolidator's place among the members.
pub const CONSOLIDATOR: usize = 0;
/// Faults strike on so many days and nights. The list of the second day after them is the last.
const ROUGH_DAYS: usize = 2;

/// All that is fixed before a seed's first event.
pub struct Plan {
    pub roster: Roster,
    /// In the roster's order.
    pub members: Vec<MemberPlan>,
    pub venues: Vec<PlannedVenue>,
    /// The member that lies in some of its responses.
    pub liar: Option<usize>,
    pub days: Vec<NaiveDate>,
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

/// One member's key and settings.
pub struct MemberPlan {
    pub key: SecretKey,
    pub sizes: InstrumentSizes,
    pub venues: Vec<Venue>,
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Result<Self, Failure> {
        let first = pick(&calendar::STARTS, rng).parse::<NaiveDate>()? + Days::new(rng.u64(..=3));
        let days = Vec::from_iter(first.iter_days().take(ROUGH_DAYS + 2));
        let mut plan = Self {
            roster: Roster::new(1, Vec::new()),
            members: Vec::new(),
            venues: Vec::new(),
            liar: None,
            healed_at: start_of(days[ROUGH_DAYS]) + TimeDelta::hours(10),
            days,
            outages: Vec::new(),
            partitions: Vec::new(),
            loss: pick(&[0, 10, 50], rng),
            delay: pick(&[0, 5, 30], rng),
            duplication: pick(&[0, 5, 30], rng),
            write_faults: pick(&[0, 2, 5, 15], rng),
        };
        plan.enrol("hub", MemberRole::Observer, chance(25, rng).then_some("LU"), rng)?;
        plan.roster.members[CONSOLIDATOR].consolidator = true;
        plan.enrol("de", MemberRole::Observer, Some("DE"), rng)?;
        if chance(60, rng) {
            plan.enrol("fr", MemberRole::Observer, Some("FR"), rng)?;
        }
        plan.liar = chance(50, rng).then(|| index(plan.members.len(), rng));
        if chance(50, rng) {
            plan.enrol("north", MemberRole::Repository, None, rng)?;
        }
        for _ in 0..rng.u32(..=3) {
            let (member, during) = (index(plan.members.len(), rng), plan.draw_period(rng));
            plan.outages.push((member, during));
        }
        for _ in 0..rng.u32(..=2) {
            let (groups, during) = (plan.members.iter().map(|_| rng.bool()).collect(), plan.draw_period(rng));
            plan.partitions.push((groups, during));
        }
        Ok(plan)
    }

    /// It is after the last night's time for reminders.
    pub fn start(&self) -> Timestamp {
        start_of(self.days[0]) + TimeDelta::hours(6)
    }

    pub fn last_day(&self) -> NaiveDate {
        self.days[self.days.len() - 1]
    }

    pub fn end(&self) -> Timestamp {
        start_of(self.last_day()) + TimeDelta::hours(14)
    }

    /// A moment before all has healed. Half of them are within seconds of a deadline.
    pub fn draw_moment(&self, rng: &mut Rng) -> Timestamp {
        if rng.bool() {
            return self.start() + TimeDelta::seconds(rng.i64(1..(self.healed_at - self.start()).num_seconds()));
        }
        let day = index(ROUGH_DAYS, rng);
        let (day, deadline) = pick(&[(day, VENUES_CUT_OFF), (day, AUTHORITIES_CUT_OFF), (day + 1, PUBLICATION)], rng);
        calendar::moment(self.days[day], deadline) + span(8, rng) * pick(&[-1, 1], rng)
    }

    fn draw_period(&self, rng: &mut Rng) -> Range<Timestamp> {
        let [one, other] = [(); 2].map(|()| self.draw_moment(rng));
        one.min(other)..one.max(other)
    }

    /// A member with a country gets one or two venues.
    fn enrol(&mut self, name: &str, role: MemberRole, country: Option<&str>, rng: &mut Rng) -> Result<(), Failure> {
        let number = self.members.len();
        let key = SecretKey::from_seed(std::array::from_fn(|_| rng.u8(..)));
        let keys = vec![DatedKey { key: key.public(), from: self.days[0] - Days::new(7), until: None }];
        let lei = Lei::with_check_digits(&format!("NETSIMMEMBER{number:06}"))?;
        let country = country.map(str::parse).transpose()?;
        self.roster.members.push(Member { country, ..Member::new(name.parse()?, lei, role, keys) });
        let mut venues = Vec::new();
        for _ in 0..if country.is_some() { pick(&[1, 1, 1, 2], rng) } else { 0 } {
            let lei = Lei::with_check_digits(&format!("NETSIMVENUE{:07}", self.venues.len()))?;
            let venue = PlannedVenue::draw(self.venues.len() as u32, lei, number, &self.days, rng)?;
            venues.push(Venue { mic: Mic(venue.mic.clone()), lei, segments: Vec::new(), closed: venue.closed.clone() });
            self.venues.push(venue);
        }
        let sizes = InstrumentSizes {
            slice: pick(&[1, 2, 3, 1_000], rng),
            forwarded: pick(&[2, 1_000], rng),
            delta: pick(&[3, 1_000], rng),
            full_list: pick(&[3, 1_000], rng),
        };
        self.members.push(MemberPlan { key, sizes, venues });
        Ok(())
    }
}

/// It is drawn as a `u32`, so that a seed gives the same on every machine.
pub fn index(len: usize, rng: &mut Rng) -> usize {
    rng.u32(..len as u32) as usize
}
