//! The derivatives and margins that reports are verified against, held with their changes until a register takes
//! them over.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io,
};

use indexmap::IndexMap;

use super::cover::{Cover, MAX_COVERED};
use crate::{
    derivative::{Action, Covered, Derivative, Id, Key, Margin, Parties, Rename, Report, View},
    iso20022::Record,
    values::{Digest, WorkingDay, time::Timestamp},
};

/// Derivatives of one UTI that are searched for a changed counterparty 1. Old UTIs such as "1" are shared by many.
const MAX_NAMESAKES: usize = 16;

/// What was accepted before the ledger was opened. The defaults are for no register at all.
pub trait Register {
    fn derivative(&self, _id: &Id) -> io::Result<Option<Derivative>> {
        Ok(None)
    }

    fn margin(&self, _id: &Id) -> io::Result<Option<Margin>> {
        Ok(None)
    }

    /// `subject` is [`Id::of`] the report.
    fn has_accepted(&self, _subject: &Id, _report: Digest) -> io::Result<bool> {
        Ok(false)
    }

    /// The LEI update that took a derivative or portfolio away from this identity, which is [`Id::with`] counterparty 2.
    fn renamed(&self, _id: &Id) -> io::Result<Option<Rename>> {
        Ok(None)
    }

    /// The first derivatives whose identity begins with `prefix`.
    fn starting_with(&self, _prefix: &Id, _limit: usize) -> io::Result<Vec<Derivative>> {
        Ok(Vec::new())
    }

    /// The derivatives that are or were in a portfolio, and are not errored.
    fn members(&self, _portfolio: &Id) -> impl Iterator<Item = io::Result<(Id, Covered)>> {
        std::iter::empty()
    }
}

impl Register for () {}

/// What a register must store.
pub enum Change {
    Derivative(Id, Derivative),
    Margin(Id, Margin),
    /// A derivative is in a portfolio as described, or is in it no longer.
    Member {
        portfolio: Id,
        derivative: Id,
        covered: Option<Covered>,
    },
}

impl Change {
    /// Takes a derivative, by the identity that it had, out of the portfolios that it was in, and puts it into its own.
    pub fn of_portfolios(old_id: &Id, was_in: Vec<Id>, id: &Id, derivative: &Derivative) -> Vec<Self> {
        let now_in = Covered::in_portfolios(derivative);
        let left =
            was_in.into_iter().filter(|portfolio| old_id != id || now_in.iter().all(|(other, _)| other != portfolio));
        let left: Vec<_> =
            left.map(|portfolio| Self::Member { portfolio, derivative: old_id.clone(), covered: None }).collect();
        let joined = now_in.into_iter().map(|(portfolio, covered)| Self::Member {
            portfolio,
            derivative: id.clone(),
            covered: Some(covered),
        });
        left.into_iter().chain(joined).collect()
    }
}

#[derive(Default)]
pub struct Ledger {
    derivatives: IndexMap<Id, Held>,
    margins: HashMap<Id, HeldMargin>,
    /// The two indexes are brought up to date only when they are asked: most files need neither.
    in_order: BTreeMap<Id, usize>,
    /// It may list a derivative that has since left.
    members: HashMap<Id, BTreeSet<usize>>,
    regrouped: Vec<usize>,
    covers: HashMap<Id, Option<Cover>>,
    trial: Option<Trial>,
}

/// What there was before the changes that may have to be taken back.
#[derive(Default)]
struct Trial {
    known: usize,
    derivatives: Vec<(usize, Held)>,
    margins: HashMap<Id, Option<HeldMargin>>,
}

#[derive(Clone)]
struct Held {
    derivative: Derivative,
    /// The reports that this ledger accepted for it, and that the derivative cannot vouch for.
    accepted: BTreeSet<Digest>,
    is_changed: bool,
    is_on_trial: bool,
    /// Once its details change: the portfolios that the register has it in.
    was_in: Option<Vec<Id>>,
}

#[derive(Clone, Default)]
struct HeldMargin {
    margin: Margin,
    accepted: BTreeSet<Digest>,
    is_changed: bool,
}

/// A derivative's identity, and its place in the ledger if it is known.
pub(super) struct Found {
    pub id: Id,
    place: Option<usize>,
}

impl Ledger {
    pub(super) fn try_out(&mut self) {
        self.trial = Some(Trial { known: self.derivatives.len(), ..Trial::default() });
    }

    pub(super) fn let_stand(&mut self) {
        for (place, _) in self.trial.take().unwrap_or_default().derivatives {
            self.derivatives[place].is_on_trial = false;
        }
    }

    pub(super) fn take_back(&mut self) {
        let Some(Trial { known, derivatives, margins }) = self.trial.take() else { return };
        for (id, _) in self.derivatives.drain(known..) {
            self.in_order.remove(&id);
        }
        self.regrouped.retain(|&place| place < known);
        self.members.values_mut().for_each(|places| drop(places.split_off(&known)));
        self.covers.clear();
        for (place, held) in derivatives {
            self.derivatives[place] = held;
            self.regrouped.push(place);
        }
        for (id, held) in margins {
            self.margins.remove(&id);
            self.margins.extend(held.map(|held| (id, held)));
        }
    }

