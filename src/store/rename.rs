//! An LEI update in the register: a derivative moves to its new identity with its margin and its places in portfolios,
//! and leaves word at the old one. The log says just which ones changed and how, so a rebuild decides nothing anew.

use std::io;

use serde::{Deserialize, Serialize};

use super::{Register, database::Batch, encode};
use crate::{
    derivative::{
        Counterparty, Derivative, Id, Key, LeiReplacement, MarginedDerivative, Rename, Subject, field::COUNTERPARTY_1,
    },
    values::{EntryNumber, Lei, UpdateNumber, WorkingDay},
    verify::{RegisterChange, RegisterReader as _},
};

/// A slice of an update's work. This JSON is a stored format.
#[derive(Debug, Serialize, Deserialize)]
pub struct Renamed {
    pub update: UpdateNumber,
    pub day: WorkingDay,
    pub derivatives: Vec<RenamedDerivative>,
    pub portfolios: Vec<RenamedPortfolio>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RenamedDerivative {
    /// As it was.
    pub key: Key,
    #[serde(rename = "swaps")]
    pub replacements: Vec<LeiReplacement>,
}

/// Its margin, that is.
#[derive(Debug, Serialize, Deserialize)]
pub struct RenamedPortfolio {
    /// As they were.
    pub counterparty_1: Lei,
    pub counterparty_2: Counterparty,
    pub code: String,
    #[serde(rename = "swaps")]
    pub replacements: Vec<LeiReplacement>,
}

impl RenamedPortfolio {
    /// Before and after.
    pub fn ids(&self) -> [Id; 2] {
        let new = self
            .replacements
            .iter()
            .find(|replacement| replacement.field == COUNTERPARTY_1)
            .map_or(self.counterparty_1, |replacement| replacement.new);
        [self.counterparty_1, new].map(|counterparty_1| Id::portfolio(counterparty_1, &self.code))
    }
}

impl Register {
    pub fn find(&self, key: &Key) -> io::Result<Option<(Id, Derivative)>> {
        for id in [key.id(), key.legacy_id()] {
            if let Some(derivative) = self.derivative(&id)?.filter(|derivative| derivative.key == *key) {
                return Ok(Some((id, derivative)));
            }
        }
        Ok(None)
    }

    pub(super) fn rename(
        &self,
        batch: &mut Batch,
        entry: EntryNumber,
        Renamed { update, day, derivatives, portfolios }: &Renamed,
    ) -> io::Result<()> {
        let rename = |before, replacements: &[LeiReplacement]| Rename {
            entry,
            update: *update,
            day: *day,
            before,
            replacements: replacements.into(),
        };
        for RenamedDerivative { key, replacements } in derivatives {
            self.rename_derivative(batch, key, rename(Subject::of(key), replacements))?;
        }
        for portfolio in portfolios {
            let [old_id, id] = portfolio.ids();
            let (Some(mut margin), rename) =
                (self.margin(&old_id)?, rename(Subject::portfolio(old_id.clone()), &portfolio.replacements))
            else {
                continue;
            };
            if id != old_id {
                // A derivative that has ended keeps the old LEI, and its earlier days need the margin there.
                let mut left = margin.clone();
                left.has_moved = true;
                self.change(batch, RegisterChange::Margin(old_id.clone(), left))?;
            }
            self.leave_word(batch, old_id.with(&portfolio.counterparty_2), &rename)?;
            margin.rename(rename);
            self.change(batch, RegisterChange::Margin(id, margin))?;
        }
        Ok(())
    }

    fn rename_derivative(&self, batch: &mut Batch, old_key: &Key, rename: Rename) -> io::Result<()> {
        let (old_id, mut derivative) = self
            .find(old_key)?
            .ok_or_else(|| io::Error::other("an LEI update names a derivative that the register lacks"))?;
        let was_in =
            MarginedDerivative::in_portfolios(&derivative).into_iter().map(|(portfolio, _)| portfolio).collect();
        derivative.rename(rename.clone());
        let id = derivative.key.id_in_place_of(&old_id, old_key);
        if id != old_id {
            self.remove(batch, &old_id)?;
        }
        if derivative.key != *old_key {
            self.leave_word(batch, old_key.legacy_id(), &rename)?;
            batch.remove(&self.renamed, derivative.key.legacy_id().0);
        }
        let margin = self.margin(&old_id)?.map(|mut margin| {
            margin.rename(rename);
            RegisterChange::Margin(id.clone(), margin)
        });
        let regrouped = RegisterChange::of_portfolios(&old_id, was_in, &id, &derivative);
        regrouped
            .into_iter()
            .chain(margin)
            .chain([RegisterChange::Derivative(id, derivative)])
            .try_for_each(|change| self.change(batch, change))
    }

    fn leave_word(&self, batch: &mut Batch, at: Id, rename: &Rename) -> io::Result<()> {
        if rename.replacements.iter().any(LeiReplacement::is_of_counterparty) {
            batch.insert(&self.renamed, at.0, encode(rename)?);
        }
        Ok(())
    }
}
