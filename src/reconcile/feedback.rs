//! Results as one auth.091 (Article 3(5); Guidelines, Table 97): by categories, and within them by counterparties.

use std::{
    borrow::Borrow,
    collections::BTreeMap,
    io::{self, Write},
};

use chrono::NaiveDate;

use super::{Reconciliation, StoredResult, Valuation};
use crate::{
    derivative::Parties,
    iso20022::{SchemaViolation, Writer, grammar::AUTH_091},
};

/// Only what the message needs is held, which for most derivatives is the UTI.
pub fn write_feedback<T: Borrow<StoredResult>>(
    outcomes: impl Iterator<Item = io::Result<T>>,
    day: NaiveDate,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut groups = BTreeMap::new();
    for outcome in outcomes {
        let outcome = outcome?;
        let whole @ StoredResult { result, criteria, .. } = outcome.borrow();
        let derivative: [Box<str>; 2] = [result.uti.as_str().into(), criteria.as_str().into()];
        let (_, derivatives) = groups.entry((categories(result), parties(whole))).or_insert((outcome, Vec::new()));
        derivatives.push(derivative);
    }
    let groups = Vec::from_iter(groups.values().map(|(first, derivatives)| (first.borrow(), derivatives)));
    let mut writer = Writer::document(&AUTH_091);
    writer.open("DerivsTradRcncltnSttstclRpt")?;
    writer.open("RcncltnSttstcs")?;
    if groups.is_empty() {
        writer.value("DataSetActn", "NOTX")?;
    }
    for alike in groups.chunk_by(|(a, _), (b, _)| categories(&a.result) == categories(&b.result)) {
        writer.new_line();
        writer.open("Rpt")?;
        writer.value("RefDt", &day.to_string())?;
        writer.element("RcncltnCtgrs", |writer| write_categories(writer, &alike[0].0.result))?;
        writer
            .value("TtlNbOfTxs", &alike.iter().map(|(_, derivatives)| derivatives.len()).sum::<usize>().to_string())?;
        for (first, derivatives) in alike {
            writer.new_line();
            writer.open("TxDtls")?;
            writer.element("CtrPtyId", |writer| write_parties(writer, first))?;
            writer.value("TtlNbOfTxs", &derivatives.len().to_string())?;
            for [uti, criteria] in *derivatives {
                writer.new_line();
                writer.element("RcncltnRpt", |writer| write_derivative(writer, uti, criteria))?;
                writer.drain_into(out)?;
            }
            writer.close()?;
        }
        writer.close()?;
    }
    out.write_all(writer.finish()?.as_bytes())
}

fn categories(result: &Reconciliation) -> ([bool; 6], Option<Valuation>) {
    let Reconciliation { both_must_report, two_sided, paired, reconciled, revived, further_modifications, .. } =
        *result;
    let flags = [both_must_report, two_sided, paired, reconciled, revived, further_modifications];
    (flags, both_must_report.then_some(result.valuation))
}

fn parties(outcome: &StoredResult) -> impl Ord + use<> {
    let result = &outcome.result;
    let Parties { counterparty_1, submitter, responsible } = result.parties();
    (counterparty_1, result.counterparty_2.clone(), outcome.has_client_code, submitter, responsible)
}

fn write_categories(writer: &mut Writer, result: &Reconciliation) -> Result<(), SchemaViolation> {
    writer.element(if result.both_must_report { "RptgRqrmnt" } else { "NoRptgRqrmnt" }, |writer| {
        if result.both_must_report {
            writer.value("RptgTp", if result.two_sided { "TWOS" } else { "SWOS" })?;
            writer.value("Pairg", if result.paired { "PARD" } else { "UNPR" })?;
            writer.value("Rcncltn", if result.reconciled { "RECO" } else { "NREC" })?;
            writer.value("ValtnRcncltn", result.valuation.code())?;
        }
        writer.value("Rvvd", &result.revived.to_string())?;
        writer.value("FrthrMod", &result.further_modifications.to_string())
    })
}

fn write_parties(writer: &mut Writer, outcome: &StoredResult) -> Result<(), SchemaViolation> {
    let result = &outcome.result;
    let other = if outcome.has_client_code { "OthrCtrPty/Ntrl/Id/Id" } else { "OthrCtrPty/Lgl/LEI" };
    writer.value("RptgCtrPty/LEI", &result.counterparty_1)?;
    writer.value(other, &result.counterparty_2)?;
    result.submitter.iter().try_for_each(|lei| writer.value("RptSubmitgNtty/LEI", lei))?;
    result.responsible.iter().try_for_each(|lei| writer.value("NttyRspnsblForRpt/LEI", lei))
}

fn write_derivative(writer: &mut Writer, uti: &str, criteria: &str) -> Result<(), SchemaViolation> {
    if !writer.attempt(|writer| writer.value("TxId/UnqIdr/UnqTxIdr", uti)) {
        writer.value("TxId/UnqIdr/Prtry/Id", uti)?;
    }
    writer.insert("MtchgCrit", criteria)
}
