//! Finds the derivatives that an LEI update concerns, and sums them up for whoever asks or approves.

use std::{
    collections::{BTreeSet, HashMap},
    io,
};

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{LeiUpdate, UpdateContext, UpdateEffect, UpdateOrigin};
use crate::{
    derivative::{Derivative, Id, Key, Margin, MarginedDerivative, Parties, View},
    error::{NodeError, NodeResult},
    values::{Lei, UpdateNumber, Uti, excerpt},
};

/// UTIs that an answer lists.
const MAX_LISTED: usize = 1_000;

/// Derivatives in the order of their identities, and so by UTI.
pub type Derivatives<'a> = Box<dyn Iterator<Item = io::Result<(Id, Derivative)>> + 'a>;

/// The derivatives that are, or were, in a portfolio, in the order of their identities.
pub type Members<'a> = Box<dyn Iterator<Item = io::Result<(Id, MarginedDerivative)>> + 'a>;

/// A repository's derivatives and margins, as an LEI update reads them.
pub trait UpdateRegister: UpdateContext {
    fn today(&self) -> NaiveDate;
    /// At least the derivatives after `after` that name, or have named, an old identifier of the update.
    fn naming<'a>(&'a self, update: &'a LeiUpdate, after: Option<&Id>) -> Derivatives<'a>;
    fn derivative(&self, id: &Id) -> io::Result<Option<Derivative>>;
    fn find(&self, key: &Key) -> io::Result<Option<Derivative>>;
    fn margin(&self, portfolio: &Id) -> io::Result<Option<Margin>>;
    fn members<'a>(&'a self, portfolio: &'a Id, after: Option<&'a Id>) -> Members<'a>;
    fn may_see(&self, party: Lei, parties: &Parties) -> io::Result<bool>;
    fn may_know_of(&self, party: Lei, update: &LeiUpdate) -> bool;
}

/// One derivative that an LEI update concerns, with what the update does to it.
pub struct AffectedDerivative {
    pub derivative: Derivative,
    pub effect: UpdateEffect,
    pub status: RenameStatus,
}

/// Whether an LEI update can change a derivative, or has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RenameStatus {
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
struct UtiHolder {
    is_outstanding: bool,
    parties: Parties,
}

impl UtiHolder {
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
    /// The update's number.
    pub number: UpdateNumber,
    pub to_change: u64,
    /// Those with a field that changes only if it is confirmed.
    pub to_confirm: u64,
    /// Those that wait for the notice of the repository that holds the other side.
    pub waiting: u64,
    /// Those whose counterparty 1 a peer's notice names.
    pub of_own_clients: u64,
    /// The first 1,000 UTIs of them all.
    pub utis: BTreeSet<Uti>,
}

/// Works out what an LEI update would do to each derivative that it is given, in the order of their UTIs.
struct Scan<'a> {
    register: &'a dyn UpdateRegister,
    update: &'a LeiUpdate,
    /// With a party to tell, it is as if the register held only the derivatives that this party may see.
    told: Option<Lei>,
    current_uti: Option<Uti>,
    /// The new identities that earlier derivatives with the current UTI are about to take.
    claimed: HashMap<Id, UtiHolder>,
}

impl Scan<'_> {
    fn is_seen(&self, parties: &Parties) -> io::Result<bool> {
        self.told.map_or(Ok(true), |told| self.register.may_see(told, parties))
    }

    fn judge(&mut self, id: Id, derivative: Derivative) -> io::Result<Option<AffectedDerivative>> {
        let done = derivative.renames().iter().find(|rename| rename.update == self.update.number);
        let is_done = done.is_some();
        let effect = match done {
            Some(rename) => {
                let state = derivative.state(View::LATEST, self.update.terms.date);
                let parties = state.map(|state| Parties::of(&state.record)).unwrap_or_default();
                UpdateEffect { parties, replacements: rename.replacements.clone(), ..UpdateEffect::default() }
            }
            None => match self.update.effect(&derivative, self.register)? {
                Some(effect) => effect,
                None => return Ok(None),
            },
        };
        if !self.is_seen(&effect.parties)? {
            return Ok(None);
        }
        let status = if is_done { RenameStatus::Changed } else { self.claim(&id, &derivative, &effect)? };
        Ok(Some(AffectedDerivative { derivative, effect, status }))
    }

    /// Gives the derivative its new identity, unless another has it.
    fn claim(&mut self, id: &Id, derivative: &Derivative, effect: &UpdateEffect) -> io::Result<RenameStatus> {
        let new_key = derivative.key().with_replacements(&effect.replacements);
        if new_key == *derivative.key() {
            return Ok(RenameStatus::ToChange);
        }
        if self.current_uti.as_ref() != Some(&new_key.uti) {
            self.current_uti = Some(new_key.uti.clone());
            self.claimed.clear();
        }
        let today = self.register.today();
        let new_id = new_key.id_in_place_of(id, derivative.key());
        let stored = match self.register.find(&new_key)? {
            None if new_id != *id => self.register.derivative(&new_id)?,
            found => found,
        };
        let rival = match stored.map(|stored| UtiHolder::of(&stored, today)) {
            Some(rival) if self.is_seen(&rival.parties)? => Some(rival),
            _ => self.claimed.get(&new_id).copied(),
        };
        let own = UtiHolder::of(derivative, today);
        Ok(match rival {
            Some(rival) => RenameStatus::Clashes { are_both_outstanding: rival.is_outstanding && own.is_outstanding },
            None => {
                self.claimed.insert(new_id, own);
                RenameStatus::ToChange
            }
        })
    }
}

