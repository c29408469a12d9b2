//! What a node must do next by itself: close a day, reconcile one, or record that it has missed one.

use chrono::{NaiveDate, NaiveTime, TimeDelta};
use serde::Deserialize;

use crate::values::{WorkingDay, time::Timestamp};

/// A run that begins late still waits this long for its peers, if midnight allows.
const LEAST_PATIENCE: TimeDelta = TimeDelta::hours(1);

/// The times in UTC at which a node closes the day before, begins its run and stops waiting for peers.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Times")]
pub struct DailySchedule(Times);

/// A schedule as the config has it, before its order is checked.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Times {
    close_at: NaiveTime,
    run_at: NaiveTime,
    cut_off: NaiveTime,
}

/// A piece of daily work whose time has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DueTask {
    /// Make the day's end-of-day reports.
    Close(WorkingDay),
    /// Reconcile, and wait for peers until `cut_off`. An observer waits for the day's confirmations.
    Run { day: WorkingDay, cut_off: Timestamp },
    /// Its midnight has passed, so it is never reconciled.
    Miss(WorkingDay),
}

/// How far a repository has come with its daily work.
#[derive(Debug, Clone)]
pub struct ScheduleState {
    /// The first day that it has to answer for.
    pub first: NaiveDate,
    pub last_closed: Option<WorkingDay>,
    pub last_run: Option<RunOnRecord>,
    /// The day whose run this process has begun or resumed, unless that failed.
    pub begun: Option<WorkingDay>,
}

/// A run as the reporting log has it.
#[derive(Debug, Clone, Copy)]
pub struct RunOnRecord {
    pub day: WorkingDay,
    /// It has concluded, or was missed.
    pub has_ended: bool,
}

impl Default for Times {
    fn default() -> Self {
        let at = |minutes| NaiveTime::MIN + TimeDelta::minutes(minutes);
        Self { close_at: at(5), run_at: at(60), cut_off: at(20 * 60) }
    }
}

impl TryFrom<Times> for DailySchedule {
    type Error = &'static str;

    fn try_from(times: Times) -> Result<Self, &'static str> {
        let is_in_order = times.close_at <= times.run_at && times.run_at < times.cut_off;
        if is_in_order { Ok(Self(times)) } else { Err("close_at, run_at and cut_off must come in that order") }
    }
}

impl ScheduleState {
    pub fn day_to_close(&self) -> WorkingDay {
        self.last_closed.map_or(WorkingDay::on_or_before(self.first), WorkingDay::next)
    }

    /// The first whose run has not ended.
    pub fn day_to_run(&self) -> WorkingDay {
        match &self.last_run {
            Some(run) if !run.has_ended => run.day,
            Some(run) => run.day.next(),
            None => WorkingDay::on_or_after(self.first),
        }
    }
}

impl DailySchedule {
    /// Days are taken in order, and each is closed before the next is run.
    pub fn due_task(&self, state: &ScheduleState, now: Timestamp) -> Option<DueTask> {
        let (to_close, to_run) = (state.day_to_close(), state.day_to_run());
        if to_close < to_run {
            (now >= at(to_close.next(), self.0.close_at)).then_some(DueTask::Close(to_close))
        } else if state.begun == Some(to_run) {
            None
        } else if now >= to_run.midnight() {
            Some(DueTask::Miss(to_run))
        } else {
            (now >= at(to_run, self.0.run_at)).then(|| self.run(to_run, now))
        }
    }

    /// An observer's only task. `begun` is the day whose confirmations it has last waited for.
    pub fn observers_task(&self, begun: Option<WorkingDay>, now: Timestamp) -> Option<DueTask> {
        let today = WorkingDay::of(now);
        (begun != Some(today) && now < today.midnight()).then(|| self.run(today, now))
    }

    fn run(&self, day: WorkingDay, now: Timestamp) -> DueTask {
        DueTask::Run { day, cut_off: self.cut_off(day, now) }
    }

    /// The time until which a run that begins now waits for its peers.
    pub fn cut_off(&self, day: WorkingDay, now: Timestamp) -> Timestamp {
        at(day, self.0.cut_off).max(now + LEAST_PATIENCE).min(day.midnight())
    }
}

fn at(day: WorkingDay, time: NaiveTime) -> Timestamp {
    day.date().and_time(time).and_utc()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::time;

    fn day(number: u32) -> WorkingDay {
        format!("2026-12-{number}").parse().unwrap()
    }

    /// All that is due, each task being done at once.
    fn due_tasks(state: &mut ScheduleState, now: &str) -> Vec<String> {
        let now = time::timestamp(&format!("2026-12-{now}:00Z")).unwrap();
        let mut done = Vec::new();
        while let Some(task) = DailySchedule::default().due_task(state, now) {
            let (verb, day) = match task {
                DueTask::Close(day) => ("close", day),
                DueTask::Run { day, .. } => ("run", day),
                DueTask::Miss(day) => ("miss", day),
            };
            if verb == "close" {
                state.last_closed = Some(day);
            } else {
                state.last_run = Some(RunOnRecord { day, has_ended: true });
            }
            done.push(format!("{verb} {}", day.date().format("%d")));
        }
        done
    }

    #[test]
    fn a_week_with_downtime() {
        let state = &mut ScheduleState { first: day(15).date(), last_closed: None, last_run: None, begun: None };
        assert_eq!(due_tasks(state, "15T12:00"), ["run 15"]);
        assert!(due_tasks(state, "16T00:04").is_empty());
        assert_eq!(due_tasks(state, "16T00:59"), ["close 15"]);
        assert_eq!(due_tasks(state, "19T09:00"), ["miss 16", "close 16", "miss 17", "close 17", "miss 18"]);
        assert_eq!(due_tasks(state, "21T23:59"), ["close 18", "run 21"]);
    }

    #[test]
    fn a_run_that_was_cut_off_begins_again_only_on_its_day() {
        let last_run = Some(RunOnRecord { day: day(15), has_ended: false });
        let state = ScheduleState { first: day(15).date(), last_closed: None, last_run, begun: None };
        assert_eq!(due_tasks(&mut state.clone(), "15T23:00"), ["run 15"]);
        assert_eq!(due_tasks(&mut state.clone(), "16T00:00"), ["miss 15"]);
        assert!(due_tasks(&mut ScheduleState { begun: Some(day(15)), ..state }, "16T00:00").is_empty());
    }
}
