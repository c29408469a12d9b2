//! Reports of gold forwards that differ only in their UTIs. They are quick to write by the million, they compress to
//! almost nothing, and their verdicts are known by construction.

use std::{io::Write, ops::Range};

use flate2::{Compression, write::GzEncoder};
use intertr::internal::{cli::terminal::Failure, values::Lei};

/// ESMA's schema allows no more reports in a `Document`.
pub const MOST_IN_DOCUMENT: u64 = 100_000;
/// The rules that [`Forwards::faulty`] fails, in order.
pub const SIX_RULES: [&str; 6] =
    ["EMIR-VR-2027-01", "EMIR-VR-2028-02", "EMIR-VR-2041-02", "EMIR-VR-2044-02", "EMIR-VR-2046-02", "EMIR-VR-2056-02"];

const NATURE: &str = "<Ntr><FI><Sctr><Cd>CDTI</Cd></Sctr><ClrThrshld>true</ClrThrshld></FI></Ntr>";

/// One side of any number of forwards between two firms, all in one portfolio. They are traded on 14 December 2026,
/// and reported the day after. Both sides give a forward of the same number the same UTI.
#[derive(Clone, Copy)]
pub struct Forwards {
    counterparty_1: Lei,
    counterparty_2: Lei,
    submitter: Lei,
}

impl Forwards {
    /// Counterparty 1 submits its own reports.
    pub fn between(counterparty_1: Lei, counterparty_2: Lei) -> Self {
        Self { counterparty_1, counterparty_2, submitter: counterparty_1 }
    }

    pub fn submitted_by(self, submitter: Lei) -> Self {
        Self { submitter, ..self }
    }

    /// A NEWT that passes every rule, and reconciles with the other side's.
    pub fn valid(self, number: u64) -> String {
        let side = if self.counterparty_1 < self.counterparty_2 { "BYER" } else { "SLLR" };
        let parties = self.parties(
            &format!("{NATURE}<DrctnOrSd><CtrPtySd>{side}</CtrPtySd></DrctnOrSd>"),
            &format!("{NATURE}<RptgOblgtn>true</RptgOblgtn>"),
        );
        let uti = self.uti(number);
        format!(
            "<Rpt><New><CtrPtySpcfcData><CtrPty>{parties}</CtrPty><RptgTmStmp>2026-12-15T10:00:00Z</RptgTmStmp>\
             </CtrPtySpcfcData><CmonTradData><CtrctData><CtrctTp>FORW</CtrctTp><AsstClss>COMM</AsstClss>\
             <PdctClssfctn>JTKXFP</PdctClssfctn><PdctId><UnqPdctIdr><Id>QZ8L8JBN3T46</Id></UnqPdctIdr></PdctId>\
             <DerivBasedOnCrptAsst>false</DerivBasedOnCrptAsst></CtrctData><TxData>{uti}\
             <CollPrtflCd><Prtfl><Cd>CSA1</Cd></Prtfl></CollPrtflCd><PltfmIdr>XXXX</PltfmIdr>\
             <TxPric><Pric><MntryVal><Amt Ccy=\"EUR\">2000</Amt></MntryVal></Pric></TxPric>\
             <NtnlAmt><FrstLeg><Amt><Amt Ccy=\"EUR\">1000000</Amt></Amt></FrstLeg></NtnlAmt>\
             <NtnlQty><FrstLeg><TtlQty>500</TtlQty></FrstLeg></NtnlQty><DlvryTp>PHYS</DlvryTp>\
             <ExctnTmStmp>2026-12-14T13:00:00Z</ExctnTmStmp><FctvDt>2026-12-16</FctvDt><XprtnDt>2046-06-15</XprtnDt>\
             <SttlmDt>2046-06-19</SttlmDt><MstrAgrmt><Tp><Tp>ISDA</Tp></Tp><Vrsn>2002</Vrsn></MstrAgrmt>\
             <PstTradRskRdctnFlg>false</PstTradRskRdctnFlg>\
             <DerivEvt><Tp>TRAD</Tp><TmStmp><Dt>2026-12-14</Dt></TmStmp></DerivEvt>\
             <TradConf><Confd><Tp>ECNF</Tp><TmStmp>2026-12-14T13:30:00Z</TmStmp></Confd></TradConf>\
             <TradClr><ClrOblgtn>FLSE</ClrOblgtn><ClrSts><NonClrd><Rsn>NORE</Rsn></NonClrd></ClrSts>\
             <IntraGrp>false</IntraGrp></TradClr><Cmmdty><Metl><Prcs><BasePdct>METL</BasePdct><SubPdct>PRME</SubPdct>\
             <AddtlSubPdct>GOLD</AddtlSubPdct></Prcs></Metl></Cmmdty></TxData></CmonTradData><Lvl>TCTN</Lvl></New></Rpt>"
        )
    }

    /// A valid NEWT whose notional, field 2.55, breaks against the other side's.
    pub fn with_break(self, number: u64) -> String {
        self.valid(number).replace(">1000000<", ">2000000<")
    }

