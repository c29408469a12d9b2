//! What tells one report from another, and whose it is, for a trade report and a margin report alike.

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{
    Counterparty, Field, either,
    field::{self, margin},
};
use crate::{
    iso20022::{Record, SchemaViolation, Writer},
    values::{Lei, time, time::Timestamp},
};

/// The three entities that may see a report: counterparty 1, the submitter and the entity responsible for reporting.
/// They are fields 1.4, 1.2 and 1.3, or 3.4, 3.2 and 3.3.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Parties {
    pub counterparty_1: Option<Lei>,
    pub submitter: Option<Lei>,
    pub responsible: Option<Lei>,
}

/// The fields that identify a report in a rejection or a warning, such as its UTI, action type and event date.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportHeader {
    pub action: Option<String>,
    pub reported_at: Option<Timestamp>,
    pub event_type: Option<String>,
    pub event_date: Option<NaiveDate>,
    pub counterparty_2: Option<Counterparty>,
    pub uti: Option<String>,
    pub portfolio_code: Option<String>,
}

impl Parties {
    /// Whether the party is one of the three.
    pub fn names(&self, party: Lei) -> bool {
        [self.counterparty_1, self.submitter, self.responsible].contains(&Some(party))
    }

    pub fn of(record: &Record) -> Self {
        let lei = |of_trade, of_margin| either(record, of_trade, of_margin).text(record)?.parse().ok();
        Self {
            counterparty_1: lei(field::COUNTERPARTY_1, margin::COUNTERPARTY_1),
            submitter: lei(field::SUBMITTING_ENTITY, margin::SUBMITTING_ENTITY),
            responsible: lei(field::RESPONSIBLE_ENTITY, margin::RESPONSIBLE_ENTITY),
        }
    }

    /// As `CtrPtyId` of auth.092 and auth.106.
    pub fn write(&self, writer: &mut Writer) -> Result<(), SchemaViolation> {
        let all = [
            ("RptgCtrPty/LEI", self.counterparty_1),
            ("RptSubmitgNtty/LEI", self.submitter),
            ("NttyRspnsblForRpt/LEI", self.responsible),
        ];
        writer.element("CtrPtyId", |writer| {
            all.into_iter().try_for_each(|(path, lei)| lei.map_or(Ok(()), |lei| writer.value(path, lei.as_str())))
        })
    }
}

impl ReportHeader {
    pub fn of(record: &Record) -> Self {
        let of = |of_trade, of_margin| either(record, of_trade, of_margin);
        let text = |field: Field| field.text(record).map(String::from);
        Self {
            action: text(of(field::ACTION_TYPE, margin::ACTION_TYPE)),
            reported_at: of(field::REPORTING_TIMESTAMP, margin::REPORTING_TIMESTAMP).timestamp(record),
            event_type: text(field::EVENT_TYPE),
            event_date: of(field::EVENT_DATE, margin::EVENT_DATE).date(record),
            counterparty_2: Counterparty::of(of(field::COUNTERPARTY_2, margin::COUNTERPARTY_2), record),
            uti: text(of(field::UTI, margin::UTI)),
            portfolio_code: text(margin::PORTFOLIO_CODE),
        }
    }

    /// As `TxId` of auth.092 and auth.106. Every part is optional, and one that the message cannot carry is left out.
    pub fn write(&self, writer: &mut Writer) -> Result<(), SchemaViolation> {
        writer.element("TxId", |writer| {
            let mut put =
                |path, text: Option<&str>| text.is_some_and(|text| writer.attempt(|writer| writer.value(path, text)));
            put("ActnTp", self.action.as_deref());
            put("RptgTmStmp", self.reported_at.map(time::spelt).as_deref());
            put("DerivEvtTp", self.event_type.as_deref());
            put("DerivEvtTmStmp/Dt", self.event_date.map(|date| date.to_string()).as_deref());
            let is_client = matches!(self.counterparty_2, Some(Counterparty::Client(_)));
            let other = if is_client { "OthrCtrPty/Ntrl/Id/Id/Id" } else { "OthrCtrPty/Lgl/Id/LEI" };
            put(other, self.counterparty_2.as_ref().map(Counterparty::as_str));
            if !put("UnqIdr/UnqTxIdr", self.uti.as_deref()) {
                put("UnqIdr/Prtry/Id", self.uti.as_deref());
            }
            put("CollPrtflCd/Prtfl/Cd", self.portfolio_code.as_deref());
            Ok(())
        })
    }
}
