//! The dated permissions that a repository has on record.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::values::Lei;

/// Its JSON is kept in the reporting log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Permit {
    /// It may send reports.
    Onboarded { submitter: Lei },
    /// A counterparty, or an entity responsible for reporting, lets another submit for it.
    Mandate { from: Lei, to: Lei },
    /// The entity is responsible for a counterparty's reporting.
    Responsible { entity: Lei, counterparty: Lei },
}

/// Both days are included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term {
    pub from: NaiveDate,
    pub until: Option<NaiveDate>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Onboarded,
    Mandate,
    Responsible,
}

/// By kind and by the entity that a permit is about, and then by its holder.
#[derive(Debug, Clone, Default)]
pub struct Permits(BTreeMap<(Kind, Lei), BTreeMap<Lei, Vec<Term>>>);

impl Permit {
    fn place(self) -> ((Kind, Lei), Lei) {
        match self {
            Self::Onboarded { submitter } => ((Kind::Onboarded, submitter), submitter),
            Self::Mandate { from, to } => ((Kind::Mandate, from), to),
            Self::Responsible { entity, counterparty } => ((Kind::Responsible, counterparty), entity),
        }
    }
}

impl Term {
    pub fn covers(self, date: NaiveDate) -> bool {
        self.from <= date && self.until.is_none_or(|until| date <= until)
    }
}

impl Permits {
    pub fn give(&mut self, permit: Permit, term: Term) {
        self.terms(permit).push(term);
    }

    /// The permit no longer holds from this day on, however it was given.
    pub fn withdraw(&mut self, permit: Permit, from: NaiveDate) {
        let last_day = from.pred_opt().unwrap_or(from);
        for term in self.terms(permit) {
            term.until = Some(term.until.map_or(last_day, |until| until.min(last_day)));
        }
    }

    fn terms(&mut self, permit: Permit) -> &mut Vec<Term> {
        let (about, holder) = permit.place();
        self.0.entry(about).or_default().entry(holder).or_default()
    }

    pub fn holds(&self, permit: Permit, date: NaiveDate) -> bool {
        let (about, holder) = permit.place();
        self.0
            .get(&about)
            .and_then(|holders| holders.get(&holder))
            .is_some_and(|terms| terms.iter().any(|term| term.covers(date)))
    }

    fn holders(&self, about: (Kind, Lei), date: NaiveDate) -> impl Iterator<Item = Lei> {
        let all = self.0.get(&about).into_iter().flatten();
        all.filter(move |(_, terms)| terms.iter().any(|term| term.covers(date))).map(|(&holder, _)| holder)
    }

    /// Whether `submitter` is the counterparty, is on record as responsible for it, or has a mandate from either.
    pub fn may_act_for(&self, submitter: Lei, counterparty: Lei, date: NaiveDate) -> bool {
        let mut principals = std::iter::once(counterparty).chain(self.holders((Kind::Responsible, counterparty), date));
        principals.any(|from| from == submitter || self.holds(Permit::Mandate { from, to: submitter }, date))
    }
}
