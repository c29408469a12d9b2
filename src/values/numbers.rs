//! The numbers of things in the reporting log. A run, a case and an LEI update each take the number of the entry that
//! began them. Each has a type of its own, so that one cannot be passed for another.

use std::{fmt, num::ParseIntError, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Defines a number that is stored, shown and parsed as a plain `u64`.
macro_rules! number_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl $name {
            /// Bytes that sort as the numbers do.
            pub fn to_be_bytes(self) -> [u8; 8] {
                self.0.to_be_bytes()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                text.parse().map(Self)
            }
        }

        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                u64::schema_name()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                u64::json_schema(generator)
            }
        }
    };
}

number_type! {
    /// The place of an entry in a node's reporting log, counted from 1.
    EntryNumber
}

number_type! {
    /// The number of a reconciliation run at one node.
    RunNumber
}

number_type! {
    /// The number of a case, which gathers the discrepancies with one peer that have one cause.
    CaseNumber
}

number_type! {
    /// The number of an LEI update at one node. Other nodes know the same update by other numbers.
    UpdateNumber
}

impl EntryNumber {
    /// Before every entry.
    pub const MIN: Self = Self(0);
    /// After every entry.
    pub const MAX: Self = Self(u64::MAX);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl RunNumber {
    pub fn begun_at(entry: EntryNumber) -> Self {
        Self(entry.0)
    }

    /// The entry that began the run.
    pub fn entry(self) -> EntryNumber {
        EntryNumber(self.0)
    }
}

impl CaseNumber {
    pub fn opened_at(entry: EntryNumber) -> Self {
        Self(entry.0)
    }
}

impl UpdateNumber {
    pub fn received_at(entry: EntryNumber) -> Self {
        Self(entry.0)
    }
}
