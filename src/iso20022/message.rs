//! The messages that are read into records: which element of each fills which slot, and how each is written back.

use std::{fmt, sync::LazyLock};

use super::{
    Kind, Misfit, Record, Slot, Writer,
    grammar::{AUTH_030, AUTH_078, AUTH_107, AUTH_108, ElementId, Grammar},
    slot::{LOOKUP_PATH, MARGIN_REPORT_PATH, TRADE_REPORT_PATH},
};

/// A message whose reports are each named by an action type.
struct Reports {
    path: &'static str,
    root: fn(&str) -> Slot,
    /// Each code, and the element that says it.
    actions: &'static [(&'static str, &'static str)],
}

const TRADES: Reports = Reports {
    path: TRADE_REPORT_PATH,
    root: Slot::trade,
    actions: &[
        ("NEWT", "New"),
        ("MODI", "Mod"),
        ("CORR", "Crrctn"),
        ("TERM", "Termntn"),
        ("POSC", "PosCmpnt"),
        ("VALU", "ValtnUpd"),
        ("EROR", "Err"),
        ("REVI", "Rvv"),
    ],
};
const MARGINS: Reports = Reports {
    path: MARGIN_REPORT_PATH,
    root: Slot::margin,
    actions: &[("MARU", "MrgnUpd"), ("CORR", "Crrctn"), ("NEWT", "New"), ("EROR", "Err")],
};
/// What the ISO base message allows in places where a report under EMIR has only other notations.
const NOTATIONS: [&str; 5] = ["Sgn", "Unit", "Dcml", "Yld", "BsisPtSprd"];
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
    /// It has no slot, and passing over it would change a number.
    pub is_foreign: bool,
}

/// auth.030: what firms submit about a derivative.
pub static TRADE_REPORTS: LazyLock<Message> = LazyLock::new(|| TRADES.bound_to(&AUTH_030));

/// auth.108: what they submit about its collateral.
pub static MARGIN_REPORTS: LazyLock<Message> = LazyLock::new(|| MARGINS.bound_to(&AUTH_108));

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
            let name = self.grammar.elements[child].name;
            match slot.child(name) {
                Some(slot) => self.bind(child, slot),
                None => {
                    self.bindings[child].is_foreign =
                        NOTATIONS.contains(&name) && slot.subtree().any(|below| below.kind() == Some(Kind::Decimal))
                }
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

impl Reports {
    fn bound_to(&self, grammar: &'static Grammar) -> Message {
        let mut message = Message::unbound(grammar);
        for (code, element) in self.actions {
            let binding = message.bind_record(&format!("{}/{element}", self.path), (self.root)(""));
            binding.implies = Some(((self.root)("ActnTp"), code));
        }
        message
    }

    fn write<'a>(
        &self,
        message: &Message,
        records: impl ExactSizeIterator<Item = &'a Record>,
    ) -> Result<String, Misfit> {
        let (root, action) = ((self.root)(""), (self.root)("ActnTp"));
        let mut writer = with_header(message, records.len())?;
        for record in records {
            let element = self.actions.iter().find(|(code, _)| record.text(action) == Some(code));
            writer.element("Rpt", |writer| {
                writer.element(element.map_or("(no action type)", |(_, element)| element), |writer| {
                    let parts = record.whole().find(root).into_iter().flat_map(|report| report.children());
                    parts.filter(|part| part.slot() != action).try_for_each(|part| writer.copy(part))
                })
            })?;
            writer.new_line();
        }
        writer.finish()
    }
}

/// Where a report has a slot, or would have it, from the element that names its action type.
pub fn path_in(record: &Record, slot: Slot) -> String {
    let reports = if record.is_margin() { MARGINS } else { TRADES };
    let action = (reports.root)("ActnTp");
    let element =
        reports.actions.iter().find(|(code, _)| record.text(action) == Some(code)).map_or("", |(_, element)| element);
    if slot == action { element.into() } else { format!("{element}/{}", slot.path()) }
}

/// An auth.030 document.
pub fn write_trade_reports<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, Misfit> {
    TRADES.write(&TRADE_REPORTS, records)
}

/// An auth.108 document.
pub fn write_margin_reports<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, Misfit> {
    MARGINS.write(&MARGIN_REPORTS, records)
}

/// An auth.107 document.
pub fn write_trade_states<'a>(records: impl ExactSizeIterator<Item = &'a Record>) -> Result<String, Misfit> {
    let [parties, contract, transaction, action, level] =
        ["CtrPtySpcfcData", "CmonTradData/CtrctData", "CmonTradData/TxData", "ActnTp", "Lvl"].map(Slot::trade);
    let mut writer = with_header(&TRADE_STATES, records.len())?;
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

fn with_header(message: &Message, records: usize) -> Result<Writer, Misfit> {
    let mut writer = Writer::document(message.grammar);
    writer.open(message.body_name())?;
    writer.value("RptHdr/NbRcrds", &records.to_string())?;
    writer.open("TradData")?;
    if records == 0 {
        writer.value("DataSetActn", "NOTX")?;
    }
    writer.new_line();
    Ok(writer)
}
