//! Which portfolios' margins follow the derivatives that an LEI update has changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use super::{AffectedDerivative, LeiUpdate, RenameStatus, RenamedPortfolio, UpdateRegister};
use crate::{
    derivative::{
        Id, LeiReplacement, Margin, MarginedDerivative, View,
        field::{COUNTERPARTY_1, PORTFOLIO_CODE},
    },
    values::WorkingDay,
};

/// The portfolios of the derivatives that one LEI update has changed, until each is moved or left.
#[derive(Default)]
pub(super) struct PortfolioMoves {
    /// By their identities before the update.
    undecided: BTreeMap<Id, RenamedPortfolio>,
    /// The new identities that have been given out.
    taken: BTreeSet<Id>,
    /// Those that are left because the new LEI has a portfolio with their code.
    contested: u64,
}

impl PortfolioMoves {
    /// Notes the portfolios of a derivative, if the update has changed it.
    pub fn add(&mut self, affected: &AffectedDerivative, update: &LeiUpdate, day: WorkingDay) {
        let AffectedDerivative { derivative, effect, status } = affected;
        let Some(before) = derivative.key_before(update.number).filter(|_| *status == RenameStatus::Changed) else {
            return;
        };
        let current_code = MarginedDerivative::of(derivative).and_then(|margined| Some(margined.portfolio?.0));
        // A portfolio that it has just left may still be in the day's closing state.
        let closing_state = derivative.state(View::closing(day, true), day.date());
        let former_code = closing_state.and_then(|state| PORTFOLIO_CODE.text(&state.record).map(String::from));
        for code in [current_code, former_code].into_iter().flatten() {
            let portfolio =
                self.undecided.entry(Id::portfolio(before.counterparty_1, &code)).or_insert(RenamedPortfolio {
                    counterparty_1: before.counterparty_1,
                    counterparty_2: before.counterparty_2.clone(),
                    code,
                    replacements: Vec::new(),
                });
            for replacement in &effect.replacements {
                if replacement.concerns_margins() && !portfolio.replacements.contains(replacement) {
                    portfolio.replacements.push(replacement.clone());
                }
            }
        }
    }

    pub fn are_decided(&self) -> bool {
        self.undecided.is_empty()
    }

    pub fn contested(&self) -> u64 {
        self.contested
    }

    /// Decides on so many portfolios, and returns those that move.
    pub fn decide(
        &mut self,
        count: usize,
        register: &dyn UpdateRegister,
        update: &LeiUpdate,
        day: WorkingDay,
    ) -> io::Result<Vec<RenamedPortfolio>> {
        let mut moving = Vec::new();
        for _ in 0..count {
            let Some((_, portfolio)) = self.undecided.pop_first() else { break };
            if portfolio.replacements.is_empty() || !follows(&portfolio, register, update, day)? {
                continue;
            }
            // The new entity's own margin for a portfolio of that code stands.
            let [old_id, new_id] = portfolio.ids();
            let is_free = new_id == old_id || margin_at(register, &new_id)?.is_none();
            if is_free && self.taken.insert(new_id) {
                moving.push(portfolio);
            } else {
                self.contested += 1;
            }
        }
        Ok(moving)
    }
}

fn margin_at(register: &dyn UpdateRegister, portfolio: &Id) -> io::Result<Option<Margin>> {
    Ok(register.margin(portfolio)?.filter(|margin| !margin.has_moved()))
}

/// A margin follows once nothing outstanding is left in its portfolio under an old identifier.
fn follows(
    portfolio: &RenamedPortfolio,
    register: &dyn UpdateRegister,
    update: &LeiUpdate,
    day: WorkingDay,
) -> io::Result<bool> {
    let [old_id, _] = portfolio.ids();
    let Some(margin) = margin_at(register, &old_id)? else { return Ok(false) };
    if margin.renames().iter().any(|rename| rename.update == update.number) {
        return Ok(false);
    }
    let is_left_behind = |margined: &MarginedDerivative| {
        let is_old = |replacement: &LeiReplacement| {
            replacement.field == COUNTERPARTY_1
                || (replacement.is_of_counterparty() && replacement.old == margined.counterparty_2)
        };
        !margined.has_left
            && margined.end.is_none_or(|end| end > day.date())
            && portfolio.replacements.iter().any(is_old)
    };
    Ok(!register.any_in_portfolio(&old_id, &is_left_behind)?)
}
