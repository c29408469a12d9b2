//! The names of the files that venues, authorities and the consolidator exchange.

use std::{fmt, str::FromStr, sync::LazyLock};

use regex::Regex;

use crate::values::{Country, InvalidValue};

/// The code of a sender or a recipient in the name of a file of instruments.
///
/// It is `NCA` and a country, `T` or `S` and a MIC, or `FIRDS`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Party(pub String);

/// The parts of the name of a file of instruments, in ESMA's form.
///
/// It displays without an extension.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileName {
    pub sender: Party,
    pub kind: String,
    pub recipient: Party,
    /// Both keys, which are also the message's identifier.
    pub keys: String,
    pub year: String,
}

impl Party {
    pub fn consolidator() -> Self {
        Self("FIRDS".into())
    }

    pub fn authority(country: Country) -> Self {
        Self(format!("NCA{}", country.as_str()))
    }

    pub fn venue(mic: &str) -> Self {
        Self(format!("T{mic}"))
    }

    pub fn mic(&self) -> Option<&str> {
        self.0.strip_prefix(['T', 'S'])
    }
}

impl FileName {
    pub fn new(
        sender: Party,
        kind: &str,
        recipient: Party,
        (about, counter): (&Party, u64),
        day: chrono::NaiveDate,
    ) -> Self {
        let keys = format!("{}-{:06}", about.0, counter % 1_000_000);
        Self { sender, kind: kind.into(), recipient, keys, year: day.format("%y").to_string() }
    }

    pub fn of_feedback(&self) -> Self {
        Self { sender: self.recipient.clone(), kind: "FDBINS".into(), recipient: self.sender.clone(), ..self.clone() }
    }
}

/// That of a notification, in its zip archive or out of it.
impl FromStr for FileName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        static FORM: LazyLock<Regex> = LazyLock::new(|| {
            let party = "(NCA[A-Z]{2}|[TS][A-Z0-9]{4}|FIRDS)";
            Regex::new(&format!(r"^{party}_DATINS_{party}_([A-Za-z0-9]{{5}}-[0-9]{{6}})_([0-9]{{2}})\.(?:zip|xml)$"))
                .expect("the form is a regular expression")
        });
        let wrong = || InvalidValue::new(text, "a notification's name, such as TXMAD_DATINS_NCAES_TXMAD-000042_26.zip");
        let [sender, recipient, keys, year] = FORM.captures(text).ok_or_else(wrong)?.extract().1.map(String::from);
        Ok(Self { sender: Party(sender), kind: "DATINS".into(), recipient: Party(recipient), keys, year })
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}_{}_{}_{}", self.sender.0, self.kind, self.recipient.0, self.keys, self.year)
    }
}

/// The name of one part of a delta or a full list, without an extension. Parts count from 1.
pub(super) fn part_name(stem: &str, day: chrono::NaiveDate, part: usize, parts: usize) -> String {
    format!("{stem}_{}_{part:02}of{parts:02}", day.format("%Y%m%d"))
}
