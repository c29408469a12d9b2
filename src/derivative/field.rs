//! The field table: the Annex's numbers and names, and where a record holds each field.

use std::{borrow::Cow, fmt, str::FromStr, sync::LazyLock};

use chrono::NaiveDate;

use crate::{
    iso20022::{Part, Record, Slot},
    values::{InvalidValue, serde_as_text, time, time::Timestamp},
};

/// How many fields each table of the Annex has.
const TABLES: [u8; 2] = [20, 154];

/// A field of the Annex, such as 2.44.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Field {
    table: u8,
    number: u8,
}

pub const REPORTING_TIMESTAMP: Field = Field::new(1, 1);
pub const SUBMITTING_ENTITY: Field = Field::new(1, 2);
pub const RESPONSIBLE_ENTITY: Field = Field::new(1, 3);
pub const COUNTERPARTY_1: Field = Field::new(1, 4);
pub const NATURE_1: Field = Field::new(1, 5);
pub const SECTOR_1: Field = Field::new(1, 6);
pub const CLEARING_THRESHOLD_1: Field = Field::new(1, 7);
pub const COUNTERPARTY_2_IS_LEI: Field = Field::new(1, 8);
pub const COUNTERPARTY_2: Field = Field::new(1, 9);
pub const REPORTING_OBLIGATION_2: Field = Field::new(1, 14);
pub const DIRECTION_OF_LEG_1: Field = Field::new(1, 18);
pub const UTI: Field = Field::new(2, 1);
pub const VALUATION_AMOUNT: Field = Field::new(2, 21);
pub const VALUATION_CURRENCY: Field = Field::new(2, 22);
pub const VALUATION_TIMESTAMP: Field = Field::new(2, 23);
pub const VALUATION_METHOD: Field = Field::new(2, 24);
pub const DELTA: Field = Field::new(2, 25);
pub const CONFIRMED: Field = Field::new(2, 29);
pub const CLEARED: Field = Field::new(2, 31);
pub const VENUE: Field = Field::new(2, 41);
pub const EXECUTION_TIMESTAMP: Field = Field::new(2, 42);
pub const EFFECTIVE_DATE: Field = Field::new(2, 43);
pub const EXPIRATION_DATE: Field = Field::new(2, 44);
pub const EARLY_TERMINATION_DATE: Field = Field::new(2, 45);
pub const NOTIONAL_1: Field = Field::new(2, 55);
pub const NOTIONAL_2: Field = Field::new(2, 64);
pub const OTHER_PAYMENT_TYPE: Field = Field::new(2, 73);
pub const ACTION_TYPE: Field = Field::new(2, 151);
pub const EVENT_DATE: Field = Field::new(2, 153);
pub const LEVEL: Field = Field::new(2, 154);

/// A field's value as text: a number has its sign, a list is sorted, a currency pair has its stroke.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value<'a> {
    pub text: Cow<'a, str>,
    /// Where it was found, which tells its kind and its notation.
    pub slot: Slot,
}

struct Definition {
    name: &'static str,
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
        let (name, paths) = line.strip_prefix(&format!("{field} | "))?.split_once(" | ")?;
        let (mut slots, mut codes) = (Vec::new(), Vec::new());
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
        Some(Self { name, scope, slots, codes })
    }
}

/// The slot at a path as `fields.txt` writes it.
pub fn slot(path: &str) -> Slot {
    let (first, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
    let first = match first {
        "PARTIES" => "CtrPtySpcfcData/CtrPty",
        "CONTRACT" => "CmonTradData/CtrctData",
        "TX" => "CmonTradData/TxData",
        other => other,
    };
    Slot::trade(&format!("{first}{rest}"))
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

    fn definition(self) -> &'static Definition {
        let before: u8 = TABLES[..usize::from(self.table) - 1].iter().sum();
        &DEFINITIONS[usize::from(before + self.number) - 1]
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
        let Definition { scope, slots, codes, .. } = self.definition();
        if !codes.is_empty() {
            let (&slot, &code) = slots.iter().zip(codes).find(|(slot, _)| part.has(**slot))?;
            return Some(Value { text: code.into(), slot });
        }
        let mut values = part.all(*scope).flat_map(Part::values).filter(|(slot, _)| slots.contains(slot));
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
