//! The dated permissions that a repository has on record.

use std::collections::{BTreeMap, BTreeSet};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::values::{Country, EntryNumber, Lei};

/// One permission that a repository has on record: to submit, to report for another, or to see another's data.
/// Its JSON is kept in the reporting log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Permit {
    /// The submitter may send reports.
    Onboarded { submitter: Lei },
    /// A counterparty, or an entity responsible for reporting, lets another submit for it.
    Mandate { from: Lei, to: Lei },
    /// The entity is responsible for a counterparty's reporting.
    Responsible { entity: Lei, counterparty: Lei },
    /// A counterparty lets a third party see its side of its derivatives.
    Grant { from: Lei, to: Lei },
    /// The authority sees the counterparties of one country, or all counterparties if no country is given.
    Authority { authority: Lei, country: Option<Country> },
}

/// The first and the last day on which a permit holds. Both are included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Validity {
    pub from: NaiveDate,
    pub until: Option<NaiveDate>,
}

/// The kind of a permit and whose data it is about, without its holder. Permits are indexed by this.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PermitScope {
    Onboarded,
    Mandate(Lei),
    Responsible(Lei),
    Grant(Lei),
    Authority(Option<Country>),
}

/// A permit as it was given once, with its days and any later withdrawal.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct PermitRecord {
    pub permit: Permit,
    pub term: Validity,
    pub withdrawn_from: Option<NaiveDate>,
    /// The entry of the reporting log that set `withdrawn_from`.
    #[serde(default)]
    pub withdrawn_in: EntryNumber,
}

/// The log entry and the date at which a set of files for clients was ordered.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct IssuedAt {
    pub entry: EntryNumber,
    pub on: NaiveDate,
}

/// All the permits that a repository has ever given, indexed for decisions on reporting and access.
#[derive(Debug, Clone, Default)]
pub struct Permits {
    given: BTreeMap<PermitScope, BTreeMap<Lei, Vec<PermitRecord>>>,
    /// All who have ever had a grant or an authority's mandate, and which.
    third_parties: BTreeMap<Lei, BTreeSet<PermitScope>>,
}

impl Permit {
    fn scope_and_holder(self) -> (PermitScope, Lei) {
        match self {
            Self::Onboarded { submitter } => (PermitScope::Onboarded, submitter),
            Self::Mandate { from, to } => (PermitScope::Mandate(from), to),
            Self::Responsible { entity, counterparty } => (PermitScope::Responsible(counterparty), entity),
            Self::Grant { from, to } => (PermitScope::Grant(from), to),
            Self::Authority { authority, country } => (PermitScope::Authority(country), authority),
        }
    }
}

impl PermitRecord {
    fn covers(&self, day: NaiveDate) -> bool {
        self.term.from <= day && self.term.until.is_none_or(|until| day <= until)
    }

    /// Whether a withdrawal keeps the permit from giving the data of `day`, when that is asked for on `today`.
    fn is_withdrawn(&self, day: NaiveDate, today: NaiveDate) -> bool {
        self.withdrawn_from.is_some_and(|from| from <= day.max(today))
    }
}

fn is_in_force(all: &[PermitRecord], day: NaiveDate, today: NaiveDate) -> bool {
    all.iter().any(|given| given.covers(day) && !given.is_withdrawn(day, today))
}

impl Permits {
    pub fn give(&mut self, permit: Permit, term: Validity) {
        if let (scope @ (PermitScope::Grant(_) | PermitScope::Authority(_)), holder) = permit.scope_and_holder() {
            self.third_parties.entry(holder).or_default().insert(scope);
        }
        self.given(permit).push(PermitRecord { permit, term, withdrawn_from: None, withdrawn_in: EntryNumber::MIN });
    }

