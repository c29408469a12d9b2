//! Who belongs to the federation, and what members say to one another. `docs/protocol.md` is the specification.

mod bulletin;
mod keys;
mod roster;
mod statement;
pub mod wire;

pub use bulletin::{Bulletin, CaseCause, OpenCase, RunSummary, SignedBulletin};
pub use keys::{PublicKey, SecretKey, Signed};
pub use roster::{DatedKey, Member, MemberName, MemberRole, Roster};
pub use statement::{Confirmation, ConfirmedTotals, Content, Notice, SignedPayload, Statement, Tally};

/// Members of different versions name the mismatch and do not reconcile.
pub const PROTOCOL_VERSION: u32 = 1;

/// Why something from outside is not believed. It holds no trade value, so it may be logged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ProtocolError(pub String);

impl From<&str> for ProtocolError {
    fn from(reason: &str) -> Self {
        Self(reason.into())
    }
}

/// A parser's own message would quote the text that it failed on.
fn from_json<'a, T: serde::Deserialize<'a>>(what: &str, json: &'a [u8]) -> Result<T, ProtocolError> {
    serde_json::from_slice(json)
        .map_err(|error| ProtocolError(format!("{what} is not understood, at byte {}", error.column())))
}

/// The types of this module have only texts as map keys, so they always have a JSON form.
fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}
