//! What an update does to one derivative.

use std::{collections::BTreeSet, io};

use chrono::NaiveDate;

use super::{LeiUpdate, UpdateOrigin, UpdateStage};
use crate::{
    access::{
        Permits,
        lei_updates::{self, Succession, Unapproved},
    },
    derivative::{Counterparty, Derivative, Field, LeiReplacement, Parties, State, View, field::*},
    federation::MemberName,
    values::Lei,
};

/// These are replaced only where counterparty 1 or the entity responsible has confirmed it (Article 2(2)).
const OTHER_FIELDS: [Field; 8] = [
    SUBMITTING_ENTITY,
    RESPONSIBLE_ENTITY,
    BROKER,
    CLEARING_MEMBER,
    CENTRAL_COUNTERPARTY,
    PTRR_PROVIDER,
    OTHER_PAYMENT_PAYER,
    OTHER_PAYMENT_RECEIVER,
];

/// What a repository knows besides the derivative itself, when it works out an [`UpdateEffect`].
pub trait UpdateContext {
    /// This repository.
    fn name(&self) -> &MemberName;
    /// The repository at which the derivative was last paired, or this one if the other side is here.
    fn other_side_at(&self, derivative: &Derivative) -> io::Result<Option<String>>;
    fn may_act_for(&self, asker: Lei, counterparty: Lei) -> bool;
    /// `None` if that is not known.
    fn is_in_eea(&self, entity: Lei) -> io::Result<Option<bool>>;
}

/// The identifiers that an LEI update replaces in one derivative, and those that it leaves.
#[derive(Debug, Default)]
pub struct UpdateEffect {
    pub parties: Parties,
    pub replacements: Vec<LeiReplacement>,
    /// Those that a confirmation would add.
    pub unconfirmed: Vec<LeiReplacement>,
    /// Its counterparty 2 is left for the notice of the repository that holds the other side.
    pub waits: bool,
    /// A peer's notice names its counterparty 1, which stays as it is.
    pub is_of_own_client: bool,
}

impl LeiUpdate {
    /// `None` if the derivative does not name an old identifier, or is not one that the update is for.
    pub fn effect(
        &self,
        derivative: &Derivative,
        context: &(impl UpdateContext + ?Sized),
    ) -> io::Result<Option<UpdateEffect>> {
        let (key, terms) = (derivative.key(), &self.terms);
        let is_listed = terms.utis.as_ref().is_none_or(|utis| utis.contains(&key.uti));
        // One that began after the event counts too, and so does one that has ended since (Guidelines, paragraph 234).
        let was_outstanding = |state: &State| state.end_dates.is_outstanding(terms.date.max(derivative.since()));
        let state = is_listed.then(|| derivative.state(View::LATEST, NaiveDate::MAX)).flatten();
        let Some(state) = state.filter(was_outstanding) else { return Ok(None) };
        let replacements_of = |field: Field| {
            let named = field.texts(state.record.whole()).filter(|(_, text)| terms.old.contains(*text));
            let named: BTreeSet<_> = named.filter_map(|(slot, text)| Counterparty::at(slot, text)).collect();
            named.into_iter().map(move |old| LeiReplacement { field, old, new: terms.new })
        };
        let (first, mut second) = (replacements_of(COUNTERPARTY_1).next(), replacements_of(COUNTERPARTY_2).next());
        let mut effect = UpdateEffect { parties: Parties::of(&state.record), ..UpdateEffect::default() };
        match self.origin {
            UpdateOrigin::Notice { .. } => effect.is_of_own_client = first.is_some(),
            UpdateOrigin::Request { asker: Some(asker), is_local: true, .. } => {
                if !context.may_act_for(asker, key.counterparty_1) {
                    return Ok(None);
                }
                second = if speaks_for_other_side(&state, context)? { second } else { None };
            }
            UpdateOrigin::Request { .. } => effect.replacements.extend(first),
        }
        if second.is_some() {
            let sender = self.repository(context.name()).as_str();
            effect.waits = context.other_side_at(derivative)?.is_some_and(|holder| holder != sender);
            effect.replacements.extend(second.filter(|_| !effect.waits));
        }
        if matches!(self.origin, UpdateOrigin::Request { .. }) {
            let is_confirmed = self.confirmations.iter().any(|(by, utis)| {
                self.may_confirm(*by, &effect.parties) && utis.as_ref().is_none_or(|utis| utis.contains(&key.uti))
            });
            if is_confirmed { &mut effect.replacements } else { &mut effect.unconfirmed }
                .extend(OTHER_FIELDS.into_iter().flat_map(replacements_of));
        }
        Ok(Some(effect).filter(|effect| {
            effect.waits || effect.is_of_own_client || !effect.replacements.is_empty() || !effect.unconfirmed.is_empty()
        }))
    }

    /// Whether the party may learn that there is such an update.
    pub fn is_known_to(&self, party: Lei, permits: &Permits, today: NaiveDate) -> bool {
        match (self.stage, &self.origin) {
            (UpdateStage::AwaitingApproval, &UpdateOrigin::Request { asker, .. }) => {
                lei_updates::may_know_of(party, Unapproved { asker, old: &self.terms.old }, permits, today)
            }
            (UpdateStage::Approved { .. } | UpdateStage::Applied { .. }, _) => true,
            _ => false,
        }
    }

    /// Whether `by` may confirm the other fields of a derivative with these parties.
    pub fn may_confirm(&self, by: Lei, parties: &Parties) -> bool {
        // Another repository's approval says nothing of who may speak for our clients.
        let is_approved_here = matches!(self.origin, UpdateOrigin::Request { is_local: false, .. })
            && matches!(self.stage, UpdateStage::Approved { .. } | UpdateStage::Applied { .. });
        let succession = is_approved_here.then_some(Succession { old: &self.terms.old, new: self.terms.new });
        lei_updates::may_confirm(by, parties, succession)
    }
}

/// Counterparty 1 asks for a person, or for an entity outside the Union (Article 8(5) to (7) of the Implementing
/// Regulation). Where GLEIF's data does not tell, that is one which need not report.
fn speaks_for_other_side(state: &State, context: &(impl UpdateContext + ?Sized)) -> io::Result<bool> {
    let Counterparty::Legal(other) = state.key.counterparty_2 else { return Ok(true) };
    Ok(!context.is_in_eea(other)?.unwrap_or_else(|| REPORTING_OBLIGATION_2.is(&state.record, "true")))
}
