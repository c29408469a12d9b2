//! Results as one auth.091 (Article 3(5); Guidelines, Table 97): by categories, and within them by counterparties.

use std::io::{self, Write};

use chrono::NaiveDate;

use super::{Outcome, Reconciliation, Valuation};
use crate::iso20022::{Misfit, Writer, grammar::AUTH_091};

pub fn write_feedback(mut outcomes: Vec<&Outcome>, day: NaiveDate, out: &mut impl Write) -> io::Result<()> {
    outcomes.sort_by_key(|outcome| (categories(&outcome.result), parties(outcome)));
    let mut writer = Writer::document(&AUTH_091);
    writer.open("DerivsTradRcncltnSttstclRpt")?;
    writer.open("RcncltnSttstcs")?;
    if outcomes.is_empty() {
        writer.value("DataSetActn", "NOTX")?;
    }
    for alike in outcomes.chunk_by(|a, b| categories(&a.result) == categories(&b.result)) {
        writer.new_line();
        writer.open("Rpt")?;
        writer.value("RefDt", &day.to_string())?;
        writer.element("RcncltnCtgrs", |writer| write_categories(writer, &alike[0].result))?;
        writer.value("TtlNbOfTxs", &alike.len().to_string())?;
        for between in alike.chunk_by(|a, b| parties(a) == parties(b)) {
            writer.new_line();
            writer.open("TxDtls")?;
            writer.element("CtrPtyId", |writer| write_parties(writer, between[0]))?;
            writer.value("TtlNbOfTxs", &between.len().to_string())?;
            for outcome in between {
                writer.new_line();
                writer.element("RcncltnRpt", |writer| write_derivative(writer, outcome))?;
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

fn parties(outcome: &Outcome) -> impl Ord {
    let result = &outcome.result;
    (&result.counterparty_1, &result.counterparty_2, outcome.has_client_code, &result.submitter, &result.responsible)
}

fn write_categories(writer: &mut Writer, result: &Reconciliation) -> Result<(), Misfit> {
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

fn write_parties(writer: &mut Writer, outcome: &Outcome) -> Result<(), Misfit> {
    let result = &outcome.result;
    let other = if outcome.has_client_code { "OthrCtrPty/Ntrl/Id/Id" } else { "OthrCtrPty/Lgl/LEI" };
    writer.value("RptgCtrPty/LEI", &result.counterparty_1)?;
    writer.value(other, &result.counterparty_2)?;
    result.submitter.iter().try_for_each(|lei| writer.value("RptSubmitgNtty/LEI", lei))?;
    result.responsible.iter().try_for_each(|lei| writer.value("NttyRspnsblForRpt/LEI", lei))
}

fn write_derivative(writer: &mut Writer, outcome: &Outcome) -> Result<(), Misfit> {
    let uti = &outcome.result.uti;
    if !writer.attempt(|writer| writer.value("TxId/UnqIdr/UnqTxIdr", uti)) {
        writer.value("TxId/UnqIdr/Prtry/Id", uti)?;
    }
    writer.insert("MtchgCrit", &outcome.criteria)
}
