//! The files that go out: one message under its business header, written as it grows.

use std::io::{self, Write};

use chrono::NaiveDate;
use quick_xml::{
    escape::{escape, unescape},
    events::Event,
};
use zip::{
    ZipWriter,
    write::{SimpleFileOptions, StreamWriter},
};

use super::{FileName, FileStatus, Instrument, InstrumentFinding, InstrumentVerdict, ListChange, RecordStatus};
use crate::{
    iso20022::{
        self, SchemaViolation, Slot, Writer,
        grammar::{DATINS, DLTINS, FDBINS, FULINS, Grammar, RMDINS},
    },
    values::time::{self, Timestamp},
};

const MAX_DESCRIPTION: usize = 350;

/// The ISO 20022 business application header (`head.001`) of a file of instruments.
#[derive(Debug, Clone, Default)]
pub struct Header {
    pub from: String,
    pub to: String,
    pub id: String,
    pub definition: String,
    pub created: String,
}

/// A streaming writer of one ISO 20022 message about instruments, with its business header.
pub struct MessageWriter<W: Write> {
    out: W,
    writer: Writer,
    pub records: usize,
}

impl Header {
    pub fn of(name: &FileName, now: Timestamp) -> Self {
        let code = |party: &super::Party| {
            if party.0 == "FIRDS" {
                "EU".into()
            } else {
                party.0.strip_prefix("NCA").or(party.mic()).unwrap_or_default().to_owned()
            }
        };
        Self {
            from: code(&name.sender),
            to: code(&name.recipient),
            id: name.keys.clone(),
            definition: DATINS.name().into(),
            created: time::spelt(now),
        }
    }

    pub fn public(name: &str, now: Timestamp) -> Self {
        Self {
            from: "EU".into(),
            to: "Public".into(),
            id: name.into(),
            definition: String::new(),
            created: time::spelt(now),
        }
    }

    /// Reads the header from a file's first bytes, if they hold one whose parts can be quoted.
    pub(super) fn read(start: &[u8]) -> Option<Self> {
        let (text, ..) = iso20022::encoding_of(start).ok()?.decode(start);
        let mut xml = quick_xml::Reader::from_str(&text);
        let mut path = String::new();
        let mut header = Self::default();
        let mut value = String::new();
        loop {
            match xml.read_event().ok()? {
                Event::Start(tag) => {
                    (path, value) =
                        (format!("{path}/{}", String::from_utf8_lossy(tag.local_name().as_ref())), String::new())
                }
                Event::End(_) if path.ends_with("/AppHdr") => return Some(header),
                Event::End(_) => {
                    let part = match path.split_once("/AppHdr/").map_or("", |(_, below)| below) {
                        "Fr/OrgId/Id/OrgId/Othr/Id" => &mut header.from,
                        "To/OrgId/Id/OrgId/Othr/Id" => &mut header.to,
                        "BizMsgIdr" => &mut header.id,
                        "MsgDefIdr" => &mut header.definition,
                        "CreDt" => &mut header.created,
                        _ => &mut String::new(),
                    };
                    *part = value.trim().chars().filter(|c| (' '..'\u{FFFD}').contains(c)).take(35).collect();
                    path.truncate(path.rfind('/')?);
                }
                Event::Text(text) => value += &text.decode().ok()?,
                Event::CData(text) => value += &text.decode().ok()?,
                Event::GeneralRef(name) => value += &unescape(&format!("&{};", name.decode().ok()?)).ok()?,
                Event::Eof => return None,
                _ => {}
            }
        }
    }

    fn is_whole(&self) -> bool {
        [&self.from, &self.to, &self.id, &self.definition].iter().all(|part| !part.is_empty())
            && self.created.ends_with('Z')
            && time::timestamp(&self.created).is_some()
    }

    fn xml(&self) -> String {
        let party = |name, code: &str| {
            format!("<{name}><OrgId><Id><OrgId><Othr><Id>{}</Id></Othr></OrgId></Id></OrgId></{name}>", escape(code))
        };
        let id = escape(&self.id);
        let definition = escape(&self.definition);
        format!(
            "{}{}<BizMsgIdr>{id}</BizMsgIdr><MsgDefIdr>{definition}</MsgDefIdr><CreDt>{}</CreDt>",
            party("Fr", &self.from),
            party("To", &self.to),
            self.created
        )
    }
}

impl<W: Write> MessageWriter<ZipWriter<StreamWriter<W>>> {
    /// What the others write into, for a file that is alone in a zip archive of its name.
    pub fn zip(out: W, name: &str) -> io::Result<ZipWriter<StreamWriter<W>>> {
        let mut zip = ZipWriter::new_stream(out);
        zip.start_file(format!("{name}.xml"), SimpleFileOptions::default().compression_level(Some(3)))?;
        Ok(zip)
    }
}