    /// The permit no longer holds from this day on, however it was given. `entry` is the order's in the reporting log.
    pub fn withdraw(&mut self, permit: Permit, from: NaiveDate, entry: EntryNumber) {
        for given in self.given(permit) {
            if given.withdrawn_from.is_none_or(|earlier| from < earlier) {
                given.withdrawn_from = Some(from);
                given.withdrawn_in = entry;
            }
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &PermitRecord> {
        self.given.values().flat_map(BTreeMap::values).flatten()
    }

    fn given(&mut self, permit: Permit) -> &mut Vec<PermitRecord> {
        let (scope, holder) = permit.scope_and_holder();
        self.given.entry(scope).or_default().entry(holder).or_default()
    }

    pub fn holds(&self, permit: Permit, date: NaiveDate) -> bool {
        let (scope, holder) = permit.scope_and_holder();
        self.given
            .get(&scope)
            .and_then(|holders| holders.get(&holder))
            .is_some_and(|given| is_in_force(given, date, date))
    }

    /// Whether the party has ever had an authority's mandate, or a grant from this counterparty.
    pub(super) fn has_had_right_to(&self, party: Lei, counterparty: Option<Lei>) -> bool {
        let (Some(rights), Some(counterparty)) = (self.third_parties.get(&party), counterparty) else { return false };
        // Authorities' mandates sort last.
        matches!(rights.last(), Some(PermitScope::Authority(_))) || rights.contains(&PermitScope::Grant(counterparty))
    }

    /// Each time that the holder was given this permit.
    fn given_to(&self, holder: Lei, scope: PermitScope) -> &[PermitRecord] {
        self.given.get(&scope).and_then(|holders| holders.get(&holder)).map_or(&[], Vec::as_slice)
    }

    /// The grants and authorities' mandates that a party has ever had.
    fn rights_of(&self, party: Lei) -> impl Iterator<Item = PermitScope> {
        self.third_parties.get(&party).into_iter().flatten().copied()
    }

    /// The parties that have ever had a grant or an authority's mandate withdrawn.
    pub fn with_withdrawn_rights(&self) -> impl Iterator<Item = Lei> {
        let has_one = |party: &Lei| {
            let mut all = self.rights_of(*party).flat_map(|scope| self.given_to(*party, scope));
            all.any(|given| given.withdrawn_from.is_some())
        };
        self.third_parties.keys().copied().filter(has_one)
    }

    /// Whether the party has lost a right to others' data of `day`, which it still had when files were ordered.
    pub(super) fn has_lost_right(&self, party: Lei, day: NaiveDate, issued: IssuedAt, today: NaiveDate) -> bool {
        let still_has = |scope| is_in_force(self.given_to(party, scope), day, today);
        if still_has(PermitScope::Authority(None)) {
            return false;
        }
        let held_then = |given: &PermitRecord| {
            given.covers(day) && !(given.withdrawn_in < issued.entry && given.is_withdrawn(day, issued.on))
        };
        self.rights_of(party).any(|scope| !still_has(scope) && self.given_to(party, scope).iter().any(held_then))
    }

    /// Whether the party is or was a counterparty for which another may report.
    pub(super) fn is_reported_for(&self, party: Lei) -> bool {
        [PermitScope::Mandate(party), PermitScope::Responsible(party)]
            .iter()
            .any(|scope| self.given.contains_key(scope))
    }

    /// The authorities whose mandate today is for some countries only.
    pub fn authorities_by_country(&self, today: NaiveDate) -> BTreeSet<Lei> {
        let by_country = self.given.keys().filter(|scope| matches!(scope, PermitScope::Authority(Some(_))));
        let holders = by_country.flat_map(|&scope| self.holders(scope, today, today));
        holders
            .filter(|&holder| !is_in_force(self.given_to(holder, PermitScope::Authority(None)), today, today))
            .collect()
    }

    pub(super) fn holders(&self, scope: PermitScope, day: NaiveDate, today: NaiveDate) -> impl Iterator<Item = Lei> {
        let all = self.given.get(&scope).into_iter().flatten();
        all.filter(move |(_, given)| is_in_force(given, day, today)).map(|(&holder, _)| holder)
    }

    pub(super) fn subscribers(&self, day: NaiveDate, today: NaiveDate) -> impl Iterator<Item = Lei> {
        let scopes = self.given.keys().filter(|scope| !matches!(scope, PermitScope::Mandate(_)));
        scopes.flat_map(move |&scope| self.holders(scope, day, today))
    }

    /// Whether `submitter` is the counterparty, is on record as responsible for it, or has a mandate from either.
    pub fn may_act_for(&self, submitter: Lei, counterparty: Lei, date: NaiveDate) -> bool {
        let mut principals =
            std::iter::once(counterparty).chain(self.holders(PermitScope::Responsible(counterparty), date, date));
        principals.any(|from| from == submitter || self.holds(Permit::Mandate { from, to: submitter }, date))
    }
}
