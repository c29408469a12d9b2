//! An observer's part in a day's run: it waits for every two repositories' confirmation, and asks for those that
//! gossip has not brought. Like the run, it has no socket and no clock.

use std::collections::BTreeSet;

use chrono::TimeDelta;

use crate::{
    federation::{Confirmed, Name, Roster},
    values::{WorkingDay, time::Timestamp},
};

const ASK_EVERY: TimeDelta = TimeDelta::seconds(5);

pub struct Watch {
    day: WorkingDay,
    cut_off: Timestamp,
    missing: BTreeSet<[Name; 2]>,
    ask_at: Timestamp,
}

impl Watch {
    pub fn new(day: WorkingDay, cut_off: Timestamp, roster: &Roster, now: Timestamp) -> Self {
        let names = || roster.repositories(day.date());
        let pairs =
            names().flat_map(|first| names().filter(move |second| first < *second).map(move |second| [first, second]));
        Self { day, cut_off, missing: pairs.map(|pair| pair.map(Name::clone)).collect(), ask_at: now }
    }

    pub fn day(&self) -> WorkingDay {
        self.day
    }

    pub fn handle_confirmation(&mut self, confirmed: &Confirmed) {
        if confirmed.day == self.day {
            self.missing.remove(&confirmed.repositories);
        }
    }

    /// The repositories to ask for their confirmations now.
    pub fn poll_requests(&mut self, now: Timestamp) -> BTreeSet<Name> {
        if now < self.ask_at {
            return BTreeSet::new();
        }
        self.ask_at = now + ASK_EVERY;
        self.missing.iter().flatten().cloned().collect()
    }

    pub fn is_over(&self, now: Timestamp) -> bool {
        self.missing.is_empty() || now >= self.cut_off
    }
}
