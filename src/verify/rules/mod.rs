//! Article 1(1)(d) to (l): ESMA's validation rules. `annex/` has the table, a file for each section of the Annex.
//! The files here are its vocabulary, and apply it to a report.

mod annex;
mod case;
mod condition;
mod demands;
mod entities;
mod rule;

use std::{io, sync::LazyLock};

pub use case::{Case, History};
use rule::{Clause, Concerns};
pub use rule::{Enforcement, Rule};

use super::{Category, Finding};
use crate::{
    derivative::{
        Action, Field,
        field::{self, Form, Presence},
    },
    iso20022::{Part, Slot},
    reference::Dataset,
};

/// For the logical checks that ESMA has given no code.
pub const UNCODED: &str = "EMIR-VR-0000-00";

/// By field, and then by code.
pub static RULES: LazyLock<Vec<Rule>> = LazyLock::new(|| {
    let mut rules = annex::rules();
    rules.sort_by(|a, b| (a.field, !a.has_esma_code(), &a.id).cmp(&(b.field, !b.has_esma_code(), &b.id)));
    rules
});

/// For each form of report, what there is to check.
static PLANS: LazyLock<Vec<Vec<Step>>> = LazyLock::new(|| {
    let trades = Action::ALL.into_iter().flat_map(|action| [Form::Trade(action), Form::Position(action)]);
    trades.chain([Form::Margin]).map(plan).collect()
});

/// One field of one form. Each clause comes with its rule's place in the table.
struct Step {
    field: Field,
    presence: Presence,
    first_rule: usize,
    /// The groups that it repeats with, outermost first, if its rules hold for each row by itself.
    rows: Vec<Slot>,
    if_given: Vec<(usize, &'static Clause)>,
    if_absent: Vec<(usize, &'static Clause)>,
}

fn plan(form: Form) -> Vec<Step> {
    let groups =
        ["TX/OthrPmt", "TX/NrgySpcfcAttrbts/DlvryAttr", "TX/NrgySpcfcAttrbts/DlvryAttr/DlvryIntrvl"].map(field::slot);
    let mut first_rule = 0;
    let steps = RULES.chunk_by(|a, b| a.field == b.field).map(|rules| {
        let (field, presence) = (rules[0].field, rules[0].field.presence(form));
        let clauses = |not: Concerns| {
            let all =
                (first_rule..).zip(rules).flat_map(|(at, rule)| rule.clauses.iter().map(move |clause| (at, clause)));
            all.filter(|(_, clause)| clause.demand.concerns != not).collect()
        };
        let (if_given, rows) =
            (clauses(Concerns::ThoseWithout), groups.into_iter().filter(|group| group.covers(field.scope())).collect());
        let if_absent = if presence == Presence::Barred { Vec::new() } else { clauses(Concerns::ThoseWithField) };
        let step = Step { field, presence, first_rule, rows, if_given, if_absent };
        first_rule += rules.len();
        step
    });
    steps.filter(|step| step.field.is_of_margins() == (form == Form::Margin)).collect()
}

/// The rules that applied to some report and lacked their reference data.
#[derive(Debug, Default)]
pub struct Gaps(Vec<Option<Dataset>>);

impl Gaps {
    pub fn iter(&self) -> impl Iterator<Item = (&'static Rule, Dataset)> {
        RULES.iter().zip(&self.0).filter_map(|(rule, dataset)| Some((rule, (*dataset)?)))
    }
}

struct Hearing<'h, 'a> {
    case: &'h Case<'a>,
    is_logical: bool,
    is_business: bool,
    findings: Vec<(Category, Finding)>,
    gaps: &'h mut Gaps,
}

/// Every rule that the report fails, each once.
pub fn findings(case: &Case<'_>, gaps: &mut Gaps) -> io::Result<Vec<(Category, Finding)>> {
    gaps.0.resize(RULES.len(), None);
    let [is_logical, is_business] =
        [Category::Logical, Category::Business].map(|category| case.verification.categories.has(category));
    let mut hearing = Hearing { case, is_logical, is_business, findings: Vec::new(), gaps };
    let place = match case.form {
        Form::Trade(action) => 2 * action as usize,
        Form::Position(action) => 2 * action as usize + 1,
        Form::Margin => 2 * Action::ALL.len(),
    };
    let mut last_group: Option<(Slot, bool)> = None;
    for step in &PLANS[place] {
        let is_given = case.has(step.field);
        if step.presence == if is_given { Presence::Barred } else { Presence::Mandatory } && is_business {
            hearing.find_misplaced(step, is_given);
        }
        let has_rows = step.rows.first().is_some_and(|&group| {
            last_group = last_group
                .filter(|(known, _)| *known == group)
                .or_else(|| Some((group, case.record.whole().has(group))));
            last_group.is_some_and(|(_, has_rows)| has_rows)
        });
        if has_rows {
            hearing.apply_to_rows(step, case.record.whole(), &step.rows);
            case.row.set(None);
        } else {
            hearing.apply(step, is_given);
        }
    }
    case.failure.take().map_or(Ok(hearing.findings), Err)
}

impl<'a> Hearing<'_, 'a> {
    fn apply_to_rows(&mut self, step: &Step, part: Part<'a>, groups: &[Slot]) {
        match groups.split_first().filter(|(group, _)| part.has(**group)) {
            Some((&group, inner)) => part.all(group).for_each(|row| self.apply_to_rows(step, row, inner)),
            None => {
                self.case.row.set(Some(part));
                self.apply(step, self.case.own(step.field).is_some());
            }
        }
    }

    #[inline]
    fn apply(&mut self, step: &Step, is_given: bool) {
        for &(rule, clause) in if is_given { &step.if_given } else { &step.if_absent } {
            if !if clause.category == Category::Logical { self.is_logical } else { self.is_business } {
                continue;
            }
            if let Some(message) = clause.fault(self.case) {
                self.find(rule, clause.category, message);
            }
            if let Some(dataset) = self.case.lacking.take() {
                self.gaps.0[rule] = Some(dataset);
            }
        }
    }

    #[cold]
    fn find_misplaced(&mut self, step: &Step, is_given: bool) {
        let kind = match self.case.form {
            Form::Trade(action) => action.to_string(),
            Form::Position(action) => format!("{action} of a position"),
            Form::Margin => "a margin report".into(),
        };
        let message = if is_given {
            format!("{}: leave it out of {kind}", self.case.shown(step.field))
        } else {
            format!("{} is missing: {kind} must have it", step.field.title())
        };
        self.find(step.first_rule, Category::Business, message);
    }

    #[cold]
    fn find(&mut self, rule: usize, category: Category, message: String) {
        let Rule { id, field, .. } = &RULES[rule];
        let finding = Finding::new(id, *field, self.case.record, message);
        let is_known =
            self.findings.iter().any(|(_, known)| (&known.id, &known.field) == (&finding.id, &finding.field));
        if !is_known && !self.case.verification.disabled.contains(id) {
            self.findings.push((category, finding));
        }
    }
}
