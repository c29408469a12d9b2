//! The keys of the derivatives that only the other party's book has, as an index for hints on why they do not pair.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::{Mismatch, NearMiss, near_miss::UnmatchedSides};
use crate::{
    derivative::Key,
    values::{Digest, Lei},
};

/// A search index of the other party's unpaired keys.
pub(super) struct UnpairedKeys {
    /// By the firm that was reported against, and the reporter.
    utis: BTreeMap<(Lei, Lei), UnmatchedSides>,
    /// The last reporter, by the digest of the UTI and the firm that was reported against.
    reporters: BTreeMap<Digest, Lei>,
    /// The digest of each one's UTI and reporter.
    sides: BTreeSet<Digest>,
}

impl UnpairedKeys {
    pub fn collect<E>(keys: impl Iterator<Item = Result<Key, E>>) -> Result<Self, E> {
        let mut utis: BTreeMap<(Lei, Lei), Vec<String>> = BTreeMap::new();
        let mut reporters = BTreeMap::new();
        let mut sides = BTreeSet::new();
        for key in keys {
            let Key { uti, counterparty_1: reporter, counterparty_2 } = key?;
            sides.insert(digest_of(uti.as_str(), reporter.as_str()));
            // Our counterparty 1 is an LEI, which they may have given as a client code.
            if let Ok(firm) = counterparty_2.as_str().parse::<Lei>() {
                reporters.insert(digest_of(uti.as_str(), firm.as_str()), reporter);
                utis.entry((firm, reporter)).or_default().push(uti.as_str().into());
            }
        }
        let index = |((firm, reporter), utis): ((Lei, Lei), _)| {
            ((firm, reporter), UnmatchedSides::new(reporter.as_str(), utis))
        };
        Ok(Self { utis: utis.into_par_iter().map(index).collect(), reporters, sides })
    }

    /// What they may have reported in the place of the other side of `ours`.
    pub fn near_miss(&self, ours: &Key) -> Option<NearMiss> {
        let uti = ours.uti.as_str();
        if let Some(reporter) = self.reporters.get(&digest_of(uti, ours.counterparty_1.as_str())) {
            return Some(NearMiss {
                uti: uti.into(),
                counterparty_1: reporter.to_string(),
                differs_by: Mismatch::Entity,
            });
        }
        let reporter = ours.counterparty_2.as_str().parse().ok()?;
        self.utis.get(&(ours.counterparty_1, reporter))?.nearest(uti)
    }

    pub fn has_side(&self, uti: &str, counterparty_1: &str) -> bool {
        self.sides.contains(&digest_of(uti, counterparty_1))
    }
}

fn digest_of(uti: &str, party: &str) -> Digest {
    Digest::of(&[uti.as_bytes(), &[0], party.as_bytes()].concat())
}
