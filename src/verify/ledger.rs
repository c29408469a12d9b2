//! Verifies reports in order, each against all that was accepted before it, and holds the derivatives that they
//! change until a register takes them over.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use super::{Categories, Category, Finding, Receipt, Verdict, logical};
use crate::{
    derivative::{Derivative, Id, Key, Report, View, field::SUBMITTING_ENTITY},
    iso20022::Document,
    values::{Digest, WorkingDay, time::Timestamp},
};

/// Derivatives of one UTI that are searched for a changed counterparty 1. Old UTIs such as "1" are shared by many.
const MAX_NAMESAKES: usize = 16;

/// What was accepted before the ledger was opened.
pub trait Register {
    fn derivative(&self, id: &Id) -> io::Result<Option<Derivative>>;
    fn has_accepted(&self, id: &Id, report: Digest) -> io::Result<bool>;
    /// The first derivatives whose identity begins with `prefix`.
    fn starting_with(&self, prefix: &Id, limit: usize) -> io::Result<Vec<Derivative>>;
}

/// No register: nothing was.
impl Register for () {
    fn derivative(&self, _: &Id) -> io::Result<Option<Derivative>> {
        Ok(None)
    }

    fn has_accepted(&self, _: &Id, _: Digest) -> io::Result<bool> {
        Ok(false)
    }

    fn starting_with(&self, _: &Id, _: usize) -> io::Result<Vec<Derivative>> {
        Ok(Vec::new())
    }
}

#[derive(Default)]
pub struct Ledger {
    /// Otherwise a report is kept only if a later one will be checked against it.
    feeds_register: bool,
    derivatives: BTreeMap<Id, Touched>,
}

pub struct Touched {
    pub derivative: Derivative,
    /// The reports that this ledger accepted for it.
    pub accepted: BTreeSet<Digest>,
}

impl Ledger {
    /// A ledger whose changes will be stored.
    pub fn for_register() -> Self {
        Self { feeds_register: true, ..Self::default() }
    }

    /// One verdict for each report of a document, or one for a document that has none to give.
    pub fn verify(
        &mut self,
        register: &impl Register,
        Document { member, contents }: Document,
        categories: &Categories,
        receipt: Receipt,
    ) -> io::Result<Vec<Verdict>> {
        let records = match contents {
            Ok(records) if !records.is_empty() => records,
            other => return Ok(vec![Verdict::on_document(member, other.err().unwrap_or_default())]),
        };
        let needs_history = categories.has(Category::Logical) || categories.has(Category::Business);
        let mut verdicts = Vec::with_capacity(records.len());
        for (index, located) in records.into_iter().enumerate() {
            let line = located.line;
            let report = Report::read(located).map_err(io::Error::other)?;
            let verdict = Verdict::on_report(member.clone(), index, line, &report);
            verdicts.push(if needs_history || self.feeds_register {
                let received_at = receipt.of(&report);
                verdict.failing(self.verify_report(register, report, categories, received_at)?)
            } else {
                verdict
            });
        }
        Ok(verdicts)
    }

    fn verify_report(
        &mut self,
        register: &impl Register,
        report: Report,
        categories: &Categories,
        received_at: Timestamp,
    ) -> io::Result<Vec<(Category, Finding)>> {
        let (id, digest) = (self.identify(register, &report)?, report.record.digest());
        let touched = self.derivatives.get(&id);
        let case = logical::Case {
            report: &report,
            known: touched
                .map(|touched| (&touched.derivative.key, touched.derivative.standing(received_at.date_naive()))),
            is_repeat: match touched {
                Some(touched) => touched.accepted.contains(&digest) || register.has_accepted(&id, digest)?,
                None => false,
            },
            namesake: match touched {
                None if !report.action.opens() => self.namesake(register, &report)?,
                _ => None,
            },
        };
        let findings = logical::findings(&case, categories);
        if findings.is_empty() {
            self.keep(id, report, digest, received_at);
        }
        Ok(findings)
    }

    /// Takes in a report whose verdict was given before.
    pub fn accept(&mut self, register: &impl Register, report: Report, received_at: Timestamp) -> io::Result<()> {
        let (id, digest) = (self.identify(register, &report)?, report.record.digest());
        self.keep(id, report, digest, received_at);
        Ok(())
    }

    fn keep(&mut self, id: Id, report: Report, digest: Digest, received_at: Timestamp) {
        // With its rule switched off, a changed counterparty 2 makes another derivative.
        let is_other = self.derivatives.get(&id).is_some_and(|touched| touched.derivative.key != report.key);
        let id = if is_other { report.key.legacy_id() } else { id };
        let fresh = || Touched { derivative: Derivative::new(report.key.clone()), accepted: BTreeSet::new() };
        let touched = self.derivatives.entry(id).or_insert_with(fresh);
        touched.accepted.insert(digest);
        touched.derivative.accept(report, received_at);
        // The run of the day of receipt may still be to come, and it reads the closing state of the day before.
        touched.derivative.forget_superseded(WorkingDay::of(received_at).previous());
    }

    /// The identity of the derivative that a report is about. If there is one, it is then in the ledger.
    /// Only a full report says when the derivative was concluded, so both kinds of identity are tried.
    fn identify(&mut self, register: &impl Register, report: &Report) -> io::Result<Id> {
        let id = report.key.id();
        let is_same = self.load(register, &id)?.map(|known| known.key == report.key);
        if is_same == Some(true) {
            return Ok(id);
        }
        let legacy_id = report.key.legacy_id();
        let is_legacy = self.load(register, &legacy_id)?.is_some()
            || ((is_same.is_none() || report.action.opens()) && report.is_legacy());
        Ok(if is_legacy { legacy_id } else { id })
    }

    fn load(&mut self, register: &impl Register, id: &Id) -> io::Result<Option<&Derivative>> {
        if !self.derivatives.contains_key(id) {
            let Some(derivative) = register.derivative(id)? else { return Ok(None) };
            self.derivatives.insert(id.clone(), Touched { derivative, accepted: BTreeSet::new() });
        }
        Ok(self.derivatives.get(id).map(|touched| &touched.derivative))
    }

    /// A derivative that differs from the report's in counterparty 1 alone. Only one from the same submitter counts,
    /// since naming any other would tell a firm of somebody else's trade.
    fn namesake(&self, register: &impl Register, report: &Report) -> io::Result<Option<Key>> {
        let prefix = Id::prefix(&report.key.uti);
        let stored = register.starting_with(&prefix, MAX_NAMESAKES)?;
        let held = self.derivatives.range(&prefix..).take_while(|(id, _)| id.0.starts_with(&prefix.0));
        let mut namesakes = held.take(MAX_NAMESAKES).map(|(_, touched)| &touched.derivative).chain(&stored);
        let has_same_submitter = |known: &Derivative| {
            let state = known.state(View::LATEST, report.event_date);
            state.is_some_and(|state| SUBMITTING_ENTITY.text(&state.record) == SUBMITTING_ENTITY.text(&report.record))
        };
        let found =
            namesakes.find(|known| known.key.counterparty_2 == report.key.counterparty_2 && has_same_submitter(known));
        Ok(found.map(|known| known.key.clone()))
    }

    /// The derivatives that changed, in the order of their identities.
    pub fn into_changes(self) -> impl Iterator<Item = (Id, Touched)> {
        self.derivatives.into_iter().filter(|(_, touched)| !touched.accepted.is_empty())
    }
}
