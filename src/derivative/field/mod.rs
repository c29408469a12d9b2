//! The field table: the Annex's numbers and names, and where a record holds each field.

mod names;

use std::{borrow::Cow, fmt, str::FromStr, sync::LazyLock};

use chrono::NaiveDate;
pub use names::*;

use super::Action;
use crate::{
    iso20022::{Part, Record, Slot},
    values::{InvalidValue, serde_as_text, time, time::Timestamp},
};

/// How many fields each table of the Annex has.
const TABLES: [u8; 3] = [20, 154, 29];
pub const FIELD_COUNT: usize = 203;

/// A field of the Annex, such as 2.44.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Field {
    table: u8,
    number: u8,
}

/// A field's status in one form of report: mandatory, allowed or barred.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Mandatory,
    /// Optional, or needed under a condition.
    Allowed,
    Barred,
}

/// The form of a report: its level and action type, or margin. It decides which fields the report may carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Trade(Action),
    Position(Action),
    Margin,
}

/// A field's value as text: a number has its sign, a list is sorted, a currency pair has its stroke.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value<'a> {
    pub text: Cow<'a, str>,
    /// Where it was found, which tells its kind and its notation.
    pub slot: Slot,
}

/// One line of the field table: a field's name, its presence in each form, and its slots in a record.
struct Definition {
    name: &'static str,
    presence: &'static str,
    /// The lowest slot that covers all of `slots`.
    scope: Slot,
    slots: Vec<Slot>,
    /// For a field told by which element is present, the code of each slot.
    codes: Vec<&'static str>,
}

static DEFINITIONS: LazyLock<Vec<Definition>> = LazyLock::new(|| {
    let lines = include_str!("fields.txt").lines().filter(|line| !line.starts_with('#'));
    let definitions = Field::all().zip(lines).map(|(field, line)| Definition::parse(field, line));
    definitions.collect::<Option<_>>().expect("fields.txt lists every field, in order")
});

impl Definition {
    fn parse(field: Field, line: &'static str) -> Option<Self> {
        let (name, rest) = line.strip_prefix(&format!("{field} | "))?.split_once(" | ")?;
        let (presence, paths) = rest.split_once(" | ")?;
        let mut slots = Vec::new();
        let mut codes = Vec::new();
        for path in paths.split(' ') {
            let (path, code) = path.split_once('=').map_or((path, None), |(path, code)| (path, Some(code)));
            codes.extend(code);
            match path.split_once("/**/") {
                Some((above, name)) => slots.extend(slot(above).subtree().filter(|slot| slot.name() == name)),
                None => slots.push(slot(path)),
            }
        }
        let mut upwards = std::iter::successors(slots.first().copied(), |slot| Some(slot.parent()));
        let scope = upwards.find(|scope| slots.iter().all(|&slot| scope.covers(slot)))?;
        Some(Self { name, presence, scope, slots, codes })
    }
}

