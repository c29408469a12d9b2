//! All that has happened to one UTI at a repository.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    access::Access,
    derivative::{Derivative, Field, Key, Parties, Rename, ReportHeader, View},
    iso20022::Record,
    reconcile::{Reconciliation, StoredResult},
    store::{Books, FileReceipt, Register, ReportRow, RunRecord},
    values::{EntryNumber, Lei, UpdateNumber, Uti, WorkingDay, time::Timestamp},
    verify::{Category, Finding, Status},
};

/// One line of a derivative's history. Its JSON is what `intertr history` prints.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Moment")]
pub struct HistoryEntry {
    /// The number of the entry in the reporting log.
    pub entry: EntryNumber,
    #[serde(flatten)]
    pub event: HistoryEvent,
    /// These three decide who may see it.
    #[serde(skip)]
    parties: Parties,
    #[serde(skip)]
    day: NaiveDate,
    #[serde(skip)]
    key: Option<Key>,
}

/// What happened to a derivative: a report, an LEI update or a result of reconciliation.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[schemars(rename = "Happening")]
pub enum HistoryEvent {
    /// A trade report, or the derivative's own margin report.
    Report {
        received_at: Timestamp,
        file: String,
        counterparty_1: String,
        action: Option<String>,
        event_date: Option<NaiveDate>,
        status: Status,
        category: Option<Category>,
        rules: Vec<Finding>,
        /// Several values of one field are joined by commas.
        fields: BTreeMap<Field, String>,
    },
    LeiUpdate {
        update: UpdateNumber,
        day: WorkingDay,
        /// As it was.
        counterparty_1: String,
        changes: Vec<FieldChange>,
    },
    Result {
        day: WorkingDay,
        #[serde(flatten)]
        result: Reconciliation,
    },
}

/// One identifier that an LEI update has replaced in a field.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Change")]
pub struct FieldChange {
    pub field: Field,
    pub old: String,
    pub new: Lei,
}

impl HistoryEvent {
    pub fn counterparty_1(&self) -> &str {
        match self {
            Self::Report { counterparty_1, .. } | Self::LeiUpdate { counterparty_1, .. } => counterparty_1,
            Self::Result { result, .. } => &result.counterparty_1,
        }
    }
}

/// Who reads a derivative's history, which decides how much of it is shown.
pub enum Viewer<'a> {
    /// Every side that has the UTI, or one counterparty's under each LEI that it has had.
    Operator { counterparty: Option<Lei> },
    /// What this party may see. The function gives the rules for the data of one day.
    Party(Lei, &'a dyn Fn(NaiveDate) -> Access<'a>),
}

/// An LEI update's change to one derivative, and who is that derivative's counterparty 1 today.
struct Handover {
    entry: EntryNumber,
    before: Key,
    successor: Lei,
}

/// In the order of the log.
pub fn history(register: &Register, books: &Books, uti: &Uti, viewer: &Viewer<'_>) -> io::Result<Vec<HistoryEntry>> {
    let (mut entries, mut handovers) = (Vec::new(), Vec::new());
    for derivative in register.with_uti(uti) {
        let derivative = derivative?;
        for rename in derivative.renames() {
            let Some(before) = derivative.key_before(rename.update) else { continue };
            entries.push(of_lei_update(&derivative, rename, &before));
            handovers.push(Handover { entry: rename.entry, before, successor: derivative.key().counterparty_1 });
        }
    }
    handovers.sort_by_key(|handover| handover.entry);
    for row in reports_for(register, uti, viewer, &handovers)? {
        entries.extend(of_report(books, row)?);
    }
    let mut shown = Vec::new();
    for item in entries {
        if viewer.sees(&item, &handovers)? {
            shown.push(item);
        }
    }
    for run in books.runs() {
        let run = run?;
        for outcome in register.results_of(run.number, uti).filter(|_| run.summary.is_some()) {
            let item = of_result(&run, outcome?);
            if viewer.sees(&item, &handovers)? {
                shown.push(item);
            }
        }
    }
    shown.sort_by_key(|item| item.entry);
    Ok(shown)
}

/// Leaves out, unread, the reports that the viewer can have no right to. Others can send any number of those.
fn reports_for(
    register: &Register,
    uti: &Uti,
    viewer: &Viewer<'_>,
    handovers: &[Handover],
) -> io::Result<Vec<ReportRow>> {
    let &Viewer::Party(party, access_on) = viewer else {
        return register.report_history().about_uti(uti, None, |_| true);
    };
    let inherited = handovers.iter().filter(|handover| handover.successor == party);
    let predecessors: BTreeSet<_> = inherited.map(|handover| handover.before.counterparty_1).collect();
    let permits = access_on(NaiveDate::MAX).permits;
    register.report_history().about_uti(uti, Some(party), |parties| {
        permits.may_ever_see(party, &parties) || parties.counterparty_1.is_some_and(|lei| predecessors.contains(&lei))
    })
}

