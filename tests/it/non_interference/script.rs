//! What the firms and the operator do in one world, day by day.

use std::collections::BTreeMap;

use crate::support::{Report, xml};

#[derive(Clone, Default)]
pub struct Script {
    reports: BTreeMap<(u32, Batch), Vec<Report>>,
    steps: Vec<(u32, Step)>,
}

/// The reports that go into one file. A day's files are sent in this type's order, so a NEWT comes before the rest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Batch {
    may_be_rejected: bool,
    is_of_margins: bool,
    sender: &'static str,
}

/// An LEI update goes by a name, since its number differs between the worlds.
#[derive(Clone)]
pub enum Step {
    Send { sender: &'static str, file: String, may_be_rejected: bool },
    Request { asker: &'static str, update: &'static str, body: String },
    Confirm { by: &'static str, update: &'static str },
    Approve { update: &'static str },
    Decline { update: &'static str },
}

impl Script {
    /// Adds a report that the node must accept.
    pub fn report(&mut self, day: u32, sender: &'static str, report: Report) {
        self.add(day, sender, report, false);
    }

    /// Adds a report that may get any verdict.
    pub fn attempt(&mut self, day: u32, sender: &'static str, report: Report) {
        self.add(day, sender, report, true);
    }

    fn add(&mut self, day: u32, sender: &'static str, report: Report, may_be_rejected: bool) {
        let batch = Batch { may_be_rejected, is_of_margins: report.0.is_margin(), sender };
        self.reports.entry((day, batch)).or_default().push(report);
    }

    /// Adds a step that follows the day's reports.
    pub fn step(&mut self, day: u32, step: Step) {
        self.steps.push((day, step));
    }

    pub fn steps_of(&self, day: u32) -> Vec<Step> {
        let mut steps = Vec::new();
        for (&(of_day, Batch { sender, may_be_rejected, .. }), reports) in &self.reports {
            if of_day == day {
                steps.push(Step::Send { sender, file: xml(&Vec::from_iter(reports)), may_be_rejected });
            }
        }
        for (of_day, step) in &self.steps {
            if *of_day == day {
                steps.push(step.clone());
            }
        }
        steps
    }

    /// The files that one firm sends on a day.
    pub fn files_of(&self, firm: &str, day: u32) -> Vec<String> {
        let mut files = Vec::new();
        for step in self.steps_of(day) {
            if let Step::Send { sender, file, .. } = step
                && sender == firm
            {
                files.push(file);
            }
        }
        files
    }
}
