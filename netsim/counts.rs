//! What a federation should find or has found, in a form that can be compared: `expected.json`.

use std::collections::{BTreeMap, BTreeSet};

use intertr::internal::{derivative::Field, values::Digest};
use serde::Serialize;

/// A federation's reconciliation totals, expected or found, by repository and by pair of repositories.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub repositories: BTreeMap<String, Sides>,
    /// For each two repositories, as their confirmation gives it.
    pub pairs: Vec<Between>,
}

/// The reconciliation totals of the sides that one repository holds.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Sides {
    pub in_scope: u64,
    pub paired: u64,
    pub reconciled: u64,
    /// How many sides have a break in each field.
    pub breaks: BTreeMap<Field, u64>,
    /// Of each side's key and result, in any order: equal counts could hide results that are swapped.
    #[serde(skip)]
    checksum: Digest,
}

/// The numbers paired and reconciled between two repositories.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Between {
    pub repositories: [String; 2],
    pub paired: u64,
    pub reconciled: u64,
}

/// The reconciliation result of one counterparty's side of a derivative.
pub struct SideResult<'a> {
    pub uti: &'a str,
    pub counterparty_1: &'a str,
    pub paired: bool,
    pub reconciled: bool,
    pub breaks: BTreeSet<Field>,
}

impl Sides {
    pub fn add(&mut self, SideResult { uti, counterparty_1, paired, reconciled, breaks }: SideResult<'_>) {
        self.in_scope += 1;
        self.paired += u64::from(paired);
        self.reconciled += u64::from(reconciled);
        let digest = Digest::of(format!("{uti} {counterparty_1} {paired} {reconciled} {breaks:?}").as_bytes());
        self.checksum.0.iter_mut().zip(digest.0).for_each(|(sum, byte)| *sum = sum.wrapping_add(byte));
        breaks.into_iter().for_each(|field| *self.breaks.entry(field).or_default() += 1);
    }
}
