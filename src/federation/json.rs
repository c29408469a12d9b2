//! The JSON form of the federation's messages and statements.

use serde::{Deserialize, Serialize};

use super::ProtocolError;

/// Parses JSON from a peer. The error gives only the position, because the parser's own message would quote the text.
pub(super) fn from_json<'a, T: Deserialize<'a>>(what: &str, json: &'a [u8]) -> Result<T, ProtocolError> {
    serde_json::from_slice(json)
        .map_err(|error| ProtocolError(format!("{what} is not understood, at byte {}", error.column())))
}

/// Returns the JSON of one of the federation's own types.
pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the federation's types have only texts as map keys, so they have a JSON form")
}
