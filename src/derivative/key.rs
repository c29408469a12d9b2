//! Who and what a report is about, and under which identity a repository keeps it (Guidelines, paragraphs 566 to 568).

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    either,
    field::{COUNTERPARTY_1, COUNTERPARTY_2, Field, UTI, margin},
};
use crate::{
    iso20022::{Record, Slot},
    values::{Lei, Uti},
};

/// The identifier of counterparty 2 (field 1.9): an LEI, or a client code for a natural person.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Counterparty {
    Legal(Lei),
    /// A natural person, by the reporting counterparty's own code for them.
    Client(Box<str>),
}

/// The UTI and the two counterparties (fields 2.1, 1.4 and 1.9), which name one side of a trade.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub uti: Uti,
    pub counterparty_1: Lei,
    pub counterparty_2: Counterparty,
}

/// The bytes under which the register stores a derivative or a margin. Derivatives sort by UTI.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id(pub Vec<u8>);

impl Counterparty {
    /// Field 1.9 or 3.6.
    pub fn of(field: Field, record: &Record) -> Option<Self> {
        field.first(record.whole()).and_then(|(slot, text)| Self::at(slot, text))
    }

    /// A value of any field that names a party.
    pub fn at(slot: Slot, text: &str) -> Option<Self> {
        Some(if slot.name() == "LEI" { Self::Legal(text.parse().ok()?) } else { Self::Client(text.into()) })
    }

    pub fn as_str(&self) -> &str {
        match self {
            Self::Legal(lei) => lei.as_str(),
            Self::Client(code) => code,
        }
    }

    /// XML allows neither byte 0 nor byte 1, so no client code can pass for an LEI or run into the next part.
    fn sort_bytes(&self) -> [&[u8]; 3] {
        [if matches!(self, Self::Client(_)) { &[1] } else { &[] }, self.as_str().as_bytes(), &[0]]
    }
}

impl Key {
    /// The key of a trade report, or of a margin report that names its derivative.
    pub fn of(record: &Record) -> Option<Self> {
        let counterparty_2 = Counterparty::of(either(record, COUNTERPARTY_2, margin::COUNTERPARTY_2), record)?;
        Some(Self { uti: uti_of(record)?, counterparty_1: counterparty_1_of(record)?, counterparty_2 })
    }

    /// The key of the other side. A natural person does not report, so there is none to seek.
    pub fn mirror(&self) -> Option<Self> {
        let Counterparty::Legal(counterparty_1) = self.counterparty_2 else { return None };
        Some(Self { uti: self.uti.clone(), counterparty_1, counterparty_2: Counterparty::Legal(self.counterparty_1) })
    }

    /// The identity of a derivative concluded from 29 April 2024: UTI and counterparty 1.
    pub fn id(&self) -> Id {
        Id::derivative(&self.uti, self.counterparty_1)
    }

    /// The identity of a derivative concluded before 29 April 2024. Its UTI need not be unique, so counterparty 2 is
    /// added.
    pub fn legacy_id(&self) -> Id {
        let [mark, second, end] = self.counterparty_2.sort_bytes();
        Id([self.uti.as_str().as_bytes(), &[0], self.counterparty_1.as_str().as_bytes(), &[0], mark, second, end]
            .concat())
    }

    /// The identity of the derivative that had `id` and `key` before it got this key.
    pub fn id_in_place_of(&self, id: &Id, key: &Self) -> Id {
        if *id == key.id() { self.id() } else { self.legacy_id() }
    }

    /// Bytes that are the same for both sides: the UTI, then the two counterparties in order, each ended by a zero.
    pub fn pair_bytes(&self) -> Vec<u8> {
        let mut parties =
            [&Counterparty::Legal(self.counterparty_1), &self.counterparty_2].map(|party| party.sort_bytes().concat());
        parties.sort();
        [self.uti.as_str().as_bytes(), &[0], &parties[0], &parties[1]].concat()
    }

    /// Bytes for this side alone, which sort next to the other side's.
    pub fn side_bytes(&self) -> Vec<u8> {
        let mut bytes = self.pair_bytes();
        bytes.push(u8::from(self.counterparty_1.as_str() > self.counterparty_2.as_str()));
        bytes
    }
}

fn uti_of(record: &Record) -> Option<Uti> {
    either(record, UTI, margin::UTI).first(record.whole())?.1.parse().ok()
}

fn counterparty_1_of(record: &Record) -> Option<Lei> {
    either(record, COUNTERPARTY_1, margin::COUNTERPARTY_1).text(record)?.parse().ok()
}

impl Id {
    pub fn derivative(uti: &Uti, counterparty_1: Lei) -> Self {
        Self([uti.as_str().as_bytes(), &[0], counterparty_1.as_bytes(), &[0]].concat())
    }

    /// What a report is about: a portfolio, or a UTI of its counterparty 1, whoever counterparty 2 is.
    pub fn of(record: &Record) -> Option<Self> {
        let counterparty_1 = counterparty_1_of(record)?;
        match margin::PORTFOLIO_CODE.text(record) {
            Some(code) => Some(Self::portfolio(counterparty_1, &code)),
            None => Some(Self::derivative(&uti_of(record)?, counterparty_1)),
        }
    }

    /// The identity of a portfolio's margin. A single derivative's has the derivative's own.
    pub fn portfolio(counterparty_1: Lei, code: &str) -> Self {
        Self([&[1], counterparty_1.as_str().as_bytes(), code.as_bytes(), &[0]].concat())
    }

    /// This identity with a counterparty 2 added, as [`Key::legacy_id`] has it.
    pub fn with(&self, counterparty_2: &Counterparty) -> Self {
        Self([self.0.clone(), counterparty_2.sort_bytes().concat()].concat())
    }

    /// What the identities of all derivatives with this UTI begin with.
    pub fn prefix(uti: &Uti) -> Self {
        Self([uti.as_str().as_bytes(), &[0]].concat())
    }
}

impl fmt::Display for Counterparty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
