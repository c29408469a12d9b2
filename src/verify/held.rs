//! A derivative or a margin while it is in memory for verification.

use std::collections::BTreeSet;

use super::RegisterChange;
use crate::{
    derivative::{Action, Derivative, Id, Key, Margin, MarginedDerivative, Report},
    values::{Digest, WorkingDay, time::Timestamp},
};

/// A derivative among the pending changes, with a note of what has changed since the register stored it.
pub(super) struct HeldDerivative {
    derivative: Derivative,
    accepted: BTreeSet<Digest>,
    is_changed: bool,
    /// As the register has it, once it is changed.
    stored: Option<Derivative>,
    /// The portfolios that the register has it in. `None` until its details change.
    was_in: Option<Vec<Id>>,
}

impl HeldDerivative {
    /// A derivative that the register does not have yet.
    pub fn new(key: Key) -> Self {
        Self { is_changed: true, was_in: Some(Vec::new()), ..Self::stored(Derivative::new(key)) }
    }

    /// A derivative as it was read from the register.
    pub fn stored(derivative: Derivative) -> Self {
        Self { derivative, accepted: BTreeSet::new(), is_changed: false, stored: None, was_in: None }
    }

    pub fn derivative(&self) -> &Derivative {
        &self.derivative
    }

    /// The digests of the reports accepted since the register stored it that the derivative has forgotten or rewritten.
    pub fn accepted(&self) -> &BTreeSet<Digest> {
        &self.accepted
    }

    /// Adds a report that has passed verification, and notes what the register must be told.
    pub fn accept(&mut self, report: Report, received_at: Timestamp) {
        if report.action != Action::Valuation {
            self.was_in.get_or_insert_with(|| {
                MarginedDerivative::in_portfolios(&self.derivative).into_iter().map(|(id, _)| id).collect()
            });
        }
        if !self.is_changed {
            self.stored = Some(self.derivative.clone());
            self.is_changed = true;
        }
        // After an LEI update the reports that a derivative holds are rewritten, so only a digest shows a repeat.
        if !self.derivative.renames().is_empty() {
            self.accepted.insert(report.record.digest());
        }
        self.derivative.accept(report, received_at);
        // The run of the day of receipt may still be to come, and it reads the closing state of the day before.
        let forgotten = self.derivative.forget_superseded(WorkingDay::of(received_at).previous());
        self.accepted.extend(forgotten.iter().map(|record| record.digest()));
    }

    /// The writes that bring the register up to date, where `id` is its identity. `None` if it has not changed.
    pub fn into_changes(self, id: Id) -> Option<impl Iterator<Item = RegisterChange>> {
        if !self.is_changed {
            return None;
        }
        let of_portfolios = match self.was_in {
            Some(was_in) => RegisterChange::of_portfolios(&id, was_in, &id, &self.derivative),
            None => Vec::new(),
        };
        let of_derivative = RegisterChange::Derivative { id, before: self.stored, after: self.derivative };
        Some(of_portfolios.into_iter().chain([of_derivative]))
    }

    /// Whether what the register says of its portfolios is out of date.
    pub fn has_new_details(&self) -> bool {
        self.was_in.is_some()
    }
}

/// A margin among the pending changes, with a note of what has changed since the register stored it.
#[derive(Default)]
pub(super) struct HeldMargin {
    pub margin: Margin,
    /// The digests of the reports accepted since then.
    pub accepted: BTreeSet<Digest>,
    pub is_changed: bool,
}
