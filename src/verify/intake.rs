//! Verifies the reports of a document in order, each against all that was accepted before it.

use std::io::{self, Read, Seek};

use super::{
    Category, PendingChanges, Receipt, RegisterReader, Sender, Verdict, VerificationSettings,
    margin_scope::MarginScope,
    rules::{ReportContext, RuleEngine, RuleInput},
};
use crate::{
    derivative::{
        Counterparty, Derivative, Id, Key, MarginedDerivative, Report,
        field::{Form, LEVEL, margin},
    },
    iso20022::{self, Document, Located, MARGIN_REPORTS, Record, TRADE_REPORTS, limits::ReadBudget},
    values::time::Timestamp,
};

/// The time of receipt and the sender of a document.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub receipt: Receipt,
    /// If there is no sender, no permission is checked.
    pub sender: Option<Sender<'a>>,
}

/// Takes each verdict, with its report unless it is on a whole document.
pub type Sink<'a> = &'a mut dyn FnMut(Verdict, Option<&Record>) -> io::Result<()>;

/// The documents of a file of trade reports or margin reports.
pub fn read_reports(file: impl Read + Seek, budget: ReadBudget) -> io::Result<Vec<Document>> {
    iso20022::read_file_within(file, &[&TRADE_REPORTS, &MARGIN_REPORTS], budget)
}

/// The verification of documents against a register. It adds the reports that it accepts to the pending changes.
pub struct Verifier<'a, R> {
    /// If this is `None`, no Logical or Business rule is applied and nothing is kept.
    pub pending_changes: Option<&'a mut PendingChanges>,
    pub register: &'a R,
    pub verification: &'a VerificationSettings,
    pub rule_engine: &'a mut RuleEngine,
}

impl<R: RegisterReader> Verifier<'_, R> {
    /// One verdict for each report of a document, or one for a document that has none to give.
    pub fn verify(
        &mut self,
        Document { member, contents }: Document,
        arrival: Arrival<'_>,
        sink: Sink<'_>,
    ) -> io::Result<()> {
        match contents {
            Ok(records) if !records.is_empty() => self.verify_reports(&member, 0, records, arrival, sink),
            other => sink(Verdict::on_document(member, other.err().unwrap_or_default()), None),
        }
    }

    /// Some of a document's reports, the first of which has this index.
    pub(super) fn verify_reports(
        &mut self,
        member: &Option<String>,
        first: usize,
        records: Vec<Located>,
        arrival: Arrival<'_>,
        sink: Sink<'_>,
    ) -> io::Result<()> {
        for (index, located) in (first..).zip(records) {
            let verdict = Verdict::on_report(member.clone(), index, Some(located.line), &located.record);
            let received_at = arrival.receipt.of(&located.record);
            let refusal = arrival.sender.and_then(|sender| sender.fault(&located.record, received_at.date_naive()));
            if let Some(finding) = refusal {
                // No other rule is applied, since its finding would tell a stranger about the derivative.
                sink(verdict.failing(vec![(Category::Permission, finding)]), Some(&located.record))?;
                continue;
            }
            let Some(pending_changes) = self.pending_changes.as_deref_mut() else {
                sink(verdict, Some(&located.record))?;
                continue;
            };
            let VerificationSettings { categories, disabled, reference, regulated_markets } = self.verification;
            let judge = |report: &Record, form, history: ReportContext<'_>| {
                let input = RuleInput::new(report, form, received_at, history, reference, regulated_markets);
                let findings = self.rule_engine.findings(&input, categories, disabled)?;
                let is_accepted = findings.is_empty();
                sink(verdict.failing(findings), Some(report))?;
                Ok(is_accepted)
            };
            pending_changes.take(self.register, located, arrival.sender, received_at, judge)?;
        }
        Ok(())
    }
}

impl PendingChanges {
    /// Takes in a report whose verdict was given before, or a state.
    pub fn accept(
        &mut self,
        register: &impl RegisterReader,
        located: Located,
        received_at: Timestamp,
    ) -> io::Result<()> {
        self.take(register, located, None, received_at, |_, _, _| Ok(true))
    }

    /// Looks up a report's history, and keeps the report if `judge` accepts it.
    fn take(
        &mut self,
        register: &impl RegisterReader,
        located: Located,
        sender: Option<Sender<'_>>,
        received_at: Timestamp,
        judge: impl FnOnce(&Record, Form, ReportContext<'_>) -> io::Result<bool>,
    ) -> io::Result<()> {
        if located.record.is_margin() {
            return self.take_margin(register, located.record, sender, received_at, judge);
        }
        let report = Report::read(located).map_err(io::Error::other)?;
        let found = self.identify(register, &report.key, Some(&report))?;
        let is_repeat = self.is_repeat(register, &found, &report)?;
        let may_have_changed = self.derivative(&found).is_none() && !report.action.opens();
        let namesake = if may_have_changed {
            self.namesake(register, &report.key, &report.record, sender, received_at.date_naive())?
        } else {
            None
        };
        let derivative = self.derivative(&found);
        let is_known = derivative.is_some_and(|known| known.key == report.key);
        let renamed = if is_known { None } else { register.renamed(&report.key.legacy_id())? };
        let history = ReportContext {
            derivative,
            renamed,
            latest: derivative.and_then(Derivative::latest),
            margin_scope: None,
            is_repeat,
            namesake,
        };
        let is_position = LEVEL.is(&report.record, "PSTN");
        let form = if is_position { Form::Position(report.action) } else { Form::Trade(report.action) };
        if judge(&report.record, form, history)? { self.keep(register, found, report, received_at) } else { Ok(()) }
    }

    fn take_margin(
        &mut self,
        register: &impl RegisterReader,
        report: Record,
        sender: Option<Sender<'_>>,
        received_at: Timestamp,
        judge: impl FnOnce(&Record, Form, ReportContext<'_>) -> io::Result<bool>,
    ) -> io::Result<()> {
        let Some(mut id) = Id::of(&report) else {
            return judge(&report, Form::Margin, ReportContext::default()).map(drop);
        };
        let mut own = None;
        let mut namesake = None;
        let renamed = match Counterparty::of(margin::COUNTERPARTY_2, &report) {
            Some(counterparty_2) => register.renamed(&id.with(&counterparty_2))?,
            None => None,
        };
        let is_of_portfolio = margin::PORTFOLIO_CODE.text(&report).is_some();
        if is_of_portfolio {
            self.load_margin_scope(register, &id)?;
        } else {
            let key = Key::of(&report);
            let found = match &key {
                Some(key) => self.identify(register, key, None)?,
                None => self.load(register, id)?,
            };
            own = self.derivative(&found).and_then(MarginedDerivative::of).map(|covered| MarginScope::of_one(&covered));
            if let Some(key) = key.filter(|_| self.derivative(&found).is_none()) {
                namesake = self.namesake(register, &key, &report, sender, received_at.date_naive())?;
            }
            id = found.id;
        }
        let is_repeat = self.is_repeated_margin(register, &id, &report)?;
        let margin_scope = if is_of_portfolio { self.margin_scope(&id) } else { own.as_ref() };
        let history = ReportContext { margin_scope, is_repeat, namesake, renamed, ..ReportContext::default() };
        if judge(&report, Form::Margin, history)? {
            self.keep_margin(register, &id, report, received_at)
        } else {
            Ok(())
        }
    }
}
