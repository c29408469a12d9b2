//! What a node must do next by itself: close a day, run one, or own up to one that it has missed.

use std::io;

use chrono::{NaiveDate, NaiveTime, TimeDelta};
use serde::Deserialize;

use crate::{
    store::{Books, RunRecord},
    values::{WorkingDay, time::Timestamp},
};

/// A run that begins late still waits this long for its peers, if midnight allows.
const LEAST_PATIENCE: TimeDelta = TimeDelta::hours(1);

/// Times in UTC, of each working day.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Times")]
pub struct DailySchedule(Times);

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Times {
    close_at: NaiveTime,
    run_at: NaiveTime,
    cut_off: NaiveTime,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DueTask {
    Close(WorkingDay),
    Run(WorkingDay),
    /// Its midnight has passed, so it is never reconciled.
    Miss(WorkingDay),
}

/// How far a repository has come.
#[derive(Debug, Clone)]
pub struct ScheduleState {
    /// The first day that it has to answer for.
    pub first: NaiveDate,
    pub last_closed: Option<WorkingDay>,
    pub last_run: Option<RunRecord>,
    /// The day whose run this process has begun or resumed, unless that failed.
    pub begun: Option<WorkingDay>,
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
    pub fn of(books: &Books, begun: Option<WorkingDay>, now: Timestamp) -> io::Result<Self> {
        let first_receipt = books.receipts().next().transpose()?.map(|receipt| receipt.received_at.date_naive());
        let first_run = books.runs().next().transpose()?.map(|run| run.day.date());
        Ok(Self {
            first: first_receipt.into_iter().chain(first_run).min().unwrap_or(now.date_naive()),
            last_closed: books.closings(None).next_back().transpose()?.map(|closing| closing.day),
            last_run: books.runs().next_back().transpose()?,
            begun,
        })
    }

    pub fn day_to_close(&self) -> WorkingDay {
        self.last_closed.map_or(WorkingDay::on_or_before(self.first), WorkingDay::next)
    }

    /// The first whose run has not ended.
    pub fn day_to_run(&self) -> WorkingDay {
        match &self.last_run {
            Some(run) if run.summary.is_none() && !run.is_missed => run.day,
            Some(run) => run.day.next(),
            None => WorkingDay::on_or_after(self.first),
        }
    }
}

impl DailySchedule {
    /// Days are taken in order, and each is closed before the next is run.
    pub fn due_task(&self, schedule_state: &ScheduleState, now: Timestamp) -> Option<DueTask> {
        let (to_close, to_run) = (schedule_state.day_to_close(), schedule_state.day_to_run());
        if to_close < to_run {
            (now >= at(to_close.next(), self.0.close_at)).then_some(DueTask::Close(to_close))
        } else if schedule_state.begun == Some(to_run) {
            None
        } else if now >= to_run.midnight() {
            Some(DueTask::Miss(to_run))
        } else {
            (now >= at(to_run, self.0.run_at)).then_some(DueTask::Run(to_run))
        }
    }

    /// Of a run that begins now.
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
    use crate::values::{RunNumber, time};

    fn day(number: u32) -> WorkingDay {
        format!("2026-12-{number}").parse().unwrap()
    }

    /// All that is due, each duty being done at once.
    fn due_tasks(schedule_state: &mut ScheduleState, now: &str) -> Vec<DueTask> {
        let now = time::timestamp(&format!("2026-12-{now}:00Z")).unwrap();
        let done = |day: WorkingDay| {
            Some(RunRecord {
                number: RunNumber(1),
                day,
                summary: Some(Default::default()),
                is_missed: false,
                is_ordered: false,
                at: day.start(),
            })
        };
        std::iter::from_fn(|| {
            DailySchedule::default().due_task(schedule_state, now).inspect(|due_task| match *due_task {
                DueTask::Close(day) => schedule_state.last_closed = Some(day),
                DueTask::Run(day) | DueTask::Miss(day) => schedule_state.last_run = done(day),
            })
        })
        .collect()
    }

    #[test]
    fn a_week_with_downtime() {
        use DueTask::*;
        let schedule_state =
            &mut ScheduleState { first: day(15).date(), last_closed: None, last_run: None, begun: None };
        assert_eq!(due_tasks(schedule_state, "15T12:00"), [Run(day(15))]);
        assert_eq!(due_tasks(schedule_state, "16T00:04"), []);
        assert_eq!(due_tasks(schedule_state, "16T00:59"), [Close(day(15))]);
        assert_eq!(
            due_tasks(schedule_state, "19T09:00"),
            [Miss(day(16)), Close(day(16)), Miss(day(17)), Close(day(17)), Miss(day(18))]
        );
        assert_eq!(due_tasks(schedule_state, "21T23:59"), [Close(day(18)), Run(day(21))]);
    }

    #[test]
    fn a_run_that_was_cut_off_begins_again_only_on_its_day() {
        let last_run = Some(RunRecord {
            number: RunNumber(1),
            day: day(15),
            summary: None,
            is_missed: false,
            is_ordered: false,
            at: day(15).start(),
        });
        let schedule_state = ScheduleState { first: day(15).date(), last_closed: None, last_run, begun: None };
        assert_eq!(due_tasks(&mut schedule_state.clone(), "15T23:00"), [DueTask::Run(day(15))]);
        assert_eq!(due_tasks(&mut schedule_state.clone(), "16T00:00"), [DueTask::Miss(day(15))]);
        assert_eq!(due_tasks(&mut ScheduleState { begun: Some(day(15)), ..schedule_state }, "16T00:00"), []);
    }
}
