//! The discrepancies that one exchange has found. Few are reported, so that no peer can fill the log.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::outbox::{Outbox, RunOutput};
use crate::{
    federation::{CaseCause, MemberName, Signed},
    reconcile::{Discrepancy, Disputed},
    values::{Uti, WorkingDay},
};

/// The record of which discrepancies a run has found with one peer, so that each is reported once.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Findings {
    /// The peer's sides that we or a third repository also hold.
    held_twice: Disputed,
    /// The count of `held_twice` when it was last reported.
    held_twice_reported: u64,
    causes: BTreeSet<CaseCause>,
}

impl Findings {
    /// Reports a discrepancy if it is the first of its cause.
    pub fn report(&mut self, outbox: &mut Outbox, discrepancy: Discrepancy) {
        if self.causes.insert(discrepancy.cause) {
            outbox.emit(RunOutput::Discrepancy(discrepancy));
        }
    }

    /// Whether a discrepancy of this cause stands even though the two have signed the same tally.
    pub fn outlasts_agreement(&self, cause: CaseCause) -> bool {
        match cause {
            CaseCause::HeldTwice => self.held_twice.count > 0,
            CaseCause::Contradiction => self.causes.contains(&cause),
            _ => false,
        }
    }

    /// Adds a side of the peer that we hold too.
    pub fn add_held_here(&mut self, uti: Uti) {
        self.held_twice.add(uti, "we hold that side too".into());
    }

    /// Adds a side of the peer that `holder` holds too.
    pub fn add_held_by(&mut self, uti: Uti, holder: &MemberName) {
        self.held_twice.add(uti, format!("{holder} holds that side too"));
    }

    /// Reports the sides that are held twice, if there are more than at the last report.
    pub fn report_held_twice(
        &mut self,
        outbox: &mut Outbox,
        day: WorkingDay,
        peer: &MemberName,
        evidence: impl FnOnce() -> Vec<Signed>,
    ) {
        let count = self.held_twice.count;
        if count == self.held_twice_reported {
            return;
        }
        self.held_twice_reported = count;
        let detail = format!("sides that it holds are also held here or at a third repository: {count}");
        let mut discrepancy = Discrepancy::new(day, peer, CaseCause::HeldTwice, detail, evidence());
        discrepancy.derivatives = self.held_twice.clone();
        outbox.emit(RunOutput::Discrepancy(discrepancy));
    }
}
