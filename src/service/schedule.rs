//! Does what the timetable asks, once what must come first is done.

use std::{
    io,
    time::{Duration, Instant},
};

use crate::{
    node::{DueTask, Node, RunProgress},
    store::PendingDelivery,
};

/// After a start, for the peers that may have notices of LEI updates; and then for their answers.
const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILED_RUN: Duration = Duration::from_secs(60);

pub(super) struct ScheduleDriver {
    started: Instant,
    last_run: Option<Instant>,
}

impl Default for ScheduleDriver {
    fn default() -> Self {
        Self { started: Instant::now(), last_run: None }
    }
}

impl ScheduleDriver {
    pub fn keep(&mut self, node: &Node) -> io::Result<()> {
        while let Some(due_task) = node.due_task()? {
            let status = node.status();
            match due_task {
                DueTask::Close(day) => {
                    let peers =
                        status.roster.as_ref().map_or(0, |roster| roster.repositories(node.now().date_naive()).count());
                    if status.linked.len() + 1 < peers && self.started.elapsed() < PATIENCE {
                        break;
                    }
                    node.catch_up(PATIENCE)?;
                    node.close_day(day)?;
                }
                DueTask::Run(day) => {
                    // The end-of-day reports have the earlier deadline.
                    let is_closing =
                        status.backlog.due.iter().any(|due| matches!(due, PendingDelivery::Day { version: 1, .. }));
                    let has_just_failed = matches!(status.run, RunProgress::Failed(_))
                        && self.last_run.is_some_and(|began| began.elapsed() < PAUSE_AFTER_FAILED_RUN);
                    if has_just_failed || (is_closing && !status.backlog.has_ended()) {
                        break;
                    }
                    self.last_run = Some(Instant::now());
                    node.begin_run(day, node.config().schedule.cut_off(day, node.now()))?;
                }
                DueTask::Miss(day) => node.miss_day(day)?,
            }
        }
        Ok(())
    }
}
