//! The error for whatever a member sends that breaks the protocol.

/// The reason why a message, statement or roster from outside is rejected.
///
/// It holds no trade value, so it may be logged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ProtocolError(pub String);

impl From<&str> for ProtocolError {
    fn from(reason: &str) -> Self {
        Self(reason.into())
    }
}
