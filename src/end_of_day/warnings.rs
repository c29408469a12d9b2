//! Article 4(1)(e) to (g): missing and stale valuations and margins, and abnormal notionals, as one auth.106
//! (Guidelines, paragraphs 625 to 650).

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Write},
};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::Thresholds;
use crate::{
    derivative::{
        Parties, ReportHeader, State,
        field::{ACTION_TYPE, NOTIONAL_1, VALUATION_AMOUNT, VALUATION_TIMESTAMP, margin, slot},
        is_of_nfc_minus,
    },
    iso20022::{Record, SchemaViolation, Writer, grammar::AUTH_106},
    reference::Rates,
    values::{time, time::Timestamp},
};

/// One that is exactly this old is still fine.
const MAX_AGE_IN_DAYS: i64 = 14;
/// The message demands a collateral timestamp even where no margin was ever reported.
const NEVER: &str = "1900-01-01T00:00:00Z";

/// One of the three kinds of warning in auth.106.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Section {
    Valuations,
    Margins,
    Notionals,
}

/// The counts of a section: all that were looked at, those that are missing or abnormal, those that are stale.
type Counts = [u64; 3];

/// A derivative or report that is warned of, or a number of them that are fine.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Warning {
    pub parties: Parties,
    section: Section,
    counts: Counts,
    /// The content of `TxDtls`.
    details: Option<String>,
}

/// Finds a day's missing valuations, missing margins and abnormal values (Article 4(1)(e) to (g)).
pub struct WarningChecker<'a> {
    day: NaiveDate,
    thresholds: &'a Thresholds,
    rates: Rates,
    fine: BTreeMap<(Parties, Section), u64>,
    /// Currencies whose amounts could not be held to a threshold.
    pub without_rate: BTreeSet<String>,
}

impl Section {
    const ALL: [Self; 3] = [Self::Valuations, Self::Margins, Self::Notionals];

    /// Its element, and those of its counts.
    fn names(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Valuations => {
                ("MssngValtn", &["NbOfOutsdngDerivs", "NbOfOutsdngDerivsWthNoValtn", "NbOfOutsdngDerivsWthOutdtdValtn"])
            }
            Self::Margins => (
                "MssngMrgnInf",
                &["NbOfOutsdngDerivs", "NbOfOutsdngDerivsWthNoMrgnInf", "NbOfOutsdngDerivsWthOutdtdMrgnInf"],
            ),
            Self::Notionals => ("AbnrmlVals", &["NbOfDerivsRptd", "NbOfDerivsRptdWthOtlrs"]),
        }
    }
}

impl<'a> WarningChecker<'a> {
    pub fn new(day: NaiveDate, thresholds: &'a Thresholds, rates: Rates) -> Self {
        Self { day, thresholds, rates, fine: BTreeMap::new(), without_rate: BTreeSet::new() }
    }

    /// For a derivative that is outstanding, and the margin that covers it.
    pub fn outstanding(
        &mut self,
        State { record, .. }: &State,
        parties: Parties,
        margin: Option<&Record>,
    ) -> Result<[Option<Warning>; 2], SchemaViolation> {
        if is_of_nfc_minus(record) {
            return Ok([None, None]);
        }
        let is_stale = |moment: Option<Timestamp>| {
            moment.is_none_or(|moment| (self.day - moment.date_naive()).num_days() > MAX_AGE_IN_DAYS)
        };
        let (is_valued, valued_at) = (VALUATION_AMOUNT.text(record).is_some(), VALUATION_TIMESTAMP.timestamp(record));
        let margined_at = margin.and_then(|margin| margin::COLLATERAL_TIMESTAMP.timestamp(margin));
        let of_valuation = [!is_valued, is_valued && is_stale(valued_at)];
        let of_margin = [
            margin.is_none(),
            margin.is_some_and(|margin| !margin::CATEGORY.is(margin, "UNCL") && is_stale(margined_at)),
        ];
        let valuation = self.judge(Section::Valuations, parties, record, of_valuation, |writer| {
            let amount = record.whole().find(VALUATION_AMOUNT.scope()).filter(|_| is_valued);
            amount.map_or(Ok(()), |amount| writer.copy_as("ValtnAmt", amount))?;
            valued_at.map_or(Ok(()), |moment| writer.value("ValtnTmStmp/DtTm", &time::spelt(moment)))
        });
        let write_margin = |writer: &mut Writer| {
            if !writer.attempt(|writer| writer.value("CollTmStmp", &margined_at.map(time::spelt).unwrap_or_default())) {
                writer.value("CollTmStmp", NEVER)?;
            }
            Ok(())
        };
        Ok([valuation?, self.judge(Section::Margins, parties, record, of_margin, write_margin)?])
    }

