//! The false responses of a member that lies about its files of instruments. Each would put an invented record into a
//! list, or cost a true one, if it were believed.

use std::io;

use fastrand::Rng;
use intertr::internal::{
    federation::{Content, SecretKey, SignedPayload, Statement, wire::Response},
    values::{Digest, WorkingDay, time::Timestamp},
};

use super::{
    market::{PlannedFile, PlannedRecord, zipped},
    plan::{CONSOLIDATOR, Plan},
    storage::ENTRY_GAP,
};
use crate::generate::pick;

/// A way to answer a request for the next file falsely.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    /// A file whose number the asker is past.
    OldNumber,
    OtherAttachment,
    ForgedKey,
    /// The statement is signed by another member than the one that was asked.
    OtherAuthor,
    OtherKindOfResponse,
    /// The signature and the number are good. The delta is cut short, or the notification has another country's name.
    FalseContent,
}

impl Lie {
    pub fn draw(after: u64, rng: &mut Rng) -> Self {
        use Lie::*;
        let lie = pick(&[OldNumber, OtherAttachment, ForgedKey, OtherAuthor, OtherKindOfResponse, FalseContent], rng);
        // A number that is used up must be none of a true file, or no asker could get that file.
        if lie == FalseContent && (after + 1).is_multiple_of(ENTRY_GAP) { OldNumber } else { lie }
    }

    pub fn response(self, plan: &Plan, liar: usize, after: u64, now: Timestamp) -> io::Result<Response> {
        if self == Self::OtherKindOfResponse {
            return Ok(Response::Notices { notices: Vec::new() });
        }
        let (name, attachment) = if liar == CONSOLIDATOR { self.delta()? } else { self.notification(plan, liar)? };
        let other_observer = if liar == CONSOLIDATOR { 1 } else { CONSOLIDATOR };
        let author = if self == Self::OtherAuthor { other_observer } else { liar };
        let number = match self {
            Self::OldNumber => after,
            Self::FalseContent => after + 1,
            _ => after + 1_000 * ENTRY_GAP,
        };
        let digest = Digest::of(if self == Self::OtherAttachment { b"other bytes" } else { &attachment[..] });
        let content = Content::File { number, name, attachment: digest };
        let statement =
            Statement { author: plan.roster.members[author].name.clone(), day: WorkingDay::of(now), content };
        let signed = match self {
            Self::ForgedKey => statement.sign(&SecretKey::from_seed([7; 32])),
            _ => statement.sign(&plan.members[author].key),
        };
        Ok(Response::Statement(SignedPayload { signed, attachment }))
    }

    fn delta(self) -> io::Result<(String, Vec<u8>)> {
        let stem = "DLTINS_20260102_01of01";
        let end = if self == Self::FalseContent { "<FinInstrm>" } else { "</FinInstrmRptgRefDataDltaRpt></Document>" };
        let xml = format!(
            "<Document xmlns='urn:iso:std:iso:20022:tech:xsd:auth.036.001.03'><FinInstrmRptgRefDataDltaRpt><RptHdr>\
             <RptgNtty><NtlCmptntAuthrty>EU</NtlCmptntAuthrty></RptgNtty><RptgPrd><Dt>2026-01-02</Dt></RptgPrd></RptHdr>\
             <FinInstrm><NewRcrd>{}</NewRcrd></FinInstrm>{end}",
            PlannedRecord::invented().xml()
        );
        Ok((format!("{stem}.zip"), zipped(stem, &xml)?))
    }

    fn notification(self, plan: &Plan, liar: usize) -> io::Result<(String, Vec<u8>)> {
        let is_german = plan.roster.members[liar].country.is_some_and(|country| country.as_str() == "DE");
        let (own, other) = if is_german { ("DE", "FR") } else { ("FR", "DE") };
        // The other authority's first file is likely to have this very name.
        let (country, counter) = if self == Self::FalseContent { (other, 1) } else { (own, 900_000) };
        let stem = format!("NCA{country}_DATINS_FIRDS_NCA{country}-{counter:06}_26");
        let PlannedFile { name, bytes, .. } = PlannedFile::new(&stem, country, vec![PlannedRecord::invented()])?;
        Ok((name, bytes))
    }
}