    /// A NEWT that passes the schema, and fails [`SIX_RULES`].
    pub fn faulty(self, number: u64) -> String {
        self.valid(number)
            .replace(">CSA1<", ">CSA-1<")
            .replace("T13:30", "T12:30")
            .replace(">XXXX<", ">BILT<")
            .replace("2046-06-15", "2026-12-15")
            .replace("2046-06-19", "2026-12-01")
            .replace("\"EUR\">1000000", "\"XXX\">1000000")
    }

    /// An EROR.
    pub fn error(self, number: u64) -> String {
        format!(
            "<Rpt><Err><CtrPtySpcfcData><CtrPty>{}</CtrPty><RptgTmStmp>2026-12-15T11:00:00Z</RptgTmStmp>\
             </CtrPtySpcfcData><CmonTradData><TxData>{}<DerivEvt><TmStmp><Dt>2026-12-15</Dt></TmStmp></DerivEvt>\
             </TxData></CmonTradData><Lvl>TCTN</Lvl></Err></Rpt>",
            self.parties("", ""),
            self.uti(number)
        )
    }

    /// The margin report of the portfolio, as a whole file.
    pub fn margin_file(self) -> Vec<u8> {
        let amounts = "<VartnMrgnPstdPreHrcut Ccy=\"EUR\">1000</VartnMrgnPstdPreHrcut>\
                       <VartnMrgnPstdPstHrcut Ccy=\"EUR\">980</VartnMrgnPstdPstHrcut>";
        let document = format!(
            "<Document xmlns=\"urn:iso:std:iso:20022:tech:xsd:auth.108.001.01\"><DerivsTradMrgnDataRpt>\
             <RptHdr><NbRcrds>1</NbRcrds></RptHdr><TradData><Rpt><MrgnUpd><RptgTmStmp>2026-12-15T10:30:00Z</RptgTmStmp>\
             <CtrPtyId>{}</CtrPtyId><EvtDt>2026-12-14</EvtDt><Coll><CollPrtflCd><Prtfl><Cd>CSA1</Cd></Prtfl>\
             </CollPrtflCd><CollstnCtgy>PRC1</CollstnCtgy><TmStmp>2026-12-14T17:00:00Z</TmStmp></Coll>\
             <PstdMrgnOrColl>{amounts}</PstdMrgnOrColl></MrgnUpd></Rpt></TradData></DerivsTradMrgnDataRpt></Document>",
            self.parties("", "")
        );
        document.into_bytes()
    }

    fn parties(self, about_1: &str, about_2: &str) -> String {
        let Self { counterparty_1, counterparty_2, submitter } = self;
        format!(
            "<RptgCtrPty><Id><Lgl><Id><LEI>{counterparty_1}</LEI></Id></Lgl></Id>{about_1}</RptgCtrPty>\
             <OthrCtrPty><IdTp><Lgl><Id><LEI>{counterparty_2}</LEI></Id></Lgl></IdTp>{about_2}</OthrCtrPty>\
             <SubmitgAgt><LEI>{submitter}</LEI></SubmitgAgt>\
             <NttyRspnsblForRpt><LEI>{counterparty_1}</LEI></NttyRspnsblForRpt>"
        )
    }

    fn uti(self, number: u64) -> String {
        let [buyer, seller] =
            [self.counterparty_1.min(self.counterparty_2), self.counterparty_1.max(self.counterparty_2)];
        format!("<TxId><UnqTxIdr>{buyer}{seller}{number:012}</UnqTxIdr></TxId>")
    }
}

/// An auth.030 document with the reports of these numbers.
pub fn document(numbers: Range<u64>, report: impl Fn(u64) -> String) -> Vec<u8> {
    let mut text = format!(
        "<Document xmlns=\"urn:iso:std:iso:20022:tech:xsd:auth.030.001.03\"><DerivsTradRpt>\
         <RptHdr><NbRcrds>{}</NbRcrds></RptHdr><TradData>\n",
        numbers.end - numbers.start
    );
    for number in numbers {
        text += &report(number);
        text += "\n";
    }
    text += "</TradData></DerivsTradRpt></Document>\n";
    text.into_bytes()
}

/// One gzip file with the reports of these numbers, in an envelope of as many documents as they need.
pub fn gzip(numbers: Range<u64>, report: impl Fn(u64) -> String) -> Result<Vec<u8>, Failure> {
    let mut file = GzEncoder::new(Vec::new(), Compression::new(2));
    file.write_all(b"<BizData>\n")?;
    for part in by_document(numbers) {
        file.write_all(&document(part, &report))?;
    }
    file.write_all(b"</BizData>\n")?;
    Ok(file.finish()?)
}

/// Cuts the numbers into runs that each fit into a document.
pub fn by_document(numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = numbers.end;
    numbers.step_by(MOST_IN_DOCUMENT as usize).map(move |start| start..end.min(start + MOST_IN_DOCUMENT))
}
