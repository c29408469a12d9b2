//! An authority's trading venues, as its config lists them.

use serde::Deserialize;

use crate::{
    reference::codes::is_mic,
    values::{Lei, time},
};

/// A trading venue that notifies its instruments to this authority.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Venue {
    pub mic: Mic,
    /// Of the accounts that send its files.
    pub lei: Lei,
    #[serde(default)]
    pub segments: Vec<Mic>,
    #[serde(default, deserialize_with = "time::written")]
    pub closed: Vec<chrono::NaiveDate>,
}

/// A market identifier code (ISO 10383) of the right form.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Mic(pub String);

impl TryFrom<String> for Mic {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        if is_mic(&text) { Ok(Self(text)) } else { Err("a MIC is four capital letters or digits") }
    }
}
