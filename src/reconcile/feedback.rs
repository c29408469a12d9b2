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

/// The categories of Table 3 of the Annex, by which auth.091 groups results. The fields' order is that of the groups.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Categories {
    both_must_report: bool,
    two_sided: bool,
    paired: bool,
    reconciled: bool,
    revived: bool,
    further_modifications: bool,
    /// `None` if only one counterparty must report, since the message then gives no status.
    valuation: Option<Valuation>,
}

/// The results that have the same categories and parties, and so make one `TxDtls` element.
struct PartyGroup<T> {
    /// The first result, from which the parties are written.
    first: T,
    derivatives: Vec<DerivativeEntry>,
}

/// What auth.091 says of one derivative beyond its group: its UTI and its matching criteria.
struct DerivativeEntry {
    uti: Box<str>,
    criteria: Box<str>,
}

/// Writes the results as one auth.091. It holds only what the message needs, which for most derivatives is the UTI.
pub fn write_feedback<T: Borrow<StoredResult>>(
    outcomes: impl Iterator<Item = io::Result<T>>,
    day: NaiveDate,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut groups: BTreeMap<Categories, BTreeMap<_, PartyGroup<T>>> = BTreeMap::new();
    for outcome in outcomes {
        let outcome = outcome?;
        let stored = outcome.borrow();
        let entry =
            DerivativeEntry { uti: stored.result.uti.as_str().into(), criteria: stored.criteria.as_str().into() };
        let by_parties = groups.entry(Categories::of(&stored.result)).or_default();
        let group =
            by_parties.entry(parties_key(stored)).or_insert(PartyGroup { first: outcome, derivatives: Vec::new() });
        group.derivatives.push(entry);
    }

    let mut writer = Writer::document(&AUTH_091);
    writer.open("DerivsTradRcncltnSttstclRpt")?;
    writer.open("RcncltnSttstcs")?;
    if groups.is_empty() {
        writer.value("DataSetActn", "NOTX")?;
    }
    for (categories, by_parties) in &groups {
        let total: usize = by_parties.values().map(|group| group.derivatives.len()).sum();
        writer.new_line();
        writer.open("Rpt")?;
        writer.value("RefDt", &day.to_string())?;
        writer.element("RcncltnCtgrs", |writer| categories.write(writer))?;
        writer.value("TtlNbOfTxs", &total.to_string())?;
        for PartyGroup { first, derivatives } in by_parties.values() {
            writer.new_line();
            writer.open("TxDtls")?;
            writer.element("CtrPtyId", |writer| write_parties(writer, first.borrow()))?;
            writer.value("TtlNbOfTxs", &derivatives.len().to_string())?;
            for DerivativeEntry { uti, criteria } in derivatives {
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

impl Categories {
    fn of(result: &Reconciliation) -> Self {
        Self {
            both_must_report: result.both_must_report,
            two_sided: result.two_sided,
            paired: result.paired,
            reconciled: result.reconciled,
            revived: result.revived,
            further_modifications: result.further_modifications,
            valuation: result.both_must_report.then_some(result.valuation),
        }
    }

    fn write(self, writer: &mut Writer) -> Result<(), SchemaViolation> {
        writer.element(if self.both_must_report { "RptgRqrmnt" } else { "NoRptgRqrmnt" }, |writer| {
            if let Some(valuation) = self.valuation {
                writer.value("RptgTp", if self.two_sided { "TWOS" } else { "SWOS" })?;
                writer.value("Pairg", if self.paired { "PARD" } else { "UNPR" })?;
                writer.value("Rcncltn", if self.reconciled { "RECO" } else { "NREC" })?;
                writer.value("ValtnRcncltn", valuation.code())?;
            }
            writer.value("Rvvd", &self.revived.to_string())?;
            writer.value("FrthrMod", &self.further_modifications.to_string())
        })
    }
}

/// Returns the key that groups and sorts results by their parties.
fn parties_key(outcome: &StoredResult) -> impl Ord + use<> {
    let result = &outcome.result;
    let Parties { counterparty_1, submitter, responsible } = result.parties();
    (counterparty_1, result.counterparty_2.clone(), outcome.has_client_code, submitter, responsible)
}

fn write_parties(writer: &mut Writer, outcome: &StoredResult) -> Result<(), SchemaViolation> {
    let result = &outcome.result;
    let other = if outcome.has_client_code { "OthrCtrPty/Ntrl/Id/Id" } else { "OthrCtrPty/Lgl/LEI" };
    writer.value("RptgCtrPty/LEI", &result.counterparty_1)?;
    writer.value(other, &result.counterparty_2)?;
    if let Some(lei) = &result.submitter {
        writer.value("RptSubmitgNtty/LEI", lei)?;
    }
    if let Some(lei) = &result.responsible {
        writer.value("NttyRspnsblForRpt/LEI", lei)?;
    }
    Ok(())
}

fn write_derivative(writer: &mut Writer, uti: &str, criteria: &str) -> Result<(), SchemaViolation> {
    if !writer.attempt(|writer| writer.value("TxId/UnqIdr/UnqTxIdr", uti)) {
        writer.value("TxId/UnqIdr/Prtry/Id", uti)?;
    }
    writer.insert("MtchgCrit", criteria)
}
