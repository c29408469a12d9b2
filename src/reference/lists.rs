//! The MIC list of ISO 10383, and plain lists of codes.

use std::io::{self, Read};

use super::{Dataset, Import, codes, import::Sheet, table::Facts};
use crate::values::excerpt;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Market {
    pub kind: MarketKind,
    pub is_in_eea: bool,
}

/// Stored as its letter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum MarketKind {
    Regulated = b'R',
    /// An MTF, an OTF or their like elsewhere.
    Facility = b'F',
    /// A systematic internaliser, or a service that only publishes trades.
    NoVenue = b'N',
    /// The list says nothing of half its entries.
    Unspecified = b'U',
}

impl Market {
    pub(super) fn from_facts([kind, _, country @ ..]: Facts) -> Self {
        let known = [MarketKind::Regulated, MarketKind::Facility, MarketKind::NoVenue]
            .into_iter()
            .find(|&known| known as u8 == kind);
        Self {
            kind: known.unwrap_or(MarketKind::Unspecified),
            is_in_eea: str::from_utf8(&country).is_ok_and(codes::is_in_eea),
        }
    }

    /// `None` where the list cannot tell, as for a third country's market, which may have been declared equivalent.
    pub fn is_regulated(self) -> Option<bool> {
        match self.kind {
            MarketKind::Regulated => self.is_in_eea.then_some(true),
            MarketKind::Facility | MarketKind::NoVenue => Some(false),
            MarketKind::Unspecified => None,
        }
    }

    /// A regulated market, MTF or OTF. `None` where the list cannot tell, and for a third country's venue.
    pub fn is_trading_venue(self) -> Option<bool> {
        match self.kind {
            MarketKind::Regulated | MarketKind::Facility => self.is_in_eea.then_some(true),
            MarketKind::NoVenue => Some(false),
            MarketKind::Unspecified => None,
        }
    }
}

fn is_code(text: &str, len: usize) -> bool {
    text.len() == len && text.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
}

/// An expired MIC stays, since a derivative may outlive its venue.
pub(super) fn read_markets(mut sheet: Sheet<impl Read>, import: &mut Import) -> io::Result<()> {
    let columns = sheet.columns(["MIC", "MARKET CATEGORY CODE", "ISO COUNTRY CODE (ISO 3166)"], 3)?;
    while sheet.advance()? {
        let [mic, category, country] = columns.map(|column| sheet.cell(column).to_ascii_uppercase());
        let kind = match category.as_str() {
            "RMKT" => MarketKind::Regulated,
            "MLTF" | "OTFS" | "SEFS" | "ATSS" => MarketKind::Facility,
            "SINT" | "APPA" | "ARMS" | "CTPS" | "TRFS" => MarketKind::NoVenue,
            _ => MarketKind::Unspecified,
        };
        match country.as_bytes() {
            &[first, second] if is_code(&mic, 4) => import.add(&mic, [kind as u8, 0, first, second])?,
            _ => {
                return Err(sheet.fault(format!(
                    "{:?} in {:?} is not a MIC with its country",
                    excerpt(&mic),
                    excerpt(&country)
                )));
            }
        }
    }
    Ok(())
}

/// The code is the first cell of each row. Rows above the first code are a header, and `#` begins a comment.
pub(super) fn read_codes(mut sheet: Sheet<impl Read>, dataset: Dataset, import: &mut Import) -> io::Result<()> {
    let len = match dataset {
        Dataset::Upi => 12,
        Dataset::Eic => 16,
        _ => 20,
    };
    let mut has_begun = false;
    while sheet.advance()? {
        match sheet.cell(Some(0)) {
            code if is_code(code, len) => {
                import.add(&code.to_ascii_uppercase(), Facts::default())?;
                has_begun = true;
            }
            // A header has no digit, and a code that is a character short has.
            text if text.starts_with('#')
                || !(has_begun || text.contains(|c: char| c.is_ascii_digit()) && !text.contains(' ')) => {}
            text => return Err(sheet.fault(format!("{:?} is not a code of {len} characters", excerpt(text)))),
        }
    }
    Ok(())
}