    /// The derivative that a report is about. Only a full report says when it was concluded, so both kinds of
    /// identity are tried.
    pub(super) fn identify(
        &mut self,
        register: &impl Register,
        key: &Key,
        report: Option<&Report>,
    ) -> io::Result<Found> {
        let usual = self.load(register, key.id())?;
        if self.derivative(&usual).is_some_and(|known| known.key == *key) {
            return Ok(usual);
        }
        let legacy = self.load(register, key.legacy_id())?;
        let is_legacy =
            report.is_some_and(|report| (usual.place.is_none() || report.action.opens()) && report.is_legacy());
        Ok(if legacy.place.is_some() || is_legacy { legacy } else { usual })
    }

    pub(super) fn load(&mut self, register: &impl Register, id: Id) -> io::Result<Found> {
        let mut place = self.derivatives.get_index_of(&id);
        if place.is_none()
            && let Some(derivative) = register.derivative(&id)?
        {
            let held =
                Held { derivative, accepted: BTreeSet::new(), is_changed: false, is_on_trial: false, was_in: None };
            place = Some(self.derivatives.insert_full(id.clone(), held).0);
        }
        Ok(Found { id, place })
    }

    pub(super) fn derivative(&self, found: &Found) -> Option<&Derivative> {
        Some(&self.derivatives[found.place?].derivative)
    }

    /// Whether a report with the same values was accepted.
    pub(super) fn is_repeat(&self, register: &impl Register, found: &Found, report: &Report) -> io::Result<bool> {
        let Some(held) = found.place.map(|place| &self.derivatives[place]) else { return Ok(false) };
        if let Some(is_repeat) = held.derivative.has_accepted(&report.record) {
            return Ok(is_repeat);
        }
        let digest = report.record.digest();
        Ok(held.accepted.contains(&digest) || register.has_accepted(&report.key.id(), digest)?)
    }

    /// A derivative that differs from the report's in counterparty 1 alone. Only one from the same submitter counts,
    /// since naming any other would tell a firm of somebody else's trade.
    pub(super) fn namesake(&mut self, register: &impl Register, key: &Key, report: &Record) -> io::Result<Option<Key>> {
        let unindexed = self.derivatives.keys().enumerate().skip(self.in_order.len());
        self.in_order.extend(unindexed.map(|(place, id)| (id.clone(), place)));
        let prefix = Id::prefix(&key.uti);
        let stored = register.starting_with(&prefix, MAX_NAMESAKES)?;
        let held = self.in_order.range(&prefix..).take_while(|(id, _)| id.0.starts_with(&prefix.0));
        let mut namesakes =
            held.take(MAX_NAMESAKES).map(|(_, &place)| &self.derivatives[place].derivative).chain(&stored);
        let has_same_submitter = |known: &Derivative| {
            let state = known.state(View::LATEST, chrono::NaiveDate::MAX);
            state.is_some_and(|state| Parties::of(&state.record).submitter == Parties::of(report).submitter)
        };
        let found = namesakes.find(|known| {
            known.key.counterparty_1 != key.counterparty_1
                && known.key.counterparty_2 == key.counterparty_2
                && has_same_submitter(known)
        });
        Ok(found.map(|known| known.key.clone()))
    }

    pub(super) fn keep(
        &mut self,
        register: &impl Register,
        found: Found,
        report: Report,
        received_at: Timestamp,
    ) -> io::Result<()> {
        // With its rule switched off, a changed counterparty 2 makes another derivative.
        let is_other = self.derivative(&found).is_some_and(|known| known.key != report.key);
        let Found { id, place } = if is_other { Found { id: report.key.legacy_id(), place: None } } else { found };
        let place = place.unwrap_or_else(|| {
            let derivative = Derivative::new(report.key.clone());
            let held = Held {
                derivative,
                accepted: BTreeSet::new(),
                is_changed: true,
                is_on_trial: false,
                was_in: Some(Vec::new()),
            };
            self.derivatives.insert_full(id, held).0
        });
        let (held, action) = (&mut self.derivatives[place], report.action);
        if let Some(trial) = self.trial.as_mut().filter(|trial| place < trial.known && !held.is_on_trial) {
            trial.derivatives.push((place, held.clone()));
            held.is_on_trial = true;
        }
        let portfolio = (action == Action::Error).then(|| Covered::in_portfolios(&held.derivative).pop()).flatten();
        let portfolio = portfolio.filter(|(_, covered)| !covered.has_left).map(|(id, _)| id);
        if action != Action::Valuation {
            held.was_in.get_or_insert_with(|| {
                Covered::in_portfolios(&held.derivative).into_iter().map(|(id, _)| id).collect()
            });
            self.regrouped.push(place);
            self.covers.clear();
        }
        held.is_changed = true;
        held.accepted.extend(held.derivative.renames().first().map(|_| report.record.digest()));
        held.derivative.accept(report, received_at);
        // The run of the day of receipt may still be to come, and it reads the closing state of the day before.
        let forgotten = held.derivative.forget_superseded(WorkingDay::of(received_at).previous());
        held.accepted.extend(forgotten.iter().map(|record| record.digest()));
        if action == Action::Error { self.error_margins(register, place, portfolio, received_at) } else { Ok(()) }
    }