/// Every derivative that the update concerns, by UTI.
pub fn affected<'a>(
    register: &'a dyn UpdateRegister,
    update: &'a LeiUpdate,
) -> impl Iterator<Item = io::Result<AffectedDerivative>> + 'a {
    affected_among(register.naming(update, None), register, update, None)
}

pub(super) fn affected_among<'a>(
    rows: impl Iterator<Item = io::Result<(Id, Derivative)>> + 'a,
    register: &'a dyn UpdateRegister,
    update: &'a LeiUpdate,
    told: Option<Lei>,
) -> impl Iterator<Item = io::Result<AffectedDerivative>> + 'a {
    let mut scan = Scan { register, update, told, current_uti: None, claimed: HashMap::new() };
    rows.filter_map(move |row| row.and_then(|(id, derivative)| scan.judge(id, derivative)).transpose())
}

/// What the update would touch, or why it cannot be made. A client is told nothing of derivatives that it may not see,
/// not even that they are unknown or clash: the operator is, when it comes to approve.
pub(super) fn impact(register: &dyn UpdateRegister, update: &LeiUpdate, told: Option<Lei>) -> NodeResult<UpdateImpact> {
    let mut impact = UpdateImpact { number: update.number, ..UpdateImpact::default() };
    let mut unknown_utis = update.terms.utis.clone().unwrap_or_default();
    let mut unused_identifiers = update.terms.old.clone();
    let mut clashes = BTreeSet::new();
    for found in affected_among(register.naming(update, None), register, update, told) {
        let AffectedDerivative { derivative, effect, status } = found?;
        let uti = derivative.key().uti.clone();
        unknown_utis.remove(&uti);
        for replacement in effect.replacements.iter().chain(&effect.unconfirmed) {
            unused_identifiers.remove(replacement.old.as_str());
        }
        if status == (RenameStatus::Clashes { are_both_outstanding: true }) && clashes.len() < MAX_LISTED {
            clashes.insert(uti.clone());
        }
        impact.to_change += u64::from(!effect.replacements.is_empty());
        impact.to_confirm += u64::from(!effect.unconfirmed.is_empty());
        impact.waiting += u64::from(effect.waits);
        impact.of_own_clients += u64::from(effect.is_of_own_client);
        if impact.utis.len() < MAX_LISTED {
            impact.utis.insert(uti);
        }
    }
    let UpdateOrigin::Request { is_local, .. } = update.origin else { return Ok(impact) };
    let sees_all =
        told.is_none_or(|told| is_local || update.terms.old_leis().all(|old| register.may_act_for(told, old)));
    let is_lei = |old: &str| old.parse().is_ok_and(|lei: Lei| lei.has_right_check_digits());
    let mistyped = unused_identifiers.iter().find(|old| sees_all && !is_lei(old));
    let refusal = if is_local && impact.utis.is_empty() {
        "the asker is neither the old entity nor the new, does not report for either, and has no derivative with it \
         as a person or an entity outside the EEA"
            .into()
    } else if let Some(old) = mistyped {
        format!(
            "old: {:?} is neither an LEI with the right check digits nor a client code of an outstanding derivative",
            excerpt(old)
        )
    } else if sees_all && !unknown_utis.is_empty() {
        format!(
            "no derivative that is outstanding on {} has an old identifier and the UTI {}",
            update.terms.date,
            some_of(&unknown_utis)
        )
    } else if !clashes.is_empty() {
        format!(
            "{} would have two derivatives with the UTI {}: terminate one first, or list the others in utis",
            update.terms.new,
            some_of(&clashes)
        )
    } else {
        return Ok(impact);
    };
    Err(NodeError::refused(refusal))
}

fn some_of(utis: &BTreeSet<Uti>) -> String {
    let first: Vec<_> = utis.iter().take(5).map(Uti::as_str).collect();
    format!("{}{}", first.join(", "), if utis.len() > first.len() { " and more" } else { "" })
}
