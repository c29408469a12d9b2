//! The messages that are a list of records, and how a record is written into each.

use std::{io, sync::LazyLock};

use super::{
    Record, SchemaViolation, Slot, Writer,
    grammar::{
        AUTH_030, AUTH_030_OUT, AUTH_078, AUTH_107, AUTH_107_OUT, AUTH_108, AUTH_108_OUT, AUTH_109, ElementId, Grammar,
    },
    message::Reports,
    template_cache,
};

/// A kind of end-of-day file that lists records for a client: trade or margin reports, or their states.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Listing {
    TradeReports,
    MarginReports,
    TradeStates,
    MarginStates,
}

impl Listing {
    fn grammar_and_item(self) -> (&'static Grammar, &'static str) {
        match self {
            Self::TradeReports => (&AUTH_030_OUT, "Rpt"),
            Self::MarginReports => (&AUTH_108_OUT, "Rpt"),
            Self::TradeStates => (&AUTH_107_OUT, "Stat"),
            Self::MarginStates => (&AUTH_109, "Stat"),
        }
    }

    /// One record, for [`Listing::write`], and what of it the message has no room for. Only a trade state has a flag.
    pub fn item(self, record: &Record, flag: Option<&str>) -> Result<(String, Vec<Slot>), SchemaViolation> {
        let (grammar, item) = self.grammar_and_item();
        let content = |writer: &mut Writer| match self {
            Self::TradeReports | Self::MarginReports => write_report(writer, record),
            Self::MarginStates => {
                let (action, _) = Reports::of(record).action_of(record);
                write_all_but(writer, record, action)?;
                writer.unless_empty("CtrctMod", |writer| {
                    record.whole().all(action).try_for_each(|part| writer.copy(part))
                })
            }
            Self::TradeStates => {
                write_trade_state(writer, record)?;
                flag.map_or(Ok(()), |flag| writer.value("TechAttrbts/RcncltnFlg", flag))
            }
        };
        fragment(grammar, item, record, flag, content)
            .map(|item| (item, Vec::new()))
            .or_else(|_| Writer::fragment_of_what_fits(grammar, element_of(grammar, item), content))
    }

    /// A document of `count` items.
    pub fn write(
        self,
        count: usize,
        items: impl Iterator<Item = io::Result<String>>,
        out: &mut impl io::Write,
    ) -> io::Result<()> {
        let (grammar, name) = self.grammar_and_item();
        let mut writer = with_header(grammar, count)?;
        for item in items {
            writer.insert(name, &item?)?;
            writer.new_line();
            writer.drain_into(out)?;
        }
        out.write_all(writer.finish()?.as_bytes())
    }
}

/// An auth.030 document, as a firm sends it.
pub fn write_trade_reports<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, SchemaViolation> {
    write_list(&AUTH_030, "Rpt", records, write_report)
}

/// An auth.108 document, as a firm sends it.
pub fn write_margin_reports<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, SchemaViolation> {
    write_list(&AUTH_108, "Rpt", records, write_report)
}

/// An auth.107 document in the ISO base schema, which has room for every value.
pub fn write_trade_states<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, SchemaViolation> {
    write_list(&AUTH_107, "Stat", records, write_trade_state)
}

/// An auth.078 document, from (UTI, LEI of counterparty 1, LEI of counterparty 2).
pub fn write_lookups<'a>(keys: impl Iterator<Item = [&'a str; 3]>) -> Result<String, SchemaViolation> {
    let mut writer = Writer::document(&AUTH_078);
    writer.open("SctiesFincgRptgPairgReq")?;
    for [uti, first, second] in keys {
        writer.element("TxId", |writer| {
            writer.value("RptgCtrPty/LEI", first)?;
            writer.value("OthrCtrPty/Lgl/LEI", second)?;
            writer.value("UnqTradIdr", uti)
        })?;
        writer.new_line();
    }
    writer.finish()
}

fn write_list<'a>(
    grammar: &'static Grammar,
    item: &str,
    records: impl ExactSizeIterator<Item = &'a Record>,
    write: fn(&mut Writer, &Record) -> Result<(), SchemaViolation>,
) -> Result<String, SchemaViolation> {
    let mut writer = with_header(grammar, records.len())?;
    for record in records {
        writer.insert(item, &fragment(grammar, item, record, None, |writer| write(writer, record))?)?;
        writer.new_line();
    }
    writer.finish()
}

fn element_of(grammar: &Grammar, item: &str) -> ElementId {
    ["TradData", item].into_iter().try_fold(1, |parent, name| grammar.child(parent, name)).unwrap_or(0)
}

fn fragment(
    grammar: &'static Grammar,
    item: &str,
    record: &Record,
    flag: Option<&str>,
    content: impl FnOnce(&mut Writer) -> Result<(), SchemaViolation>,
) -> Result<String, SchemaViolation> {
    let (_, action) = Reports::of(record).action_of(record);
    template_cache::fragment(grammar, element_of(grammar, item), record, [action, flag.unwrap_or_default()], content)
}

fn with_header(grammar: &'static Grammar, records: usize) -> Result<Writer, SchemaViolation> {
    let mut writer = Writer::document(grammar);
    writer.open(grammar.body_name())?;
    writer.value("RptHdr/NbRcrds", &records.to_string())?;
    writer.open("TradData")?;
    if records == 0 {
        writer.value("DataSetActn", "NOTX")?;
    }
    writer.new_line();
    Ok(writer)
}

fn write_report(writer: &mut Writer, record: &Record) -> Result<(), SchemaViolation> {
    let (action, element) = Reports::of(record).action_of(record);
    writer.element(element, |writer| write_all_but(writer, record, action))
}

fn write_all_but(writer: &mut Writer, record: &Record, action: Slot) -> Result<(), SchemaViolation> {
    let parts = record.whole().children().flat_map(|report| report.children());
    parts.filter(|part| part.slot() != action).try_for_each(|part| writer.copy(part))
}

fn write_trade_state(writer: &mut Writer, record: &Record) -> Result<(), SchemaViolation> {
    static SLOTS: LazyLock<[Slot; 5]> = LazyLock::new(|| {
        ["CtrPtySpcfcData", "CmonTradData/CtrctData", "CmonTradData/TxData", "ActnTp", "Lvl"].map(Slot::trade)
    });
    let [parties, contract, transaction, action, level] = *SLOTS;
    let copy = |writer: &mut Writer, slot| record.whole().all(slot).try_for_each(|part| writer.copy(part));
    copy(writer, parties)?;
    writer.element("CmonTradData", |writer| {
        copy(writer, contract)?;
        copy(writer, transaction)?;
        writer.element("CtrctMod", |writer| {
            copy(writer, action)?;
            copy(writer, level)
        })
    })
}
