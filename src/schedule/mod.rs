//! When a node does its daily work, and by when the law wants it done. Decisions only: no socket, file or clock.

mod daily;
mod deadline;
mod scheduler;

pub use daily::{DailySchedule, DueTask, RunOnRecord, ScheduleState};
pub use deadline::{LegalDeadline, answer_due_by, end_of_day_due_by, results_due_by};
pub use scheduler::{Circumstances, Scheduler};
