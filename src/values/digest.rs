//! The one hash function in use: BLAKE3, 32 bytes, written as hexadecimal.

use std::{fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{InvalidValue, hexadecimal};

/// A BLAKE3 hash, which identifies a file, a report, a table or a credential by its content.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
// The comment is for readers of the code, and stays out of the API's description.
#[schemars(description = "")]
pub struct Digest(
    #[serde(with = "hexadecimal")]
    #[schemars(with = "String")]
    pub [u8; 32],
);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        blake3::hash(bytes).into()
    }
}

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

impl FromStr for Digest {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        hex::FromHex::from_hex(text).map(Self).map_err(|_| InvalidValue::new(text, "a digest (64 hexadecimal digits)"))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
