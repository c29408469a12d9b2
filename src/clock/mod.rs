//! The node's only source of time. A day that a wrong clock has closed stays closed, so a jump of the system's clock is
//! followed only once it has held, or an operator has accepted it.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use chrono::TimeDelta;

use crate::values::time::Timestamp;

/// A step of the system's clock up to this size is followed at once.
const LARGEST_STEP: TimeDelta = TimeDelta::minutes(10);
/// The node reads its clock several times a second. After so long a pause, even the count of elapsed time is in doubt.
const LONGEST_PAUSE: Duration = Duration::from_secs(6 * 3600);

/// The system's clock, or one that a simulation sets and that runs on from there. Clones share their state.
#[derive(Debug, Clone, Default)]
pub struct Clock(Arc<Mutex<State>>);

/// What the clones of a [`Clock`] share.
#[derive(Debug, Default)]
struct State {
    /// What a simulation set it to, and when.
    setting: Option<Reading>,
    system: JumpWatch,
}

/// A time of day, with the moment at which it was read.
#[derive(Debug, Clone, Copy)]
struct Reading {
    time: Timestamp,
    taken_at: Instant,
}

/// Holds the system's clock to the time that has elapsed, which nobody can set.
#[derive(Debug, Default)]
struct JumpWatch {
    /// How long a jump must last to be followed.
    hold: Duration,
    last: Option<Reading>,
    jump: Option<Jump>,
}

/// A jump of the system's clock that is not followed yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Jump {
    /// How far the system's clock is ahead of the node's.
    pub size: TimeDelta,
    seen_at: Instant,
    /// Set if the jump came while the node was down, so that it knows no time at all. Any time before this is believed.
    plausible_before: Option<Timestamp>,
}

impl Jump {
    /// The node cannot tell a long outage from a wrong clock. Otherwise it goes on by the time that has elapsed.
    pub fn leaves_time_unknown(&self) -> bool {
        self.plausible_before.is_some()
    }
}

impl Clock {
    pub fn starting_at(moment: Timestamp) -> Self {
        let clock = Self::default();
        clock.set(moment);
        clock
    }

    pub fn set(&self, moment: Timestamp) {
        self.state().setting = Some(Reading { time: moment, taken_at: Instant::now() });
    }

    pub fn now(&self) -> Timestamp {
        let mut state = self.state();
        match state.setting {
            Some(setting) => setting.time + setting.taken_at.elapsed(),
            None => state.system.read(Reading::of_system()),
        }
    }

    pub fn set_hold(&self, hold: Duration) {
        self.state().system.hold = hold;
    }

    /// After a start: the node was last at work at `last_known`, and a time from `plausible_before` on counts as a jump.
    pub fn start_from(&self, last_known: Timestamp, plausible_before: Timestamp) {
        let mut state = self.state();
        if state.setting.is_none() {
            state.system.start_from(last_known, plausible_before, Reading::of_system());
        }
    }

    pub fn jump(&self) -> Option<Jump> {
        self.now();
        self.state().system.jump
    }

    pub fn is_unknown(&self) -> bool {
        self.jump().is_some_and(|jump| jump.leaves_time_unknown())
    }

    /// Follows the system's clock from now on, whatever it has done.
    pub fn accept(&self) {
        self.state().system.accept(Reading::of_system());
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reading {
    fn of_system() -> Self {
        Self { time: chrono::Utc::now(), taken_at: Instant::now() }
    }
}

impl JumpWatch {
    fn start_from(&mut self, last_known: Timestamp, plausible_before: Timestamp, system: Reading) {
        if system.time >= plausible_before {
            self.last = Some(Reading { time: last_known, ..system });
            let size = system.time - last_known;
            self.jump = Some(Jump { size, seen_at: system.taken_at, plausible_before: Some(plausible_before) });
        }
    }

    fn accept(&mut self, system: Reading) -> Timestamp {
        (self.last, self.jump) = (Some(system), None);
        system.time
    }

    /// The time that the node goes by.
    fn read(&mut self, system: Reading) -> Timestamp {
        let Some(last) = self.last else { return self.accept(system) };
        let elapsed = system.taken_at.saturating_duration_since(last.taken_at);
        let steady = if elapsed > LONGEST_PAUSE { last.time } else { last.time + elapsed };
        let size = system.time - steady;
        let plausible_before = self.jump.and_then(|jump| jump.plausible_before);
        let is_plausible = plausible_before.is_some_and(|end| (steady..end).contains(&system.time));
        if is_plausible || size.abs() <= LARGEST_STEP {
            return self.accept(system);
        }
        // A clock that jumps again has not held.
        let jump = match self.jump {
            Some(jump) if (size - jump.size).abs() <= LARGEST_STEP => jump,
            _ => Jump { size, seen_at: system.taken_at, plausible_before },
        };
        if system.taken_at.saturating_duration_since(jump.seen_at) >= self.hold {
            return self.accept(system);
        }
        (self.last, self.jump) = (Some(Reading { time: steady, ..system }), Some(jump));
        steady
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::time;

    fn at(text: &str) -> Timestamp {
        time::timestamp(&format!("{text}:00Z")).unwrap()
    }

    /// Each step is the minutes that have elapsed, the system's time, and the time that the node must go by.
    fn assert_reads(mut watch: JumpWatch, start: Instant, steps: &[(u64, &str, &str)]) {
        for &(minutes, system, expected) in steps {
            let reading = Reading { time: at(system), taken_at: start + Duration::from_secs(60 * minutes) };
            assert_eq!(watch.read(reading), at(expected), "after {minutes} minutes");
        }
    }

    fn watch() -> JumpWatch {
        JumpWatch { hold: Duration::from_secs(30 * 60), ..JumpWatch::default() }
    }

    #[test]
    fn a_jump_that_is_taken_back_is_never_followed() {
        let steps = [
            (0, "2026-12-15T12:00", "2026-12-15T12:00"),
            (1, "2027-01-14T12:01", "2026-12-15T12:01"),
            (29, "2027-01-14T12:29", "2026-12-15T12:29"),
            (30, "2026-12-15T12:33", "2026-12-15T12:33"),
        ];
        assert_reads(watch(), Instant::now(), &steps);
    }

    #[test]
    fn a_jump_is_followed_once_it_has_held_and_another_begins_the_wait_anew() {
        let steps = [
            (0, "2026-12-15T12:00", "2026-12-15T12:00"),
            (1, "2026-12-20T12:01", "2026-12-15T12:01"),
            (20, "2026-12-15T17:20", "2026-12-15T12:20"),
            (49, "2026-12-15T17:49", "2026-12-15T12:49"),
            (50, "2026-12-15T17:50", "2026-12-15T17:50"),
        ];
        assert_reads(watch(), Instant::now(), &steps);
    }

    #[test]
    fn after_a_start_a_clock_that_is_put_right_is_believed_at_once() {
        let (mut watch, start) = (watch(), Instant::now());
        let wrong = Reading { time: at("2027-01-14T12:00"), taken_at: start };
        watch.start_from(at("2026-12-15T01:00"), at("2026-12-18T00:00"), wrong);
        let steps = [(1, "2027-01-14T12:01", "2026-12-15T01:01"), (2, "2026-12-16T09:00", "2026-12-16T09:00")];
        assert_reads(watch, start, &steps);
    }
}
