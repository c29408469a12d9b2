//! The Unique Transaction Identifier, field 2.1.

use std::{fmt, str::FromStr};

use super::{InvalidValue, serde_as_text};

/// A UTI of ISO 23897, or an older trade identifier, which the schema lets be any text of up to 72 characters.
/// It holds no NUL, so NUL can end it in a sort key.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Uti(Box<str>);

impl Uti {
    pub const MAX_LEN: usize = 72;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Uti {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if (1..=Self::MAX_LEN).contains(&text.chars().count()) && !text.contains('\0') {
            Ok(Self(text.into()))
        } else {
            Err(InvalidValue::new(text, "a UTI (1 to 72 characters)"))
        }
    }
}

impl fmt::Display for Uti {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(Uti, Uti::as_str);
