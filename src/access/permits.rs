//! The dated permissions that a repository has on record.

use std::collections::{BTreeMap, BTreeSet};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::values::{Country, Lei};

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
    /// A counterparty lets a third party see its side of its derivatives.
    Grant { from: Lei, to: Lei },
    /// It sees the counterparties of one country, or with none of all.
    Authority { authority: Lei, country: Option<Country> },
}

/// Both days are included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term {
    pub from: NaiveDate,
    pub until: Option<NaiveDate>,
}

/// A permit without its holder.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum About {
    Onboarded,
    Mandate(Lei),
    Responsible(Lei),
    Grant(Lei),
    Authority(Option<Country>),
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Given {
    pub permit: Permit,
    pub term: Term,
    pub withdrawn_from: Option<NaiveDate>,
}

#[derive(Debug, Clone, Default)]
pub struct Permits {
    given: BTreeMap<About, BTreeMap<Lei, Vec<Given>>>,
    /// All who have ever had a grant or an authority's mandate.
    third_parties: BTreeSet<Lei>,
}

impl Permit {
    fn place(self) -> (About, Lei) {
        match self {
            Self::Onboarded { submitter } => (About::Onboarded, submitter),
            Self::Mandate { from, to } => (About::Mandate(from), to),
            Self::Responsible { entity, counterparty } => (About::Responsible(counterparty), entity),
            Self::Grant { from, to } => (About::Grant(from), to),
            Self::Authority { authority, country } => (About::Authority(country), authority),
        }
    }
}

fn is_in_force(all: &[Given], day: NaiveDate, today: NaiveDate) -> bool {
    all.iter().any(|Given { term, withdrawn_from, .. }| {
        term.from <= day
            && term.until.is_none_or(|until| day <= until)
            && withdrawn_from.is_none_or(|from| day.max(today) < from)
    })
}

impl Permits {
    pub fn give(&mut self, permit: Permit, term: Term) {
        if let (About::Grant(_) | About::Authority(_), holder) = permit.place() {
            self.third_parties.insert(holder);
        }
        self.given(permit).push(Given { permit, term, withdrawn_from: None });
    }

    /// The permit no longer holds from this day on, however it was given.
    pub fn withdraw(&mut self, permit: Permit, from: NaiveDate) {
        self.given(permit).iter_mut().for_each(|given| {
            given.withdrawn_from = Some(given.withdrawn_from.map_or(from, |earlier| earlier.min(from)))
        });
    }

    pub fn all(&self) -> impl Iterator<Item = &Given> {
        self.given.values().flat_map(BTreeMap::values).flatten()
    }

    fn given(&mut self, permit: Permit) -> &mut Vec<Given> {
        let (about, holder) = permit.place();
        self.given.entry(about).or_default().entry(holder).or_default()
    }

    pub fn holds(&self, permit: Permit, date: NaiveDate) -> bool {
        let (about, holder) = permit.place();
        self.given
            .get(&about)
            .and_then(|holders| holders.get(&holder))
            .is_some_and(|given| is_in_force(given, date, date))
    }

    pub(super) fn is_third_party(&self, party: Lei) -> bool {
        self.third_parties.contains(&party)
    }

    pub(super) fn holders(&self, about: About, day: NaiveDate, today: NaiveDate) -> impl Iterator<Item = Lei> {
        let all = self.given.get(&about).into_iter().flatten();
        all.filter(move |(_, given)| is_in_force(given, day, today)).map(|(&holder, _)| holder)
    }

    pub(super) fn subscribers(&self, day: NaiveDate, today: NaiveDate) -> impl Iterator<Item = Lei> {
        let abouts = self.given.keys().filter(|about| !matches!(about, About::Mandate(_)));
        abouts.flat_map(move |&about| self.holders(about, day, today))
    }

    /// Whether `submitter` is the counterparty, is on record as responsible for it, or has a mandate from either.
    pub fn may_act_for(&self, submitter: Lei, counterparty: Lei, date: NaiveDate) -> bool {
        let mut principals =
            std::iter::once(counterparty).chain(self.holders(About::Responsible(counterparty), date, date));
        principals.any(|from| from == submitter || self.holds(Permit::Mandate { from, to: submitter }, date))
    }
}
