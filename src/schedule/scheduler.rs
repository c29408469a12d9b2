//! Holds a task that is due back until what must come first is done.

use std::time::Duration;

use super::DueTask;
use crate::values::WorkingDay;

/// After a start, a day is not closed for so long while a peer is missing. It may have notices of LEI updates.
const WAIT_FOR_PEERS: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILED_RUN: Duration = Duration::from_secs(60);

/// Decides whether a task that is due begins now. A service and `netsim explore` both drive it.
#[derive(Debug, Default)]
pub struct Scheduler {
    /// The uptime at which it last began a run.
    last_run_began: Option<Duration>,
}

/// What a node is doing when one of its tasks is due.
#[derive(Debug, Clone, Copy, Default)]
pub struct Circumstances {
    /// The time since the node started. Unlike the clock, nobody can set it.
    pub uptime: Duration,
    pub lacks_a_peer: bool,
    /// The first version of a day's reports is being written, and nothing has failed.
    pub is_sending_end_of_day: bool,
    pub has_run_failed: bool,
    /// The earliest day in which a file has arrived that is not yet committed.
    pub awaits_files_of: Option<WorkingDay>,
}

impl Scheduler {
    /// If it returns true, the caller must begin the task.
    pub fn may_begin(&mut self, task: DueTask, circumstances: Circumstances) -> bool {
        let Circumstances { uptime, lacks_a_peer, is_sending_end_of_day, has_run_failed, awaits_files_of } =
            circumstances;
        match task {
            DueTask::Close(day) if awaits_files_of.is_some_and(|open| open <= day) => false,
            DueTask::Run { day, .. } if awaits_files_of.is_some_and(|open| open < day) => false,
            DueTask::Close(_) => !lacks_a_peer || uptime >= WAIT_FOR_PEERS,
            DueTask::Miss(_) => true,
            DueTask::Run { .. } => {
                let has_just_begun = self.last_run_began.is_some_and(|began| uptime < began + PAUSE_AFTER_FAILED_RUN);
                // The end-of-day reports have the earlier deadline.
                if is_sending_end_of_day || (has_run_failed && has_just_begun) {
                    return false;
                }
                self.last_run_began = Some(uptime);
                true
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(seconds: u64) -> Circumstances {
        Circumstances { uptime: Duration::from_secs(seconds), ..Circumstances::default() }
    }

    #[test]
    fn a_task_waits_for_what_must_come_first_and_no_longer() {
        let day: WorkingDay = "2026-12-15".parse().unwrap();
        let (close, run) = (DueTask::Close(day), DueTask::Run { day, cut_off: day.midnight() });
        let mut scheduler = Scheduler::default();
        assert!(!scheduler.may_begin(close, Circumstances { lacks_a_peer: true, ..after(9) }));
        assert!(scheduler.may_begin(close, Circumstances { lacks_a_peer: true, ..after(10) }));
        assert!(!scheduler.may_begin(close, Circumstances { awaits_files_of: Some(day), ..after(10) }));
        assert!(scheduler.may_begin(close, Circumstances { awaits_files_of: Some(day.next()), ..after(10) }));
        assert!(!scheduler.may_begin(run, Circumstances { is_sending_end_of_day: true, ..after(11) }));
        assert!(scheduler.may_begin(run, after(12)));
        assert!(!scheduler.may_begin(run, Circumstances { has_run_failed: true, ..after(71) }));
        assert!(scheduler.may_begin(run, Circumstances { has_run_failed: true, ..after(72) }));
    }
}
