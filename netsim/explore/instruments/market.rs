//! The venues of a seed, the files that they send, and the list that must come of those.

use std::{
    collections::BTreeMap,
    io::{self, Cursor, Read, Write},
};

use chrono::{Days, NaiveDate};
use fastrand::Rng;
use intertr::internal::values::{Lei, isin};
use zip::{ZipArchive, ZipWriter, write::SimpleFileOptions};

use crate::generate::{chance, pick};

/// Every venue may trade the instruments up to this number, and none ends them.
const SHARED: u32 = 2;
const NO_CURRENCY: &str = "ABC";
const ISSUER: &str = "529900T8BM49AURSDO55";

/// One version of one instrument on one venue.
#[derive(Debug, Clone)]
pub struct PlannedRecord {
    /// Its full name, and its identifier in the file. No two records share one.
    pub name: String,
    pub isin: String,
    pub mic: String,
    pub cfi: &'static str,
    pub currency: &'static str,
    pub last_trading_day: Option<NaiveDate>,
}

/// A zipped notification, with what is in it.
pub struct PlannedFile {
    pub name: String,
    pub bytes: Vec<u8>,
    pub records: Vec<PlannedRecord>,
}

/// A venue, which sends each of its files until that is answered, and only then the next.
pub struct PlannedVenue {
    pub mic: String,
    pub lei: Lei,
    /// The member that it reports to.
    pub authority: usize,
    pub closed: Vec<NaiveDate>,
    pub files: Vec<PlannedFile>,
}

/// The name and the currency of each live record, by ISIN and MIC.
pub type LiveList = BTreeMap<(String, String), (String, String)>;

impl PlannedRecord {
    /// A sound record that no venue has sent, and that no list may hold.
    pub fn invented() -> Self {
        let (name, isin, mic) = ("invented".into(), isin_of(1), "LIES".into());
        Self { name, isin, mic, cfi: "ESVUFR", currency: "EUR", last_trading_day: None }
    }

    pub fn is_sound(&self) -> bool {
        self.currency != NO_CURRENCY
    }

    /// The elements that a notification and a delta share.
    pub fn xml(&self) -> String {
        let Self { name, isin, mic, cfi, currency, .. } = self;
        let end =
            self.last_trading_day.map(|day| format!("<TermntnDt>{day}T17:00:00Z</TermntnDt>")).unwrap_or_default();
        format!(
            "<FinInstrmGnlAttrbts><Id>{isin}</Id><FullNm>{name}</FullNm><ClssfctnTp>{cfi}</ClssfctnTp>\
             <NtnlCcy>{currency}</NtnlCcy><CmmdtyDerivInd>false</CmmdtyDerivInd></FinInstrmGnlAttrbts>\
             <Issr>{ISSUER}</Issr><TradgVnRltdAttrbts><Id>{mic}</Id><IssrReq>true</IssrReq>\
             <FrstTradDt>2020-06-01T09:00:00Z</FrstTradDt>{end}</TradgVnRltdAttrbts>"
        )
    }
}

impl PlannedFile {
    /// `stem` has no extension. `notifier` is a MIC, or a country.
    pub fn new(stem: &str, notifier: &str, records: Vec<PlannedRecord>) -> io::Result<Self> {
        let kind = if notifier.len() == 2 { "NtlCmptntAuthrty" } else { "MktIdCd" };
        let mut xml = format!(
            "<Document xmlns='urn:iso:std:iso:20022:tech:xsd:auth.017.001.02'><FinInstrmRptgRefDataRpt><RptHdr>\
             <RptgNtty><{kind}>{notifier}</{kind}></RptgNtty><RptgPrd><Dt>2026-01-02</Dt></RptgPrd></RptHdr>"
        );
        for record in &records {
            xml += &format!("<RefData><TechRcrdId>{}</TechRcrdId>{}</RefData>", record.name, record.xml());
        }
        xml += "</FinInstrmRptgRefDataRpt></Document>";
        Ok(Self { name: format!("{stem}.zip"), bytes: zipped(stem, &xml)?, records })
    }
}

impl PlannedVenue {
    pub fn draw(number: u32, lei: Lei, authority: usize, days: &[NaiveDate], rng: &mut Rng) -> io::Result<Self> {
        let mic = format!("VEN{number}");
        let mut files = Vec::new();
        for file in 1..=rng.u32(1..=3) {
            let own = [1, 2].map(|own| 10 * (number + 1) + own);
            let mut instruments = Vec::from_iter((1..=SHARED).chain(own));
            rng.shuffle(&mut instruments);
            let mut records = Vec::new();
            for &instrument in &instruments[..rng.u32(1..=3) as usize] {
                let ends = instrument > SHARED && chance(40, rng);
                records.push(PlannedRecord {
                    name: format!("{mic}-{file}-{instrument}"),
                    isin: isin_of(instrument),
                    mic: mic.clone(),
                    cfi: if instrument == own[1] { "CIOGEU" } else { "ESVUFR" },
                    currency: pick(&["EUR", "EUR", "USD", "CHF", NO_CURRENCY], rng),
                    last_trading_day: ends.then(|| pick(days, rng) - Days::new(1)),
                });
            }
            files.push(PlannedFile::new(&format!("T{mic}_DATINS_NCAEU_T{mic}-{file:06}_26"), &mic, records)?);
        }
        let closed = Vec::from_iter(days.iter().copied().filter(|_| chance(20, rng)));
        Ok(Self { mic, lei, authority, closed, files })
    }
}

/// The list of a day, from the sound records that count for it, in the order in which the consolidator had them.
///
/// A venue's last record stands, until the second day after its last trading day. An ISIN's currency is that of the
/// venue that notified it first.
pub fn expected_list<'a>(records: impl Iterator<Item = &'a PlannedRecord>, day: NaiveDate) -> LiveList {
    let mut latest = BTreeMap::new();
    let mut first_venues = BTreeMap::new();
    for record in records {
        latest.insert((&record.isin, &record.mic), record);
        first_venues.entry(&record.isin).or_insert(&record.mic);
    }
    let mut list = LiveList::new();
    for (&(isin, mic), record) in &latest {
        if record.last_trading_day.is_none_or(|last| day < last + Days::new(2)) {
            let currency = latest[&(isin, first_venues[isin])].currency;
            list.insert((isin.clone(), mic.clone()), (record.name.clone(), currency.into()));
        }
    }
    list
}

fn isin_of(number: u32) -> String {
    let stem = format!("DE{number:09}");
    format!("{stem}{}", isin::check_digit(&stem))
}

pub fn zipped(stem: &str, xml: &str) -> io::Result<Vec<u8>> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    zip.start_file(format!("{stem}.xml"), stored)?;
    zip.write_all(xml.as_bytes())?;
    Ok(zip.finish()?.into_inner())
}

pub fn unzipped(bytes: &[u8]) -> io::Result<String> {
    let mut xml = String::new();
    ZipArchive::new(Cursor::new(bytes))?.by_index(0)?.read_to_string(&mut xml)?;
    Ok(xml)
}