    /// A margin goes with the last derivative that it covers (Guidelines, paragraph 106).
    fn error_margins(
        &mut self,
        register: &impl Register,
        place: usize,
        portfolio: Option<Id>,
        received_at: Timestamp,
    ) -> io::Result<()> {
        let own = self.derivatives.get_index(place).map(|(id, _)| (id.clone(), false));
        for (id, is_shared) in own.into_iter().chain(portfolio.map(|id| (id, true))) {
            let is_reported = self.margin(register, &id)?.margin.state(View::LATEST).is_some();
            if is_reported && (!is_shared || self.members(register, &id, 1, |member| !member.has_left)?.is_empty()) {
                let held = self.margin(register, &id)?;
                held.margin.error(received_at);
                held.is_changed = true;
            }
        }
        Ok(())
    }

    fn margin(&mut self, register: &impl Register, id: &Id) -> io::Result<&mut HeldMargin> {
        if let Some(trial) = self.trial.as_mut().filter(|trial| !trial.margins.contains_key(id)) {
            trial.margins.insert(id.clone(), self.margins.get(id).cloned());
        }
        let stored = if self.margins.contains_key(id) { None } else { register.margin(id)? };
        Ok(self
            .margins
            .entry(id.clone())
            .or_insert_with(|| HeldMargin { margin: stored.unwrap_or_default(), ..HeldMargin::default() }))
    }

    /// The first derivatives that are or were in a portfolio and are wanted.
    fn members(
        &mut self,
        register: &impl Register,
        portfolio: &Id,
        limit: usize,
        is_wanted: fn(&Covered) -> bool,
    ) -> io::Result<Vec<Covered>> {
        for place in self.regrouped.drain(..) {
            for (portfolio, _) in Covered::in_portfolios(&self.derivatives[place].derivative) {
                self.members.entry(portfolio).or_default().insert(place);
            }
        }
        let (mut members, mut gone, places) =
            (Vec::new(), Vec::new(), self.members.entry(portfolio.clone()).or_default());
        for &place in places.iter() {
            match Covered::in_portfolios(&self.derivatives[place].derivative)
                .into_iter()
                .find(|(id, _)| id == portfolio)
            {
                Some(_) if members.len() == limit => break,
                Some((_, covered)) => members.extend(Some(covered).filter(is_wanted)),
                None => gone.push(place),
            }
        }
        gone.iter().for_each(|place| _ = places.remove(place));
        let is_superseded = |id: &Id| self.derivatives.get(id).is_some_and(|held| held.was_in.is_some());
        let stored = register
            .members(portfolio)
            .filter(|member| !member.as_ref().is_ok_and(|(id, covered)| is_superseded(id) || !is_wanted(covered)));
        for member in stored.take(limit - members.len()) {
            members.push(member?.1);
        }
        Ok(members)
    }

    /// Works out what a portfolio's margin covers, for [`Ledger::cover`].
    pub(super) fn survey(&mut self, register: &impl Register, portfolio: &Id) -> io::Result<()> {
        if !self.covers.contains_key(portfolio) {
            let members = self.members(register, portfolio, MAX_COVERED + 1, |_| true)?;
            self.covers.insert(portfolio.clone(), Cover::of(&members, members.len() <= MAX_COVERED));
        }
        Ok(())
    }

    pub(super) fn cover(&self, portfolio: &Id) -> Option<&Cover> {
        self.covers.get(portfolio)?.as_ref()
    }

    pub(super) fn is_repeated_margin(
        &mut self,
        register: &impl Register,
        id: &Id,
        report: &Record,
    ) -> io::Result<bool> {
        let digest = report.digest();
        let is_held = self.margin(register, id)?.accepted.contains(&digest);
        Ok(is_held || Id::of(report).map_or(Ok(false), |subject| register.has_accepted(&subject, digest))?)
    }

    pub(super) fn keep_margin(
        &mut self,
        register: &impl Register,
        id: &Id,
        report: Record,
        received_at: Timestamp,
    ) -> io::Result<()> {
        let held = self.margin(register, id)?;
        held.is_changed = true;
        held.accepted.insert(report.digest());
        held.margin.accept(report, received_at);
        held.margin.forget_superseded(WorkingDay::of(received_at).previous());
        Ok(())
    }

    /// Derivatives come in the order of their identities.
    pub fn into_changes(mut self) -> impl Iterator<Item = Change> {
        self.derivatives.sort_unstable_keys();
        let derivatives = self.derivatives.into_iter().filter(|(_, held)| held.is_changed).flat_map(|(id, held)| {
            let regrouped = held.was_in.map(|was_in| Change::of_portfolios(&id, was_in, &id, &held.derivative));
            regrouped.into_iter().flatten().chain([Change::Derivative(id, held.derivative)])
        });
        derivatives.chain(
            self.margins
                .into_iter()
                .filter(|(_, held)| held.is_changed)
                .map(|(id, held)| Change::Margin(id, held.margin)),
        )
    }
}
