//! Results as one auth.091 (Article 3(5); Guidelines, Table 97): by categories, and within them by counterparties.

use std::{
    borrow::Borrow,
    collections::BTreeMap,
    io::{self, Write},
};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{Reconciliation, StoredResult, Valuation};
use crate::{
    derivative::Parties,
    iso20022::{SchemaViolation, Writer, grammar::AUTH_091},
    values::{Groups, Lei, Sorter},
};

/// The categories of Table 3 of the Annex, by which auth.091 groups results. The fields' order is that of the groups.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

/// The categories and parties that the results of one `TxDtls` element share. The fields' order is that of the groups.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FeedbackGroup {
    categories: Categories,
    counterparty_1: Option<Lei>,
    counterparty_2: Box<str>,
    has_client_code: bool,
    submitter: Option<Lei>,
    responsible: Option<Lei>,
}

/// What auth.091 says of one derivative beyond its group: its UTI and its matching criteria.
#[derive(Clone, Serialize, Deserialize)]
pub struct DerivativeEntry {
    uti: Box<str>,
    criteria: Box<str>,
}

/// Writes the results as one auth.091. What the message needs of each waits in `sorter`, which begins empty.
pub fn write_feedback<T: Borrow<StoredResult>>(
    outcomes: impl Iterator<Item = io::Result<T>>,
    mut sorter: impl Sorter<FeedbackGroup, DerivativeEntry>,
    day: NaiveDate,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut totals: BTreeMap<Categories, usize> = BTreeMap::new();
    for outcome in outcomes {
        let outcome = outcome?;
        let stored = outcome.borrow();
        let group = FeedbackGroup::of(stored);
        *totals.entry(group.categories).or_default() += 1;
        let entry =
            DerivativeEntry { uti: stored.result.uti.as_str().into(), criteria: stored.criteria.as_str().into() };
        sorter.add(group, entry)?;
    }
    sorter.put_in_order()?;
    let mut groups = Groups::new(|| sorter.items());

    let mut writer = Writer::document(&AUTH_091);
    writer.open("DerivsTradRcncltnSttstclRpt")?;
    writer.open("RcncltnSttstcs")?;
    if totals.is_empty() {
        writer.value("DataSetActn", "NOTX")?;
    }
    for (categories, total) in totals {
        writer.new_line();
        writer.open("Rpt")?;
        writer.value("RefDt", &day.to_string())?;
        writer.element("RcncltnCtgrs", |writer| categories.write(writer))?;
        writer.value("TtlNbOfTxs", &total.to_string())?;
        while groups.next_key()?.is_some_and(|next| next.categories == categories) {
            let mut count = 0_usize;
            let Some((group, derivatives)) = groups.next_group(FeedbackGroup::eq, &mut |_| count += 1)? else { break };
            writer.new_line();
            writer.open("TxDtls")?;
            writer.element("CtrPtyId", |writer| group.write_parties(writer))?;
            writer.value("TtlNbOfTxs", &count.to_string())?;
            for derivative in derivatives {
                let DerivativeEntry { uti, criteria } = derivative?;
                writer.new_line();
                writer.element("RcncltnRpt", |writer| write_derivative(writer, &uti, &criteria))?;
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

impl FeedbackGroup {
    fn of(StoredResult { result, has_client_code, .. }: &StoredResult) -> Self {
        let Parties { counterparty_1, submitter, responsible } = result.parties();
        Self {
            categories: Categories::of(result),
            counterparty_1,
            counterparty_2: result.counterparty_2.as_str().into(),
            has_client_code: *has_client_code,
            submitter,
            responsible,
        }
    }

    fn write_parties(&self, writer: &mut Writer) -> Result<(), SchemaViolation> {
        let other = if self.has_client_code { "OthrCtrPty/Ntrl/Id/Id" } else { "OthrCtrPty/Lgl/LEI" };
        let parties = [
            ("RptgCtrPty/LEI", self.counterparty_1.as_ref().map(Lei::as_str)),
            (other, Some(&*self.counterparty_2)),
            ("RptSubmitgNtty/LEI", self.submitter.as_ref().map(Lei::as_str)),
            ("NttyRspnsblForRpt/LEI", self.responsible.as_ref().map(Lei::as_str)),
        ];
        for (path, party) in parties {
            if let Some(party) = party {
                writer.value(path, party)?;
            }
        }
        Ok(())
    }
}

fn write_derivative(writer: &mut Writer, uti: &str, criteria: &str) -> Result<(), SchemaViolation> {
    if !writer.attempt(|writer| writer.value("TxId/UnqIdr/UnqTxIdr", uti)) {
        writer.value("TxId/UnqIdr/Prtry/Id", uti)?;
    }
    writer.insert("MtchgCrit", criteria)
}
