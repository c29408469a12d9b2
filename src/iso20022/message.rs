//! The messages that are read into records: which element of each fills which slot, and how each is written back.

use std::{fmt, sync::LazyLock};

use super::{
    Misfit, Record, Slot, Writer,
    grammar::{AUTH_030, AUTH_078, AUTH_107, ElementId, Grammar},
    slot::{LOOKUP_PATH, TRADE_REPORT_PATH},
};

/// Field 2.151, and the element by which auth.030 says it.
const ACTION_ELEMENTS: [(&str, &str); 8] = [
    ("NEWT", "New"),
    ("MODI", "Mod"),
    ("CORR", "Crrctn"),
    ("TERM", "Termntn"),
    ("POSC", "PosCmpnt"),
    ("VALU", "ValtnUpd"),
    ("EROR", "Err"),
    ("REVI", "Rvv"),
];
const TRADE_STATE_PATH: &str = "DerivsTradStatRpt/TradData/Stat";

pub struct Message {
    pub grammar: &'static Grammar,
    pub(super) bindings: Vec<Binding>,
}

/// What an element does to the record. One with no slot is validated and not kept.
#[derive(Clone, Copy, Default)]
pub(super) struct Binding {
    pub slot: Option<Slot>,
    pub is_row: bool,
    pub begins_record: bool,
    pub implies: Option<(Slot, &'static str)>,
}

/// auth.030: what firms submit.
pub static TRADE_REPORTS: LazyLock<Message> = LazyLock::new(|| {
    let mut message = Message::unbound(&AUTH_030);
    for (code, element) in ACTION_ELEMENTS {
        let binding = message.bind_record(&format!("{TRADE_REPORT_PATH}/{element}"), Slot::trade(""));
        binding.implies = Some((Slot::trade("ActnTp"), code));
    }
    message
});

/// auth.107: the states of derivatives.
pub static TRADE_STATES: LazyLock<Message> = LazyLock::new(|| {
    let mut message = Message::unbound(&AUTH_107);
    message.bind_record(TRADE_STATE_PATH, Slot::trade(""));
    for name in ["ActnTp", "Lvl"] {
        message.bind(message.element(&format!("{TRADE_STATE_PATH}/CmonTradData/CtrctMod/{name}")), Slot::trade(name));
    }
    message
});

/// auth.078: the keys that a repository seeks the other side of.
pub static LOOKUPS: LazyLock<Message> = LazyLock::new(|| {
    let mut message = Message::unbound(&AUTH_078);
    message.bind_record(LOOKUP_PATH, Slot::lookup(""));
    message
});

impl Message {
    fn unbound(grammar: &'static Grammar) -> Self {
        Self { grammar, bindings: vec![Binding::default(); grammar.elements.len()] }
    }

    fn element(&self, path: &str) -> ElementId {
        self.grammar.element_at(path).unwrap_or_else(|| panic!("{} has no {path}", self.grammar.name()))
    }

    fn bind_record(&mut self, path: &str, root: Slot) -> &mut Binding {
        let element = self.element(path);
        self.bind(element, root);
        self.bindings[element] = Binding { begins_record: true, ..Binding::default() };
        &mut self.bindings[element]
    }

    /// Binds an element to a slot, and all below the two by name.
    fn bind(&mut self, element: ElementId, slot: Slot) {
        let is_row = slot.repeats() && slot.kind().is_none();
        self.bindings[element] = Binding { slot: Some(slot), is_row, ..Binding::default() };
        for child in self.grammar.elements[element].children() {
            if let Some(slot) = slot.child(self.grammar.elements[child].name) {
                self.bind(child, slot);
            }
        }
    }

    /// The one element directly inside `Document`.
    pub(super) fn body_name(&self) -> &'static str {
        self.grammar.elements.get(1).map_or("", |body| body.name)
    }
}

impl PartialEq for Message {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.grammar.name())
    }
}

/// An auth.030 document.
pub fn write_trade_reports<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, Misfit> {
    let (root, action) = (Slot::trade(""), Slot::trade("ActnTp"));
    let mut writer = with_header(&AUTH_030, "DerivsTradRpt", records.len())?;
    for record in records {
        let element = ACTION_ELEMENTS.iter().find(|(code, _)| record.text(action) == Some(code));
        writer.element("Rpt", |writer| {
            writer.element(element.map_or("(no action type)", |(_, element)| element), |writer| {
                let parts = record.whole().find(root).into_iter().flat_map(|trade| trade.children());
                parts.filter(|part| part.slot() != action).try_for_each(|part| writer.copy(part))
            })
        })?;
        writer.new_line();
    }
    writer.finish()
}

/// An auth.107 document.
pub fn write_trade_states<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, Misfit> {
    let [parties, contract, transaction, action, level] =
        ["CtrPtySpcfcData", "CmonTradData/CtrctData", "CmonTradData/TxData", "ActnTp", "Lvl"].map(Slot::trade);
    let mut writer = with_header(&AUTH_107, "DerivsTradStatRpt", records.len())?;
    if records.len() == 0 {
        writer.value("DataSetActn", "NOTX")?;
    }
    for record in records {
        let copy = |writer: &mut Writer, slot| record.whole().all(slot).try_for_each(|part| writer.copy(part));
        writer.element("Stat", |writer| {
            copy(writer, parties)?;
            writer.element("CmonTradData", |writer| {
                copy(writer, contract)?;
                copy(writer, transaction)?;
                writer.element("CtrctMod", |writer| {
                    copy(writer, action)?;
                    copy(writer, level)
                })
            })
        })?;
        writer.new_line();
    }
    writer.finish()
}

/// An auth.078 document, from (UTI, LEI of counterparty 1, LEI of counterparty 2).
pub fn write_lookups<'a>(keys: impl Iterator<Item = [&'a str; 3]>) -> Result<String, Misfit> {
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

fn with_header(grammar: &'static Grammar, body: &str, records: usize) -> Result<Writer, Misfit> {
    let mut writer = Writer::document(grammar);
    writer.open(body)?;
    writer.value("RptHdr/NbRcrds", &records.to_string())?;
    writer.open("TradData")?;
    writer.new_line();
    Ok(writer)
}
