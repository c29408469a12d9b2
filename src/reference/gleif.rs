//! GLEIF's files, in its Common Data File format. Of each entity only what the rules need is kept.

use std::io::{self, BufReader, Read};

use quick_xml::events::Event;

use super::{
    bounded::{Bounded, each_event},
    codes,
    sheet::Sheet,
    table::{Attributes, TableBuilder},
};
use crate::values::{Country, Lei, excerpt};

/// A registration status is stored as its place here, so this list only ever grows at its end.
const STATUSES: [&str; 11] = [
    "ISSUED",
    "PENDING_TRANSFER",
    "PENDING_ARCHIVAL",
    "LAPSED",
    "MERGED",
    "RETIRED",
    "ANNULLED",
    "CANCELLED",
    "DUPLICATE",
    "TRANSFERRED",
    "PENDING_VALIDATION",
];

/// A legal entity's entry in GLEIF's data: its registration status, its country, and whether it is a branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entity {
    status: u8,
    pub is_branch: bool,
    country: [u8; 2],
}

/// The registration status of an LEI, in the three groups that the validation rules tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Registration {
    /// Issued, pending transfer or pending archival.
    Current,
    Lapsed,
    Ended,
}

impl Entity {
    pub(super) fn from_attributes([status, is_branch, country @ ..]: Attributes) -> Self {
        Self { status, is_branch: is_branch != 0, country }
    }

    pub fn status(self) -> &'static str {
        STATUSES.get(usize::from(self.status)).unwrap_or(&"unknown")
    }

    pub fn registration(self) -> Registration {
        match self.status() {
            "ISSUED" | "PENDING_TRANSFER" | "PENDING_ARCHIVAL" => Registration::Current,
            "LAPSED" => Registration::Lapsed,
            _ => Registration::Ended,
        }
    }

    /// The country of its legal address.
    pub fn country(self) -> Option<Country> {
        str::from_utf8(&self.country).ok()?.parse().ok()
    }

    pub fn is_in_eea(self) -> Option<bool> {
        self.country().map(|country| codes::is_in_eea(country.as_str()))
    }
}

/// The texts that one record of GLEIF's file gives for the elements that are kept.
#[derive(Default)]
struct EntityTexts<T> {
    lei: T,
    status: T,
    category: T,
    country: T,
    jurisdiction: T,
}

fn add(table: &mut TableBuilder, texts: EntityTexts<impl AsRef<str>>) -> Result<(), String> {
    let lei = texts.lei.as_ref().trim();
    let status = texts.status.as_ref().trim();
    let category = texts.category.as_ref().trim();
    let country = texts.country.as_ref().trim();
    let jurisdiction = texts.jurisdiction.as_ref().trim();
    let lei = lei.to_ascii_uppercase().parse::<Lei>().map_err(|error| error.to_string())?;
    let known = (0..).zip(STATUSES).find(|(_, known)| known.eq_ignore_ascii_case(status));
    let (status, _) = known.ok_or_else(|| format!("{:?} is not a registration status", excerpt(status)))?;
    // A jurisdiction may be a part of a country, such as US-DE.
    let code = if country.is_empty() { jurisdiction.split('-').next().unwrap_or_default() } else { country };
    let [first, second] = match *code.as_bytes() {
        [] => [0; 2],
        [first, second] if first.is_ascii_alphabetic() && second.is_ascii_alphabetic() => {
            [first, second].map(|letter| letter.to_ascii_uppercase())
        }
        _ => return Err(format!("{:?} is not a country code of two letters", excerpt(code))),
    };
    let attributes = [status, category.eq_ignore_ascii_case("BRANCH").into(), first, second];
    table.add(lei.as_str(), attributes).map_err(|error| error.to_string())
}

pub(super) fn read_csv(text: BufReader<Bounded<impl Read>>, table: &mut TableBuilder) -> io::Result<()> {
    let names = [
        "LEI",
        "Registration.RegistrationStatus",
        "Entity.EntityCategory",
        "Entity.LegalAddress.Country",
        "Entity.LegalJurisdiction",
    ];
    let (mut sheet, columns) = Sheet::with_header(text, names, 2)?;
    while sheet.advance()? {
        let [lei, status, category, country, jurisdiction] = columns.map(|column| sheet.row().cell(column));
        add(table, EntityTexts { lei, status, category, country, jurisdiction }).map_err(|cause| sheet.fault(cause))?;
    }
    Ok(())
}

pub(super) fn read_xml(text: BufReader<Bounded<impl Read>>, table: &mut TableBuilder) -> io::Result<()> {
    let mut texts = EntityTexts::default();
    each_event(text, |event, path| match event {
        Event::End(_) if path.ends_with(b"/LEIRecord") => add(table, std::mem::take(&mut texts)),
        Event::Text(_) | Event::CData(_) => {
            let text = event.trim_ascii();
            if !text.is_empty()
                && let Some(kept) = texts.at(path)
            {
                *kept = String::from_utf8_lossy(text).into();
            }
            Ok(())
        }
        _ => Ok(()),
    })
}

impl EntityTexts<String> {
    /// The text that an XML path fills, if its element is kept.
    fn at(&mut self, path: &[u8]) -> Option<&mut String> {
        if path.ends_with(b"/LEIRecord/LEI") {
            Some(&mut self.lei)
        } else if path.ends_with(b"/LEIRecord/Registration/RegistrationStatus") {
            Some(&mut self.status)
        } else if path.ends_with(b"/LEIRecord/Entity/EntityCategory") {
            Some(&mut self.category)
        } else if path.ends_with(b"/LEIRecord/Entity/LegalAddress/Country") {
            Some(&mut self.country)
        } else if path.ends_with(b"/LEIRecord/Entity/LegalJurisdiction") {
            Some(&mut self.jurisdiction)
        } else {
            None
        }
    }
}
