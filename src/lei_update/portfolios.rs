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
///
/// It holds a limited number. If there are more, each pass over the derivatives finds the next ones by identity.
#[derive(Default)]
pub(super) struct PortfolioMoves {
    most_held: usize,
    /// The first identity of this pass, and the first that is left for the next.
    from: Option<Id>,
    until: Option<Id>,
    /// By their identities before the update.
    undecided: BTreeMap<Id, RenamedPortfolio>,
    /// The last member that was read of the first undecided portfolio.
    last_member: Option<Id>,
    /// Those that are left because the new LEI has a portfolio with their code.
    contested: u64,
}

impl PortfolioMoves {
    pub fn holding(most_held: usize) -> Self {
        Self { most_held, ..Self::default() }
    }

    /// Goes on to the portfolios for which the last pass had no room. Returns whether there are any.
    pub fn begin_next_pass(&mut self) -> bool {
        self.from = self.until.take();
        self.from.is_some()
    }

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
            let id = Id::portfolio(before.counterparty_1, &code);
            if self.from.as_ref().is_some_and(|from| id < *from)
                || self.until.as_ref().is_some_and(|until| id >= *until)
            {
                continue;
            }
            let portfolio = self.undecided.entry(id).or_insert(RenamedPortfolio {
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
            if self.undecided.len() > self.most_held {
                self.until = self.undecided.pop_last().map(|(id, _)| id);
            }
        }
    }

    pub fn are_decided(&self) -> bool {
        self.undecided.is_empty()
    }

    pub fn contested(&self) -> u64 {
        self.contested
    }

    /// Reads at most `budget` portfolios and members, and returns the portfolios that move. They must be moved before the
    /// next call.
    pub fn decide(
        &mut self,
        mut budget: usize,
        register: &dyn UpdateRegister,
        update: &LeiUpdate,
        day: WorkingDay,
    ) -> io::Result<Vec<RenamedPortfolio>> {
        let mut moving = Vec::new();
        // The new identities that are given out, and that the register does not show yet.
        let mut taken = BTreeSet::new();
        while budget > 0 {
            let Some((id, portfolio)) = self.undecided.pop_first() else { break };
            let after = self.last_member.take();
            let follows = if may_follow(&portfolio, register, update)? {
                search_members(&portfolio, register, day, after.as_ref(), &mut budget)?
            } else {
                Follows::No
            };
            budget = budget.saturating_sub(1);
            match follows {
                Follows::No => {}
                Follows::UnknownAfter(member) => {
                    self.last_member = Some(member);
                    self.undecided.insert(id, portfolio);
                }
                Follows::Yes => {
                    // The new entity's own margin for a portfolio of that code stands.
                    let [old_id, new_id] = portfolio.ids();
                    let is_free = new_id == old_id || margin_at(register, &new_id)?.is_none();
                    if is_free && taken.insert(new_id) {
                        moving.push(portfolio);
                    } else {
                        self.contested += 1;
                    }
                }
            }
        }
        Ok(moving)
    }
}

/// Whether a portfolio's margin follows its derivatives.
enum Follows {
    Yes,
    No,
    /// The members after this one are still to be read.
    UnknownAfter(Id),
}

fn margin_at(register: &dyn UpdateRegister, portfolio: &Id) -> io::Result<Option<Margin>> {
    Ok(register.margin(portfolio)?.filter(|margin| !margin.has_moved()))
}

/// Whether the portfolio has a margin that the update concerns, and has not changed yet.
fn may_follow(portfolio: &RenamedPortfolio, register: &dyn UpdateRegister, update: &LeiUpdate) -> io::Result<bool> {
    if portfolio.replacements.is_empty() {
        return Ok(false);
    }
    let [old_id, _] = portfolio.ids();
    let Some(margin) = margin_at(register, &old_id)? else { return Ok(false) };
    Ok(margin.renames().iter().all(|rename| rename.update != update.number))
}

/// A margin follows once nothing outstanding is left in its portfolio under an old identifier. Each member that is read
/// comes off `budget`.
fn search_members(
    portfolio: &RenamedPortfolio,
    register: &dyn UpdateRegister,
    day: WorkingDay,
    after: Option<&Id>,
    budget: &mut usize,
) -> io::Result<Follows> {
    let is_left_behind = |margined: &MarginedDerivative| {
        let is_old = |replacement: &LeiReplacement| {
            replacement.field == COUNTERPARTY_1
                || (replacement.is_of_counterparty() && replacement.old == margined.counterparty_2)
        };
        !margined.has_left
            && margined.end.is_none_or(|end| end > day.date())
            && portfolio.replacements.iter().any(is_old)
    };
    let [old_id, _] = portfolio.ids();
    for row in register.members(&old_id, after) {
        let (id, member) = row?;
        *budget = budget.saturating_sub(1);
        if is_left_behind(&member) {
            return Ok(Follows::No);
        }
        if *budget == 0 {
            return Ok(Follows::UnknownAfter(id));
        }
    }
    Ok(Follows::Yes)
}