impl<W: Write> MessageWriter<W> {
    fn begin(
        mut out: W,
        grammar: &'static Grammar,
        header: Header,
        related: Option<&Header>,
        path: &str,
    ) -> io::Result<Self> {
        let namespace = |name| format!("xmlns=\"urn:iso:std:iso:20022:tech:xsd:{name}\"");
        let related = related
            .filter(|related| related.is_whole())
            .map(|related| format!("<Rltd>{}</Rltd>", related.xml()))
            .unwrap_or_default();
        let (own, [envelope, head]) = (
            Header { definition: grammar.name().into(), ..header }.xml(),
            ["head.003.001.01", "head.001.001.01"].map(namespace),
        );
        writeln!(
            out,
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<BizData {envelope}><Hdr><AppHdr {head}>{own}{related}</AppHdr></Hdr><Pyld>"
        )?;
        let mut writer = Writer::embedded(grammar);
        path.split('/').try_for_each(|name| writer.open(name))?;
        Ok(Self { out, writer, records: 0 })
    }

    fn of_instruments(
        out: W,
        grammar: &'static Grammar,
        header: Header,
        path: &str,
        day: NaiveDate,
    ) -> io::Result<Self> {
        let from = header.from.clone();
        let mut message_writer = Self::begin(out, grammar, header, None, path)?;
        message_writer.writer.element("RptHdr", |writer| {
            writer.value(if from.len() == 2 { "RptgNtty/NtlCmptntAuthrty" } else { "RptgNtty/MktIdCd" }, &from)?;
            writer.value("RptgPrd/Dt", &day.to_string())
        })?;
        Ok(message_writer)
    }

    pub fn notification(out: W, header: Header, day: NaiveDate) -> io::Result<Self> {
        Self::of_instruments(out, &DATINS, header, "FinInstrmRptgRefDataRpt", day)
    }

    pub fn full_list(out: W, header: Header, day: NaiveDate) -> io::Result<Self> {
        Self::of_instruments(out, &FULINS, header, "FinInstrmRptgRefDataRpt", day)
    }

    pub fn delta(out: W, header: Header, day: NaiveDate) -> io::Result<Self> {
        Self::of_instruments(out, &DLTINS, header, "FinInstrmRptgRefDataDltaRpt", day)
    }

    pub fn feedback(
        out: W,
        header: Header,
        related: Option<&Header>,
        status: FileStatus,
        findings: &[InstrumentFinding],
    ) -> io::Result<Self> {
        Self::begin(out, &FDBINS, header, related, "FinInstrmRptgStsAdvc/StsAdvc")?.with_status(status.code(), findings)
    }

    pub fn reminder(out: W, header: Header, finding: InstrumentFinding) -> io::Result<Self> {
        Self::begin(out, &RMDINS, header, None, "FinInstrmRptgStsAdvc/StsAdvc")?.with_status("RMDR", &[finding])
    }

    fn with_status(mut self, code: &str, findings: &[InstrumentFinding]) -> io::Result<Self> {
        self.writer
            .element("MsgSts", |writer| writer.value("Sts", code).and_then(|()| write_findings(writer, findings)))?;
        Ok(self)
    }

    /// To feedback, unless there is nothing to say.
    pub fn add_verdict(&mut self, verdict: &InstrumentVerdict) -> io::Result<()> {
        let (Some(record), false) = (&verdict.record, verdict.rules.is_empty()) else { return Ok(()) };
        self.add("RcrdSts", |writer| {
            writer.value("OrgnlRcrdId", record)?;
            writer.value("Sts", if verdict.status == RecordStatus::Rejected { "RJCT" } else { "WARN" })?;
            write_findings(writer, &verdict.rules)
        })
    }

    /// To a notification or a full list; or with a change, to a delta.
    pub fn add_instrument(&mut self, change: Option<ListChange>, instrument: &Instrument) -> io::Result<()> {
        let path = change.map_or("RefData".into(), |change| format!("FinInstrm/{}", change.element()));
        let parts = instrument.0.whole().find(Slot::instrument("")).into_iter().flat_map(|record| record.children());
        self.add(&path, |writer| {
            parts.filter(|part| part.slot().name() != "ActnTp").try_for_each(|part| writer.copy(part))
        })
    }

    fn add(&mut self, path: &str, content: impl FnOnce(&mut Writer) -> Result<(), SchemaViolation>) -> io::Result<()> {
        self.records += 1;
        self.writer.new_line();
        self.writer.element(path, content)?;
        self.writer.drain_into(&mut self.out)
    }

    pub fn finish(mut self) -> io::Result<W> {
        writeln!(self.out, "{}</Pyld></BizData>", self.writer.finish()?).map(|()| self.out)
    }
}

fn write_findings(writer: &mut Writer, findings: &[InstrumentFinding]) -> Result<(), SchemaViolation> {
    findings.iter().try_for_each(|InstrumentFinding { id, message, .. }| {
        let description: String = message.chars().take(MAX_DESCRIPTION).collect();
        writer.element("VldtnRule", |writer| writer.value("Id", id).and_then(|()| writer.value("Desc", &description)))
    })
}