    /// For a trade report that was accepted that day.
    pub fn reported(&mut self, report: &Record, parties: Parties) -> Result<Option<Warning>, SchemaViolation> {
        if !ACTION_TYPE.text(report).is_some_and(|action| ["NEWT", "POSC", "MODI", "CORR"].contains(&&*action)) {
            return Ok(None);
        }
        let mut outliers = self.thresholds.outliers(report, &self.rates, &mut self.without_rate);
        self.judge(Section::Notionals, parties, report, [!outliers.is_empty(), false], |writer| {
            // The message demands the first leg's notional whether or not it is abnormal.
            outliers.replace(NOTIONAL_1.scope(), report.whole().find(NOTIONAL_1.scope()));
            ["TX/NtnlAmt", "TX/NtnlQty"]
                .into_iter()
                .filter_map(|path| outliers.whole().find(slot(path)))
                .try_for_each(|part| writer.copy(part))
        })
    }

    fn judge(
        &mut self,
        section: Section,
        parties: Parties,
        record: &Record,
        [is_missing, is_stale]: [bool; 2],
        write: impl FnOnce(&mut Writer) -> Result<(), SchemaViolation>,
    ) -> Result<Option<Warning>, SchemaViolation> {
        if !is_missing && !is_stale {
            *self.fine.entry((parties, section)).or_default() += 1;
            return Ok(None);
        }
        let path = format!("DerivsTradWrnngsRpt/WrnngsSttstcs/Rpt/{}/Rpt/Wrnngs/TxDtls", section.names().0);
        let details = Writer::fragment(&AUTH_106, AUTH_106.element_at(&path).unwrap_or(0), |writer| {
            ReportHeader::of(record).write(writer)?;
            write(writer)
        })?;
        Ok(Some(Warning { parties, section, counts: [1, is_missing.into(), is_stale.into()], details: Some(details) }))
    }

    /// The counts of all that was fine.
    pub fn take_fine(&mut self) -> impl Iterator<Item = Warning> + use<> {
        let fine = std::mem::take(&mut self.fine).into_iter();
        fine.map(|((parties, section), count)| Warning { parties, section, counts: [count, 0, 0], details: None })
    }
}

pub fn write_warnings(
    mut warnings: Vec<Warning>,
    day: NaiveDate,
    thresholds: &Thresholds,
    out: &mut impl Write,
) -> io::Result<()> {
    warnings.sort_by_key(|warning| (warning.section, warning.parties));
    let mut writer = Writer::document(&AUTH_106);
    writer.comment(&thresholds.in_words());
    writer.open("DerivsTradWrnngsRpt")?;
    writer.open("WrnngsSttstcs")?;
    if warnings.is_empty() {
        writer.value("DataSetActn", "NOTX")?;
    } else {
        writer.open("Rpt")?;
        writer.value("RefDt", &day.to_string())?;
        for section in Section::ALL {
            let [start, end] = [false, true].map(|is_end| {
                warnings.partition_point(|warning| warning.section < section || (is_end && warning.section == section))
            });
            write_section(&mut writer, section, &warnings[start..end], out)?;
        }
    }
    out.write_all(writer.finish()?.as_bytes())
}

fn write_section(writer: &mut Writer, section: Section, warnings: &[Warning], out: &mut impl Write) -> io::Result<()> {
    let (name, counts) = section.names();
    let write_counts = |writer: &mut Writer, of: &[Warning]| {
        let total = |at: usize| of.iter().map(|warning| warning.counts[at]).sum::<u64>().to_string();
        counts.iter().enumerate().try_for_each(|(at, name)| writer.value(name, &total(at)))
    };
    writer.new_line();
    if warnings.is_empty() {
        return Ok(writer.value(&format!("{name}/DataSetActn"), "NOTX")?);
    }
    writer.open(name)?;
    writer.open("Rpt")?;
    write_counts(writer, warnings)?;
    for alike in warnings.chunk_by(|a, b| a.parties == b.parties) {
        writer.new_line();
        writer.open("Wrnngs")?;
        alike[0].parties.write(writer)?;
        write_counts(writer, alike)?;
        for details in alike.iter().filter_map(|warning| warning.details.as_ref()) {
            writer.new_line();
            writer.insert("TxDtls", details)?;
            writer.drain_into(out)?;
        }
        writer.close()?;
    }
    writer.close()?;
    Ok(writer.close()?)
}
