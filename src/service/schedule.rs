//! Does the daily work that the schedule asks for.

use std::{
    io,
    time::{Duration, Instant},
};

use crate::{
    node::Node,
    schedule::{Circumstances, DueTask, Scheduler},
    status::RunProgress,
    store::PendingDelivery,
};

/// For the peers' notices of LEI updates, before a day is closed.
const PATIENCE: Duration = Duration::from_secs(10);

/// Tells the [`Scheduler`] how a running node stands, and has the node do what may begin.
pub(super) struct ScheduleDriver {
    started: Instant,
    scheduler: Scheduler,
}

impl Default for ScheduleDriver {
    fn default() -> Self {
        Self { started: Instant::now(), scheduler: Scheduler::default() }
    }
}

impl ScheduleDriver {
    /// Does all that is due and need not wait.
    pub fn keep(&mut self, node: &Node) -> io::Result<()> {
        while let Some(task) = node.due_task()?
            && self.scheduler.may_begin(task, circumstances(node, self.started.elapsed()))
        {
            if let DueTask::Close(_) = task {
                node.catch_up(PATIENCE)?;
            }
            node.perform(task)?;
        }
        Ok(())
    }
}

fn circumstances(node: &Node, uptime: Duration) -> Circumstances {
    let status = node.status();
    let repositories = status.roster.as_ref().map_or(0, |roster| roster.repositories(node.now().date_naive()).count());
    let is_first_version = |due: &PendingDelivery| matches!(due, PendingDelivery::Day { version: 1, .. });
    Circumstances {
        uptime,
        lacks_a_peer: status.linked.len() + 1 < repositories,
        is_sending_end_of_day: status.backlog.due.iter().any(is_first_version) && !status.backlog.has_ended(),
        has_run_failed: matches!(status.run, RunProgress::Failed(_)),
        awaits_files_of: status.awaits_files_of(),
    }
}
