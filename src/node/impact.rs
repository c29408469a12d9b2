//! Finds the derivatives and portfolios that an LEI update touches.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    io,
};

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::snapshot::Snapshot;
use crate::{
    derivative::{
        Derivative, Id, LeiReplacement, Margin, MarginedDerivative, Parties, Rename, View,
        field::{COUNTERPARTY_1, PORTFOLIO_CODE},
    },
    federation::MemberName,
    lei_update::{LeiUpdate, UpdateContext, UpdateEffect, UpdateOrigin},
    store::RenamedPortfolio,
    values::{Lei, Refusal, UpdateNumber, Uti, WorkingDay, excerpt},
    verify::RegisterReader as _,
};

/// UTIs that an answer lists.
const MAX_LISTED: usize = 1_000;

/// One derivative that an update concerns.
pub(super) struct AffectedDerivative {
    pub derivative: Derivative,
    pub effect: UpdateEffect,
    pub standing: RenameStatus,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RenameStatus {
    ToChange,
    /// Its UTI is in use under the new LEI. Unless both derivatives are outstanding, nobody can mend that.
    Clashes {
        are_both_outstanding: bool,
    },
    /// The effect is what the update has done to it already.
    Changed,
}

/// A derivative that has a UTI under the new LEI, or is about to.
#[derive(Clone, Copy)]
struct Holder {
    is_outstanding: bool,
    parties: Parties,
}

impl Holder {
    fn of(derivative: &Derivative, today: NaiveDate) -> Self {
        let state = derivative.state(View::LATEST, NaiveDate::MAX);
        Self {
            is_outstanding: derivative.latest().is_some_and(|latest| latest.end_dates.is_outstanding(today)),
            parties: state.map(|state| Parties::of(&state.record)).unwrap_or_default(),
        }
    }
}

impl RenameStatus {
    pub fn clashes(self) -> bool {
        matches!(self, Self::Clashes { .. })
    }
}

/// What an update will touch, of the derivatives that the one who is told may see.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Prospect")]
pub struct UpdateImpact {
    /// The update's.
    pub number: UpdateNumber,
    pub to_change: u64,
    /// Those with a field that changes only if it is confirmed.
    pub to_confirm: u64,
    /// Those that wait for the notice of the repository that holds the other side.
    pub waiting: u64,
    /// Those whose counterparty 1 a peer's notice names.
    pub of_own_clients: u64,
    /// The first of them all.
    pub utis: BTreeSet<Uti>,
}

impl UpdateContext for Snapshot {
    fn name(&self) -> &MemberName {
        &self.name
    }

    fn other_side_at(&self, derivative: &Derivative) -> io::Result<Option<String>> {
        let last = self.last_run.as_ref().map_or(Ok(None), |run| self.register.result_for(run, derivative))?;
        if let Some(repository) = last.and_then(|outcome| outcome.result.repository) {
            return Ok(Some(repository));
        }
        let other_side = derivative.key.mirror().map_or(Ok(None), |mirror| self.register.find(&mirror))?;
        Ok(other_side.filter(|(_, other)| other.latest().is_some()).map(|_| self.name.to_string()))
    }

    fn may_act_for(&self, asker: Lei, counterparty: Lei) -> bool {
        self.control.permits.may_act_for(asker, counterparty, self.now.date_naive())
    }

    fn is_in_eea(&self, entity: Lei) -> io::Result<Option<bool>> {
        Ok(self.reference.entity(entity.as_str())?.and_then(|entity| entity.is_in_eea()))
    }
}

impl Snapshot {
    /// The register as it is now, whatever is done to it meanwhile.
    pub fn touched<'a>(&'a self, update: &'a LeiUpdate) -> impl Iterator<Item = io::Result<AffectedDerivative>> {
        self.touched_as_told(update, None)
    }

