//! The MIC list of ISO 10383.

use std::io::{self, BufReader, Read};

use super::{
    bounded::Bounded,
    codes,
    sheet::Sheet,
    table::{Attributes, TableBuilder},
};
use crate::values::excerpt;

/// A venue's entry in the MIC list: its kind, and whether it is in the EEA.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Market {
    pub kind: MarketKind,
    pub is_in_eea: bool,
}

/// The category of a venue in the MIC list. A table stores it as its letter.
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
    pub(super) fn from_attributes([kind, _, country @ ..]: Attributes) -> Self {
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

/// An expired MIC stays, since a derivative may outlive its venue.
pub(super) fn read(text: BufReader<Bounded<impl Read>>, table: &mut TableBuilder) -> io::Result<()> {
    let (mut sheet, columns) =
        Sheet::with_header(text, ["MIC", "MARKET CATEGORY CODE", "ISO COUNTRY CODE (ISO 3166)"], 3)?;
    while sheet.advance()? {
        let [mic, category, country] = columns.map(|column| sheet.row().cell(column).to_ascii_uppercase());
        let kind = match category.as_str() {
            "RMKT" => MarketKind::Regulated,
            "MLTF" | "OTFS" | "SEFS" | "ATSS" => MarketKind::Facility,
            "SINT" | "APPA" | "ARMS" | "CTPS" | "TRFS" => MarketKind::NoVenue,
            _ => MarketKind::Unspecified,
        };
        match country.as_bytes() {
            &[first, second] if codes::is_mic(&mic) => table.add(&mic, [kind as u8, 0, first, second])?,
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
