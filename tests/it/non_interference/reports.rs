//! Reports and LEI requests about the worlds' entities. None has a time in an hour that is masked.

use serde_json::json;

use super::names::*;
use crate::support::{Report, reference::lei};

pub const ACTIONS: [&str; 8] = ["NEWT", "MODI", "CORR", "VALU", "TERM", "EROR", "REVI", "POSC"];

/// A NEWT that counterparty 1 sends on the first day.
pub fn swap(word: &str, first: &str, second: &str) -> Report {
    Report::swap(0).between(&lei(first), &lei(second)).with("TX/TxId/UnqTxIdr", &uti(word))
}

/// Makes it a derivative from before 29 April 2024, whose UTI its counterparty 1 may have more than once.
pub fn old(report: Report) -> Report {
    report.with("TX/ExctnTmStmp", "2023-05-02T10:00:00Z").on("2023-05-02")
}

pub fn sent_by(report: Report, submitter: &str) -> Report {
    report.with("PARTIES/SubmitgAgt/LEI", &lei(submitter))
}

/// The first day's reports are about the day before, so that the next run compares them.
fn event_date(day: u32) -> String {
    date(if day == FIRST_DAY { day - 1 } else { day })
}

fn reported_on(report: Report, day: u32) -> Report {
    report.reported(&format!("{}T05:30:00Z", date(day)))
}

/// A report of any action type about a derivative. `amount` is its notional or its valuation, if it can carry one.
pub fn follow_up(derivative: &Report, action: &str, day: u32, amount: u32) -> Report {
    let event_date = match action {
        "NEWT" => derivative.get("TX/DerivEvt/TmStmp/Dt").unwrap().to_owned(),
        "EROR" => date(day),
        _ => event_date(day),
    };
    let report = reported_on(derivative.clone().notional(&amount.to_string()), day).then(action, &event_date);
    if action != "VALU" {
        return report;
    }
    let report = report.valued(&amount.to_string(), "MTMA");
    if day == FIRST_DAY {
        return report;
    }
    report.with("CtrPtySpcfcData/Valtn/TmStmp", &format!("{event_date}T04:00:00Z"))
}

pub fn margin(derivative: &Report, day: u32, amount: u32) -> Report {
    let margin = reported_on(derivative.clone(), day).margin(&date(day), Some(&amount.to_string()));
    margin.with("MARGIN/Coll/TmStmp", &format!("{}T04:00:00Z", date(day)))
}

/// With no `words` it is for all derivatives.
pub fn lei_request(old: &[&str], new: &str, day: u32, words: &[&str], evidence: &str) -> String {
    let old: Vec<_> = old.iter().map(|name| lei(name)).collect();
    let mut request = json!({"old": old, "new": lei(new), "date": date(day), "evidence": evidence});
    if !words.is_empty() {
        request["utis"] = words.iter().map(|word| uti(word)).collect();
    }
    request.to_string()
}