    /// With a party to tell, it is as if the register held only the derivatives that this party may see.
    fn touched_as_told<'a>(
        &'a self,
        update: &'a LeiUpdate,
        told: Option<Lei>,
    ) -> impl Iterator<Item = io::Result<AffectedDerivative>> {
        let access = self.access(self.now.date_naive());
        let is_seen = move |parties: &Parties| told.map_or(Ok(true), |told| access.may_see(told, parties));
        // Only what had ended before the last run can have been retired.
        let is_past = self.last_run.as_ref().is_some_and(|run| update.terms.date < run.day.date());
        let mut taken: (Option<Uti>, HashMap<Id, Holder>) = Default::default();
        let mut touched = move |(id, derivative): (Id, Derivative)| {
            if let Some(rename) = done_by(update, &derivative) {
                let parties = derivative.state(View::LATEST, update.terms.date).map(|state| Parties::of(&state.record));
                let effect = UpdateEffect {
                    parties: parties.unwrap_or_default(),
                    replacements: rename.replacements.clone(),
                    ..UpdateEffect::default()
                };
                return Ok(is_seen(&effect.parties)?.then_some(AffectedDerivative {
                    derivative,
                    effect,
                    standing: RenameStatus::Changed,
                }));
            }
            let Some(effect) = update.effect(&derivative, self)? else { return Ok(None) };
            if !is_seen(&effect.parties)? {
                return Ok(None);
            }
            let key = derivative.key.with_replacements(&effect.replacements);
            let new_id = key.id_in_place_of(&id, &derivative.key);
            if taken.0.as_ref() != Some(&key.uti) {
                taken = (Some(key.uti.clone()), HashMap::new());
            }
            if key == derivative.key {
                return Ok(Some(AffectedDerivative { derivative, effect, standing: RenameStatus::ToChange }));
            }
            let rival = match self.register.find(&key)? {
                None if new_id != id => self.register.derivative(&new_id)?,
                found => found.map(|(_, rival)| rival),
            };
            let (today, own) = (self.now.date_naive(), Holder::of(&derivative, self.now.date_naive()));
            let rival = match rival.map(|rival| Holder::of(&rival, today)) {
                Some(rival) if is_seen(&rival.parties)? => Some(rival),
                _ => None,
            };
            let standing = match rival.or(taken.1.get(&new_id).copied()) {
                Some(rival) => {
                    RenameStatus::Clashes { are_both_outstanding: rival.is_outstanding && own.is_outstanding }
                }
                None => {
                    taken.1.insert(new_id, own);
                    RenameStatus::ToChange
                }
            };
            Ok(Some(AffectedDerivative { derivative, effect, standing }))
        };
        let rows = self.register.naming(update.terms.old.iter().map(String::as_str), is_past);
        rows.filter_map(move |row| self.go_on().and(row).and_then(&mut touched).transpose())
    }

    /// What the update would touch, or why it cannot be made. A client is told nothing of derivatives that it may not
    /// see, not even that they are unknown or clash: the operator is, when it comes to approve.
    pub fn impact(&self, update: &LeiUpdate, told: Option<Lei>) -> io::Result<Result<UpdateImpact, Refusal>> {
        let mut impact = UpdateImpact { number: update.number, ..UpdateImpact::default() };
        let (mut unknown, mut unused) = (update.terms.utis.clone().unwrap_or_default(), update.terms.old.clone());
        let mut clashes = BTreeSet::new();
        for touched in self.touched_as_told(update, told) {
            let AffectedDerivative { derivative, effect, standing } = touched?;
            unknown.remove(&derivative.key.uti);
            effect
                .replacements
                .iter()
                .chain(&effect.unconfirmed)
                .for_each(|replacement| _ = unused.remove(replacement.old.as_str()));
            clashes.extend(
                (standing == (RenameStatus::Clashes { are_both_outstanding: true }) && clashes.len() < MAX_LISTED)
                    .then(|| derivative.key.uti.clone()),
            );
            impact.to_change += u64::from(!effect.replacements.is_empty());
            impact.to_confirm += u64::from(!effect.unconfirmed.is_empty());
            impact.waiting += u64::from(effect.waits);
            impact.of_own_clients += u64::from(effect.is_of_own_client);
            impact.utis.extend((impact.utis.len() < MAX_LISTED).then_some(derivative.key.uti));
        }
        let UpdateOrigin::Request { is_local, .. } = update.origin else { return Ok(Ok(impact)) };
        let sees_all =
            told.is_none_or(|told| is_local || update.terms.old_leis().all(|old| self.may_act_for(told, old)));
        let mistyped =
            unused.iter().find(|old| sees_all && !old.parse().is_ok_and(|lei: Lei| lei.has_right_check_digits()));
        let refusal = if is_local && impact.utis.is_empty() {
            "the asker is neither the old entity nor the new, does not report for either, and has no derivative with it \
             as a person or an entity outside the EEA"
                .into()
        } else if let Some(old) = mistyped {
            format!(
                "old: {:?} is neither an LEI with the right check digits nor a client code of an outstanding derivative",
                excerpt(old)
            )
        } else if sees_all && !unknown.is_empty() {
            format!(
                "no derivative that is outstanding on {} has an old identifier and the UTI {}",
                update.terms.date,
                some_of(&unknown)
            )
        } else if !clashes.is_empty() {
            format!(
                "{} would have two derivatives with the UTI {}: terminate one first, or list the others in utis",
                update.terms.new,
                some_of(&clashes)
            )
        } else {
            return Ok(Ok(impact));
        };
        Ok(Err(Refusal(refusal)))
    }

    /// The portfolios whose margins follow the derivatives that the update has changed: those in which nothing
    /// outstanding is left under an old identifier. The number is of those whose code the new LEI has already.
    pub fn portfolios_to_rename(
        &self,
        update: &LeiUpdate,
        day: WorkingDay,
    ) -> io::Result<(Vec<RenamedPortfolio>, u64)> {
        let mut portfolios: BTreeMap<Id, RenamedPortfolio> = BTreeMap::new();
        for touched in self.touched(update) {
            let AffectedDerivative { derivative, effect, standing } = touched?;
            let Some(before) = derivative.key_before(update.number).filter(|_| standing == RenameStatus::Changed)
            else {
                continue;
            };
            // One that it has just left may still be in the day's closing state.
            let former = derivative.state(View::closing(day, true), day.date());
            let former = former.and_then(|state| PORTFOLIO_CODE.text(&state.record).map(String::from));
            for code in MarginedDerivative::of(&derivative)
                .and_then(|covered| Some(covered.portfolio?.0))
                .into_iter()
                .chain(former)
            {
                let (counterparty_1, counterparty_2) = (before.counterparty_1, before.counterparty_2.clone());
                let portfolio = portfolios.entry(Id::portfolio(counterparty_1, &code)).or_insert(RenamedPortfolio {
                    counterparty_1,
                    counterparty_2,
                    code,
                    replacements: Vec::new(),
                });
                let more = effect.replacements.iter().filter(|replacement| {
                    replacement.concerns_margins() && !portfolio.replacements.contains(replacement)
                });
                portfolio.replacements.extend(more.cloned().collect::<Vec<_>>());
            }
        }
        let (mut following, mut taken, mut contested) = (Vec::new(), HashSet::new(), 0);
        for portfolio in portfolios.into_values().filter(|portfolio| !portfolio.replacements.is_empty()) {
            let [old_id, id] = portfolio.ids();
            if !self.follows(&portfolio, update, day)? {
                continue;
            }
            // The new entity's own margin for a portfolio of that code stands.
            if (id == old_id || self.margin_at(&id)?.is_none()) && taken.insert(id) {
                following.push(portfolio);
            } else {
                contested += 1;
            }
        }
        Ok((following, contested))
    }

    fn margin_at(&self, portfolio: &Id) -> io::Result<Option<Margin>> {
        Ok(self.register.margin(portfolio)?.filter(|margin| !margin.has_moved))
    }

    fn follows(&self, portfolio: &RenamedPortfolio, update: &LeiUpdate, day: WorkingDay) -> io::Result<bool> {
        let [old_id, _] = portfolio.ids();
        let is_due = self
            .margin_at(&old_id)?
            .is_some_and(|margin| margin.renames().iter().all(|rename| rename.update != update.number));
        if !is_due {
            return Ok(false);
        }
        let is_old = |covered: &MarginedDerivative, replacement: &LeiReplacement| {
            replacement.field == COUNTERPARTY_1
                || (replacement.is_of_counterparty() && replacement.old == covered.counterparty_2)
        };
        for member in self.register.members(&old_id) {
            let (_, covered) = member?;
            if !covered.has_left
                && covered.end.is_none_or(|end| end > day.date())
                && portfolio.replacements.iter().any(|replacement| is_old(&covered, replacement))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn done_by<'a>(update: &LeiUpdate, derivative: &'a Derivative) -> Option<&'a Rename> {
    derivative.renames().iter().find(|rename| rename.update == update.number)
}

fn some_of(utis: &BTreeSet<Uti>) -> String {
    let first: Vec<_> = utis.iter().take(5).map(Uti::as_str).collect();
    format!("{}{}", first.join(", "), if utis.len() > first.len() { " and more" } else { "" })
}
