//! Who may see an LEI update, and who may confirm the fields that it leaves open (Article 2(2)).

use std::collections::BTreeSet;

use chrono::NaiveDate;

use super::{Permits, Role};
use crate::{derivative::Parties, values::Lei};

/// The part of an LEI update that an account is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Visibility {
    Nothing,
    /// Its terms and its stage, without what counts other parties' derivatives.
    Terms,
    Everything,
}

/// The circumstances of an LEI update that decide who sees it: the kind of node, and the entity that asked for it.
pub struct UpdateAt {
    pub is_at_observer: bool,
    pub asker: Option<Lei>,
}

/// An operator sees all, a firm its own requests, and an authority the notices that every member has.
pub fn shown_to(role: Role, party: Lei, update: UpdateAt) -> Visibility {
    match role {
        Role::Operator => Visibility::Everything,
        Role::Authority if update.is_at_observer => Visibility::Terms,
        _ if update.asker == Some(party) => Visibility::Terms,
        _ => Visibility::Nothing,
    }
}

/// A request for an LEI update that awaits the operator's approval: who asked, and the identifiers to replace.
pub struct Unapproved<'a> {
    /// `None` for a request that the operator made.
    pub asker: Option<Lei>,
    pub old: &'a BTreeSet<String>,
}

/// A restructuring may be inside information. Until the approval sends its notices, only the asker knows of it, and an
/// old entity that the asker acts for.
pub fn may_know_of(party: Lei, request: Unapproved<'_>, permits: &Permits, today: NaiveDate) -> bool {
    let is_asked_for = request.asker.is_none_or(|asker| permits.may_act_for(asker, party, today));
    request.asker == Some(party) || (is_asked_for && request.old.contains(party.as_str()))
}

/// An approved replacement of old identifiers by a new LEI, which lets the new entity act for the old ones.
/// Until an operator has approved it on the evidence it is only a claim, which anybody can make.
pub struct Succession<'a> {
    pub old: &'a BTreeSet<String>,
    pub new: Lei,
}

/// Counterparty 1 or the entity responsible may confirm for a derivative, and so may the successor of either.
pub fn may_confirm(by: Lei, parties: &Parties, succession: Option<Succession<'_>>) -> bool {
    let succeeds = |party: Lei| succession.as_ref().is_some_and(|it| it.new == by && it.old.contains(party.as_str()));
    [parties.counterparty_1, parties.responsible].into_iter().flatten().any(|party| party == by || succeeds(party))
}
