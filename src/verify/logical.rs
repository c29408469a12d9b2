//! Article 1(1)(d) to (k): whether a report fits what its counterparty has reported before.

use super::{Categories, Category, Finding};
use crate::derivative::{
    Action, End, Field, Key, Report, Standing,
    field::{ACTION_TYPE, COUNTERPARTY_1, COUNTERPARTY_2, EFFECTIVE_DATE, EVENT_DATE, EXPIRATION_DATE},
};

/// A report, and what is known of its derivative.
pub(super) struct Case<'a> {
    pub report: &'a Report,
    pub known: Option<(&'a Key, Standing)>,
    pub is_repeat: bool,
    /// The same UTI and counterparty 2 under another counterparty 1.
    pub namesake: Option<Key>,
}

struct Rule {
    id: &'static str,
    category: Category,
    field: Option<Field>,
    /// What is wrong, if the report fails.
    fault: fn(&Case<'_>) -> Option<String>,
}

const fn logical(id: &'static str, field: Option<Field>, fault: fn(&Case<'_>) -> Option<String>) -> Rule {
    Rule { id, category: Category::Logical, field, fault }
}

const RULES: [Rule; 10] = [
    logical("EMIR-VR-2151-02", Some(ACTION_TYPE), |case| {
        (case.known.is_none() && !case.report.action.opens()).then(|| {
            let (action, reporter) = (case.report.action, case.report.key.counterparty_1);
            format!("{action} is for a derivative that {reporter} has not reported: send NEWT or POSC first")
        })
    }),
    logical("EMIR-VR-2151-03", Some(ACTION_TYPE), |case| {
        let advice = match case.standing().filter(|_| case.report.action.opens())? {
            Standing::Outstanding => "change it with MODI or CORR",
            Standing::Ended(_) | Standing::Errored => "reopen it with REVI",
        };
        Some(format!("{} is for a derivative that is already reported: {advice}, or use a new UTI", case.report.action))
    }),
    logical("EMIR-VR-2151-04", Some(ACTION_TYPE), |case| {
        (case.standing()? == Standing::Errored && case.report.action != Action::Revive).then(|| {
            format!("{} is for a derivative that was cancelled with EROR: send REVI first", case.report.action)
        })
    }),
    logical("EMIR-VR-2151-05", Some(ACTION_TYPE), |case| {
        let end = case.end().filter(|_| case.report.action == Action::Terminate)?;
        Some(format!("TERM is for a derivative that is no longer outstanding: {}", in_words(end)))
    }),
    logical("EMIR-VR-2151-06", Some(ACTION_TYPE), |case| {
        (case.standing()? == Standing::Outstanding && case.report.action == Action::Revive)
            .then(|| "REVI is for a derivative that is outstanding: change it with MODI or CORR".into())
    }),
    logical("EMIR-VR-1004-05", Some(COUNTERPARTY_1), |case| {
        Some(changed(
            COUNTERPARTY_1,
            case.report.key.counterparty_1.as_str(),
            case.namesake.as_ref()?.counterparty_1.as_str(),
        ))
    }),
    logical("EMIR-VR-1009-08", Some(COUNTERPARTY_2), |case| {
        let (now, first) = (&case.report.key.counterparty_2, &case.known?.0.counterparty_2);
        (now != first).then(|| changed(COUNTERPARTY_2, now.as_str(), first.as_str()))
    }),
    logical("EMIR-VR-0000-00", Some(EFFECTIVE_DATE), |case| {
        let record = matches!(case.report.action, Action::Modify | Action::Correct).then_some(&case.report.record)?;
        let (effective, expires) = (EFFECTIVE_DATE.date(record)?, EXPIRATION_DATE.date(record)?);
        (effective > expires)
            .then(|| format!("{} is {effective}, after {} {expires}", EFFECTIVE_DATE.title(), EXPIRATION_DATE.title()))
    }),
    logical("EMIR-VR-0000-00", None, |case| {
        case.is_repeat.then(|| "the report is identical to one that was already accepted".into())
    }),
    Rule {
        id: "EMIR-VR-2153-08",
        category: Category::Business,
        field: Some(EVENT_DATE),
        fault: |case| {
            let is_late_report = matches!(case.report.action, Action::Modify | Action::Correct | Action::Valuation);
            let end = case.end().filter(|end| is_late_report && case.report.event_date > end.date())?;
            Some(format!("{} is {}, but {}", EVENT_DATE.title(), case.report.event_date, in_words(end)))
        },
    },
];

pub(super) fn findings(case: &Case<'_>, categories: &Categories) -> Vec<(Category, Finding)> {
    let rules = RULES.iter().filter(|rule| categories.has(rule.category));
    rules.filter_map(|rule| Some((rule.category, Finding::new(rule.id, rule.field, (rule.fault)(case)?)))).collect()
}

impl Case<'_> {
    fn standing(&self) -> Option<Standing> {
        self.known.map(|(_, standing)| standing)
    }

    fn end(&self) -> Option<End> {
        match self.standing()? {
            Standing::Ended(end) => Some(end),
            Standing::Outstanding | Standing::Errored => None,
        }
    }
}

fn in_words(end: End) -> String {
    match end {
        End::Terminated(date) => format!("it was terminated on {date}"),
        End::Expired(date) => format!("it expired on {date}"),
        End::Component(date) => format!("it went into a position on {date}"),
    }
}

fn changed(field: Field, now: &str, first: &str) -> String {
    format!("{} is {now}, but the derivative was reported with {first}: a report cannot change it", field.title())
}
