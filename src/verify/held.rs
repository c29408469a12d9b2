//! A derivative or a margin while it is in memory for verification.

use std::collections::BTreeSet;

use crate::{
    derivative::{Derivative, Id, Key, Margin},
    values::Digest,
};

/// A derivative among the pending changes, with a note of what has changed since the register stored it.
pub(super) struct HeldDerivative {
    pub derivative: Derivative,
    /// The digests of the reports accepted since then that the derivative has forgotten or rewritten.
    pub accepted: BTreeSet<Digest>,
    pub is_changed: bool,
    /// As the register has it, once it is changed.
    pub stored: Option<Derivative>,
    /// The portfolios that the register has it in. `None` until its details change.
    pub was_in: Option<Vec<Id>>,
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