/// The slot at a path as `fields.txt` writes it.
pub fn slot(path: &str) -> Slot {
    let (first, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
    let first = match first {
        "MARGIN" => return Slot::margin(rest.trim_start_matches('/')),
        "PARTIES" => "CtrPtySpcfcData/CtrPty",
        "CONTRACT" => "CmonTradData/CtrctData",
        "TX" => "CmonTradData/TxData",
        other => other,
    };
    Slot::trade(&format!("{first}{rest}"))
}

/// Picks a field of a trade report or its twin in a margin report, by the kind of the record.
pub fn either(record: &Record, of_trade: Field, of_margin: Field) -> Field {
    if record.is_margin() { of_margin } else { of_trade }
}

impl Field {
    pub const fn new(table: u8, number: u8) -> Self {
        assert!(number >= 1 && number <= TABLES[table as usize - 1], "the Annex has no such field");
        Self { table, number }
    }

    /// Every field, in the Annex's order.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..).zip(TABLES).flat_map(|(table, len)| (1..=len).map(move |number| Self { table, number }))
    }

    /// The field that a slot's value belongs to.
    pub fn at(slot: Slot) -> Option<Self> {
        Self::all().find(|field| field.definition().codes.is_empty() && field.slots().contains(&slot))
    }

    /// Its place among all fields, from 0.
    #[inline]
    pub fn index(self) -> usize {
        let before = match self.table {
            1 => 0,
            2 => TABLES[0],
            _ => TABLES[0] + TABLES[1],
        };
        usize::from(before + self.number) - 1
    }

    /// The table and the number, as a rule's code has them: `2044`.
    pub fn digits(self) -> String {
        format!("{}{:03}", self.table, self.number)
    }

    pub fn is_of_margins(self) -> bool {
        self.table == 3
    }

    #[inline]
    fn definition(self) -> &'static Definition {
        &DEFINITIONS[self.index()]
    }

    pub fn presence(self, form: Form) -> Presence {
        let column = match form {
            _ if self.is_of_margins() != (form == Form::Margin) => return Presence::Barred,
            Form::Trade(action) => action as usize,
            Form::Position(action) => Action::ALL.len() + 1 + action as usize,
            Form::Margin => 0,
        };
        match self.definition().presence.as_bytes().get(column) {
            Some(b'M') => Presence::Mandatory,
            Some(b'O' | b'C') => Presence::Allowed,
            _ => Presence::Barred,
        }
    }

    /// Every slot that shows the field to be given, each with the code that it stands for, if it stands for one.
    pub fn signs(self) -> Vec<(Slot, Option<&'static str>)> {
        let Definition { slots, codes, .. } = self.definition();
        if codes.is_empty() {
            return slots.iter().filter(|slot| slot.name() != "Sgn").map(|&slot| (slot, None)).collect();
        }
        slots.iter().zip(codes).flat_map(|(slot, &code)| slot.subtree().map(move |below| (below, Some(code)))).collect()
    }

    /// Each text of the field in a record or a row, as it is stored.
    pub fn texts(self, part: Part<'_>) -> impl Iterator<Item = (Slot, &str)> {
        let Definition { scope, slots, .. } = self.definition();
        part.all(*scope).flat_map(Part::values).filter(|(slot, _)| slots.contains(slot))
    }

    /// The field's code, or else its first text: for a number, without its sign.
    pub fn first(self, part: Part<'_>) -> Option<(Slot, &str)> {
        let Definition { slots, codes, .. } = self.definition();
        match slots[..] {
            _ if !codes.is_empty() => {
                slots.iter().copied().zip(codes.iter().copied()).find(|(slot, _)| part.has(*slot))
            }
            [slot] => part.text_at(slot).map(|text| (slot, text)),
            [one, other] if one.row().is_none() && other.name() != "Sgn" => {
                [one, other].into_iter().find_map(|slot| Some((slot, part.text_at(slot)?)))
            }
            _ => self.texts(part).next().filter(|(slot, _)| slot.name() != "Sgn"),
        }
    }

    pub fn name(self) -> &'static str {
        self.definition().name
    }

    /// The number and the name, as messages give them: `2.44 Expiration date`.
    pub fn title(self) -> String {
        format!("{self} {}", self.name())
    }

    /// The lowest slot that covers the whole field.
    pub fn scope(self) -> Slot {
        self.definition().scope
    }

    /// The slots that hold the field's value, or whose presence tells it.
    pub fn slots(self) -> &'static [Slot] {
        &self.definition().slots
    }

    /// The field's value in a whole record, or in one row of it.
    pub fn value(self, part: Part<'_>) -> Option<Value<'_>> {
        let Definition { slots, codes, .. } = self.definition();
        if !codes.is_empty() || matches!(slots[..], [slot] if slot.row().is_none()) {
            return self.first(part).map(|(slot, text)| Value { text: text.into(), slot });
        }
        let mut values = self.texts(part);
        let (slot, first) = values.next().filter(|(slot, _)| slot.name() != "Sgn")?;
        let text = match values.next() {
            None => first.into(),
            Some((next, sign)) if next.name() == "Sgn" => {
                if sign == "false" && first != "0" {
                    format!("-{first}").into()
                } else {
                    first.into()
                }
            }
            Some((next, second)) if next != slot => format!("{first}/{second}").into(),
            Some((_, second)) => {
                let mut list: Vec<_> = [first, second].into_iter().chain(values.map(|(_, text)| text)).collect();
                list.sort_unstable();
                list.dedup();
                list.join(", ").into()
            }
        };
        Some(Value { text, slot })
    }

    pub fn text(self, record: &Record) -> Option<Cow<'_, str>> {
        self.value(record.whole()).map(|value| value.text)
    }

    /// Whether the field has this value.
    pub fn is(self, record: &Record, text: &str) -> bool {
        self.text(record).is_some_and(|value| value == text)
    }

    pub fn date(self, record: &Record) -> Option<NaiveDate> {
        time::date(&self.text(record)?)
    }

    pub fn timestamp(self, record: &Record) -> Option<Timestamp> {
        time::timestamp(&self.text(record)?)
    }
}

impl FromStr for Field {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let parse = || {
            let (table, number) = text.split_once('.')?;
            let (table, number): (u8, u8) = (table.parse().ok()?, number.parse().ok()?);
            let len = *TABLES.get(usize::from(table).checked_sub(1)?)?;
            (1..=len).contains(&number).then_some(Self { table, number })
        };
        parse().ok_or_else(|| InvalidValue::new(text, "the number of a field, such as 2.44"))
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table, self.number)
    }
}

impl fmt::Debug for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(Field);
