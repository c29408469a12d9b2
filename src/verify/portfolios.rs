//! What the margin of each portfolio covers, while a slice of a file is verified. A portfolio's members are read only when a
//! report asks about it, only as far as the answer needs, and each once in a slice.

use std::{
    collections::{BTreeSet, HashMap},
    io,
};

use indexmap::IndexMap;

use super::{RegisterReader, held::HeldDerivative, margin_scope::MarginScope};
use crate::derivative::{Id, MarginedDerivative};

const BYTES_FOR_MEMBER: usize = 512;

/// A cache of the margin scope of each portfolio that a file's reports have asked about.
#[derive(Default)]
pub(super) struct Portfolios {
    by_id: HashMap<Id, Portfolio>,
    /// For each derivative that some margin scope counts: the portfolios, and what was added to each.
    counted: HashMap<Id, Vec<(Id, MarginedDerivative)>>,
    /// The indexes of the held derivatives that have changed since a portfolio was last asked about. Most files ask
    /// about none, and so never pay for sorting these.
    changed: Vec<usize>,
    /// How often a derivative has been added to `counted`.
    members_read: usize,
}

/// One portfolio's margin scope, and how far its derivatives have been read into it.
#[derive(Default)]
struct Portfolio {
    /// The summary of the members that are read so far.
    margin_scope: MarginScope,
    /// The indexes of the held members that are not read yet. Some may have left since.
    unread: BTreeSet<usize>,
    /// The register's members are read up to this one.
    last_stored: Option<Id>,
    has_read_all_stored: bool,
}

impl Portfolios {
    /// About the memory of the members that have been read.
    pub fn loaded_bytes(&self) -> usize {
        self.members_read * BYTES_FOR_MEMBER
    }

    /// Notes that the held derivative at this index has changed.
    pub fn note_change(&mut self, id: &Id, place: usize) {
        self.forget(id);
        self.changed.push(place);
    }

    /// Takes a derivative out of every margin scope.
    fn forget(&mut self, id: &Id) {
        for (portfolio, covered) in self.counted.remove(id).unwrap_or_default() {
            if let Some(portfolio) = self.by_id.get_mut(&portfolio) {
                portfolio.margin_scope.remove(&covered);
            }
        }
    }

    /// A portfolio's margin scope, as far as it is read. `None` if it has no derivative.
    pub fn margin_scope(&self, portfolio: &Id) -> Option<&MarginScope> {
        self.by_id
            .get(portfolio)
            .map(|portfolio| &portfolio.margin_scope)
            .filter(|margin_scope| !margin_scope.is_empty())
    }

    /// Reads more members of a portfolio, until its margin scope is as `is_enough` wants it or there are no more.
    pub fn read_until(
        &mut self,
        register: &impl RegisterReader,
        derivatives: &IndexMap<Id, HeldDerivative>,
        id: &Id,
        is_enough: fn(&MarginScope) -> bool,
    ) -> io::Result<&MarginScope> {
        for place in self.changed.drain(..) {
            let Some((_, held)) = derivatives.get_index(place) else { continue };
            for (portfolio, _) in MarginedDerivative::in_portfolios(held.derivative()) {
                self.by_id.entry(portfolio).or_default().unread.insert(place);
            }
        }
        let portfolio = self.by_id.entry(id.clone()).or_default();
        let mut count = |margin_scope: &mut MarginScope, derivative: Id, covered: MarginedDerivative| {
            let counted_in = self.counted.entry(derivative).or_insert_with(|| Vec::with_capacity(1));
            if counted_in.iter().all(|(other, _)| other != id) {
                self.members_read += 1;
                margin_scope.add(&covered);
                counted_in.push((id.clone(), covered));
            }
        };

        while !is_enough(&portfolio.margin_scope)
            && let Some(place) = portfolio.unread.pop_last()
        {
            let Some((derivative, held)) = derivatives.get_index(place) else { continue };
            for (other, covered) in MarginedDerivative::in_portfolios(held.derivative()) {
                if other == *id {
                    count(&mut portfolio.margin_scope, derivative.clone(), covered);
                }
            }
        }

        if !is_enough(&portfolio.margin_scope) && !portfolio.has_read_all_stored {
            let after = portfolio.last_stored.clone();
            for member in register.members_after(id, after) {
                let (derivative, covered) = member?;
                portfolio.last_stored = Some(derivative.clone());
                if !derivatives.get(&derivative).is_some_and(HeldDerivative::has_new_details) {
                    count(&mut portfolio.margin_scope, derivative, covered);
                }
                if is_enough(&portfolio.margin_scope) {
                    return Ok(&portfolio.margin_scope);
                }
            }
            portfolio.has_read_all_stored = true;
        }
        Ok(&portfolio.margin_scope)
    }
}
