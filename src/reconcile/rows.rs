//! Other payments and delivery blocks have no identity, and match in any order. A tolerance is not transitive,
//! so rows are assigned to one another as a maximum matching, not taken first come, first served.

use std::{cmp::Ordering, collections::VecDeque};

use super::{rulebook::ComparisonKind, tolerance::Pair};
use crate::{
    derivative::{Field, Value},
    iso20022::{Part, Slot},
};

/// Comparisons of rows for one group of one derivative. Past this the rest are compared in sorted order.
const MAX_COMPARISONS: usize = 1_000_000;
/// Rows moved to make room for one more.
const MAX_REASSIGNMENTS: usize = 200;
/// Unmatched rows of one group whose breaks are listed.
const MAX_LISTED: usize = 100;

/// The fields of an element that repeats.
pub(super) struct Group {
    pub slot: Slot,
    pub fields: Vec<(Field, ComparisonKind)>,
    pub inner: Option<Box<Group>>,
}

pub(super) struct Row<'a> {
    pub part: Part<'a>,
    values: Vec<Option<Value<'a>>>,
    inner: Vec<Row<'a>>,
}

pub(super) type Sides<T> = (Option<T>, Option<T>);

impl Group {
    /// The rows that hold a compared value, sorted so that the order of the report does not matter.
    pub fn rows<'a>(&self, part: Part<'a>) -> Vec<Row<'a>> {
        let row = |part| Row {
            part,
            values: self.fields.iter().map(|(field, _)| field.value(part)).collect(),
            inner: self.inner.as_ref().map_or_else(Vec::new, |inner| inner.rows(part)),
        };
        let mut rows: Vec<_> = part.all(self.slot).map(row).collect();
        rows.retain(|row| row.values.iter().any(Option::is_some) || !row.inner.is_empty());
        rows.sort_by(Row::order);
        rows
    }

    /// The rows that find no match, each beside the one most like it.
    pub fn unmatched<'r, 'a>(
        &self,
        pair: Pair<'_>,
        ours: &'r [Row<'a>],
        theirs: &'r [Row<'a>],
    ) -> Vec<Sides<&'r Row<'a>>> {
        let mut budget = MAX_COMPARISONS;
        self.unmatched_within(pair, ours, theirs, &mut budget)
    }

    /// The fields in which two rows differ, with both values.
    pub fn differences<'a>(&self, pair: Pair<'_>, rows: Sides<&Row<'a>>) -> Vec<(Field, Sides<Value<'a>>)> {
        let mut budget = MAX_COMPARISONS / MAX_LISTED;
        self.differences_within(pair, rows, &mut budget)
    }

    fn differences_within<'a>(
        &self,
        pair: Pair<'_>,
        (ours, theirs): Sides<&Row<'a>>,
        budget: &mut usize,
    ) -> Vec<(Field, Sides<Value<'a>>)> {
        *budget = budget.saturating_sub(1);
        let mut differences = Vec::new();
        for (index, &(field, comparison)) in self.fields.iter().enumerate() {
            let [ours, theirs] = [ours, theirs].map(|row| row.and_then(|row| row.values[index].as_ref()));
            if !pair.matches(comparison, ours, theirs) {
                differences.push((field, (ours.cloned(), theirs.cloned())));
            }
        }
        if let Some(inner) = &self.inner {
            let [ours, theirs] = [ours, theirs].map(|row| row.map_or(&[][..], |row| &row.inner));
            for rows in inner.unmatched_within(pair, ours, theirs, budget) {
                differences.extend(inner.differences_within(pair, rows, budget));
            }
        }
        differences
    }

    fn unmatched_within<'r, 'a>(
        &self,
        pair: Pair<'_>,
        ours: &'r [Row<'a>],
        theirs: &'r [Row<'a>],
        budget: &mut usize,
    ) -> Vec<Sides<&'r Row<'a>>> {
        match Row::order_of_lists(ours, theirs) {
            Ordering::Equal => Vec::new(),
            // Where several matchings are as good, both repositories must pick the same: both begin with the lesser list.
            Ordering::Greater => {
                self.unmatched_within(pair, theirs, ours, budget).into_iter().map(|(a, b)| (b, a)).collect()
            }
            Ordering::Less => Matching {
                group: self,
                pair,
                left: ours,
                right: theirs,
                partners: vec![None; theirs.len()],
                next: 0,
                budget,
            }
            .rest(),
        }
    }
}

impl Row<'_> {
    fn order(&self, other: &Self) -> Ordering {
        self.values.cmp(&other.values).then_with(|| Self::order_of_lists(&self.inner, &other.inner))
    }

    fn order_of_lists(a: &[Self], b: &[Self]) -> Ordering {
        let first_difference = || a.iter().zip(b).map(|(a, b)| a.order(b)).find(|order| order.is_ne());
        a.len().cmp(&b.len()).then_with(|| first_difference().unwrap_or(Ordering::Equal))
    }
}

struct Matching<'m, 'r, 'a> {
    group: &'m Group,
    pair: Pair<'m>,
    left: &'r [Row<'a>],
    right: &'r [Row<'a>],
    /// For each right row, its left one.
    partners: Vec<Option<usize>>,
    /// After the last right row that was free and taken.
    next: usize,
    budget: &'m mut usize,
}

impl<'r, 'a> Matching<'_, 'r, 'a> {
    fn rest(mut self) -> Vec<Sides<&'r Row<'a>>> {
        let alone: Vec<_> = (0..self.left.len()).filter(|&left| !self.assign(left, &mut Vec::new())).collect();
        let mut free: VecDeque<_> = (0..self.right.len()).filter(|&right| self.partners[right].is_none()).collect();
        let mut rest = Vec::new();
        for left in alone {
            let affordable = free.len().min(*self.budget).max(1);
            let candidates = free.iter().take(affordable).enumerate();
            let nearest = candidates.map(|(at, &right)| (self.distance(left, right), at)).min();
            let right = nearest.and_then(|(_, at)| free.remove(at));
            if nearest.is_none_or(|(distance, _)| distance > 0) {
                rest.push((Some(&self.left[left]), right.map(|right| &self.right[right])));
            }
        }
        rest.extend(free.into_iter().map(|right| (None, Some(&self.right[right]))));
        rest.truncate(MAX_LISTED);
        rest
    }

    /// Finds a partner for a left row, moving others if need be. In sorted lists the next row is the likeliest.
    fn assign(&mut self, left: usize, tried: &mut Vec<usize>) -> bool {
        for wants_free in [true, false] {
            for right in (self.next..self.right.len()).chain(0..self.next) {
                if *self.budget == 0 || tried.len() > MAX_REASSIGNMENTS {
                    return false;
                }
                let partner = self.partners[right];
                if partner.is_none() != wants_free || tried.contains(&right) || self.distance(left, right) > 0 {
                    continue;
                }
                tried.push(right);
                if partner.is_none_or(|other| self.assign(other, tried)) {
                    self.partners[right] = Some(left);
                    self.next = if wants_free { right + 1 } else { self.next };
                    return true;
                }
            }
        }
        false
    }

    fn distance(&mut self, left: usize, right: usize) -> usize {
        self.group.differences_within(self.pair, (Some(&self.left[left]), Some(&self.right[right])), self.budget).len()
    }
}
