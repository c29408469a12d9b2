//! All that has happened to one UTI at a repository.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    derivative::{Field, Heading, Id, Parties, Rename, View},
    iso20022::Record,
    reconcile::Reconciliation,
    store::{Books, Receipt, Register, Row},
    values::{Lei, Uti, WorkingDay, time::Timestamp},
    verify::{Category, Finding, Register as _, Status},
};

/// Its JSON is what `intertr history` prints.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Moment {
    /// The number of the entry in the reporting log.
    pub entry: u64,
    #[serde(flatten)]
    pub happening: Happening,
    /// Whose it is, and of which day.
    #[serde(skip)]
    pub(super) is_for: (Parties, NaiveDate),
    /// The counterparty that an LEI update has since made of its counterparty 1.
    #[serde(skip)]
    pub(super) heir: Option<Lei>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Happening {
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
        update: u64,
        day: WorkingDay,
        /// As it was.
        counterparty_1: String,
        changes: Vec<Change>,
    },
    Result {
        day: WorkingDay,
        #[serde(flatten)]
        result: Reconciliation,
    },
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Change {
    pub field: Field,
    pub old: String,
    pub new: Lei,
}

impl Happening {
    pub fn counterparty_1(&self) -> &str {
        match self {
            Self::Report { counterparty_1, .. } | Self::LeiUpdate { counterparty_1, .. } => counterparty_1,
            Self::Result { result, .. } => &result.counterparty_1,
        }
    }
}

/// In the order of the log: every side that has the UTI, or one counterparty's under each LEI that it has had.
pub fn history(register: &Register, books: &Books, uti: &Uti, counterparty: Option<Lei>) -> io::Result<Vec<Moment>> {
    let mut moments = Vec::new();
    for Row { received_at, document: (entry, _), report, verdict } in register.journal().about(&Id::prefix(uti).0)? {
        let Some(report) = report else { continue };
        let (Heading { action, event_date, .. }, Receipt { name: file, sender, .. }) =
            (Heading::of(&report), books.receipt(entry)?);
        let parties = verdict.as_ref().map_or(Parties::of(&report), |verdict| verdict.parties(Some(&report), sender));
        let (status, category, rules) = verdict
            .map_or((Status::Accepted, None, Vec::new()), |verdict| (verdict.status, verdict.category, verdict.rules));
        let (counterparty_1, fields) =
            (Parties::of(&report).counterparty_1.map(|lei| lei.to_string()).unwrap_or_default(), fields(&report));
        let happening = Happening::Report {
            received_at,
            file,
            counterparty_1,
            action,
            event_date,
            status,
            category,
            rules,
            fields,
        };
        moments.push(Moment { entry, happening, is_for: (parties, WorkingDay::of(received_at).date()), heir: None });
    }
    for run in books.runs().filter(|run| !run.as_ref().is_ok_and(|run| run.summary.is_none())) {
        let run = run?;
        for outcome in register.results_of(run.number, uti) {
            let result = outcome?.result;
            moments.push(Moment {
                entry: run.number,
                is_for: (result.parties(), run.day.date()),
                heir: None,
                happening: Happening::Result { day: run.day, result },
            });
        }
    }
    let mut wanted: BTreeSet<_> = counterparty.iter().map(Lei::to_string).collect();
    for derivative in register.starting_with(&Id::prefix(uti), usize::MAX)? {
        let parties = derivative.state(View::LATEST, NaiveDate::MAX).map(|state| Parties::of(&state.record));
        let mut leis = BTreeSet::from([derivative.key.counterparty_1.to_string()]);
        for Rename { entry, update, day, swaps, .. } in derivative.renames() {
            let counterparty_1 =
                derivative.key_before(*update).map(|key| key.counterparty_1.to_string()).unwrap_or_default();
            let changes = swaps
                .iter()
                .map(|swap| Change { field: swap.field, old: swap.old.to_string(), new: swap.new })
                .collect();
            leis.insert(counterparty_1.clone());
            let is_inherited = |moment: &&mut Moment| {
                moment.entry < *entry
                    && moment.is_for.0.counterparty_1.is_some_and(|lei| lei.as_str() == counterparty_1)
            };
            moments
                .iter_mut()
                .filter(is_inherited)
                .for_each(|moment| moment.heir = Some(derivative.key.counterparty_1));
            moments.push(Moment {
                entry: *entry,
                is_for: (parties.unwrap_or_default(), day.date()),
                heir: None,
                happening: Happening::LeiUpdate { update: *update, day: *day, counterparty_1, changes },
            });
        }
        if counterparty.is_some_and(|lei| leis.contains(lei.as_str())) {
            wanted.append(&mut leis);
        }
    }
    moments.retain(|moment| counterparty.is_none() || wanted.contains(moment.happening.counterparty_1()));
    moments.sort_by_key(|moment| moment.entry);
    Ok(moments)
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