impl Viewer<'_> {
    fn sees(&self, item: &HistoryEntry, handovers: &[Handover]) -> io::Result<bool> {
        match *self {
            Self::Operator { counterparty: None } => Ok(true),
            Self::Operator { counterparty: Some(wanted) } => {
                let named = item.event.counterparty_1();
                let is_predecessor = |handover: &Handover| handover.before.counterparty_1 == wanted;
                let successors: Vec<_> =
                    handovers.iter().filter(|it| is_predecessor(it)).map(|it| it.successor).collect();
                let is_linked = |handover: &Handover| {
                    (handover.successor == wanted || successors.contains(&handover.successor))
                        && [handover.before.counterparty_1, handover.successor].iter().any(|lei| lei.as_str() == named)
                };
                Ok(named == wanted.as_str() || handovers.iter().any(is_linked))
            }
            Self::Party(party, access_on) => {
                // Old derivatives can share a UTI and counterparty 1, and a key that was given up can be used again. So
                // the first later change to this very key tells which derivative the item is of.
                let is_of_it =
                    |handover: &&Handover| item.entry < handover.entry && item.key.as_ref() == Some(&handover.before);
                let successor = handovers.iter().find(is_of_it).map(|handover| handover.successor);
                access_on(item.day).may_see_history(party, &item.parties, successor)
            }
        }
    }
}

fn of_report(books: &Books, row: ReportRow) -> io::Result<Option<HistoryEntry>> {
    let ReportRow { received_at, document: (entry, _), report, verdict } = row;
    let Some(report) = report else { return Ok(None) };
    let ReportHeader { action, event_date, .. } = ReportHeader::of(&report);
    let FileReceipt { name: file, sender, .. } = books.receipt(entry)?;
    let parties = verdict.as_ref().map_or(Parties::of(&report), |verdict| verdict.parties(Some(&report), sender));
    let (status, category, rules) = match verdict {
        Some(verdict) => (verdict.status, verdict.category, verdict.rules),
        None => (Status::Accepted, None, Vec::new()),
    };
    let event = HistoryEvent::Report {
        received_at,
        file,
        counterparty_1: Parties::of(&report).counterparty_1.map(|lei| lei.to_string()).unwrap_or_default(),
        action,
        event_date,
        status,
        category,
        rules,
        fields: fields(&report),
    };
    // A stranger's attempt is no part of the derivative that it names.
    let key = Key::of(&report).filter(|_| category != Some(Category::Permission));
    Ok(Some(HistoryEntry { entry, event, parties, day: WorkingDay::of(received_at).date(), key }))
}

fn of_result(run: &RunRecord, outcome: StoredResult) -> HistoryEntry {
    HistoryEntry {
        entry: run.number.entry(),
        parties: outcome.result.parties(),
        day: run.day.date(),
        key: outcome.key(),
        event: HistoryEvent::Result { day: run.day, result: outcome.result },
    }
}

fn of_lei_update(derivative: &Derivative, rename: &Rename, before: &Key) -> HistoryEntry {
    let parties = derivative.state(View::LATEST, NaiveDate::MAX).map(|state| Parties::of(&state.record));
    let changes = rename.replacements.iter().map(|replacement| FieldChange {
        field: replacement.field,
        old: replacement.old.to_string(),
        new: replacement.new,
    });
    let event = HistoryEvent::LeiUpdate {
        update: rename.update,
        day: rename.day,
        counterparty_1: before.counterparty_1.to_string(),
        changes: changes.collect(),
    };
    HistoryEntry { entry: rename.entry, event, parties: parties.unwrap_or_default(), day: rename.day.date(), key: None }
}

pub(super) fn fields(report: &Record) -> BTreeMap<Field, String> {
    let values = |field: Field| {
        let parts: Vec<_> =
            field.scope().row().map_or_else(|| vec![report.whole()], |row| report.whole().all(row).collect());
        let texts: Vec<_> = parts.into_iter().filter_map(|part| Some(field.value(part)?.text)).collect();
        (!texts.is_empty()).then(|| (field, texts.join(", ")))
    };
    Field::all().filter_map(values).collect()
}
