//! Why a node did not do what it was asked. The three kinds tell a caller what to do next.

use std::io;

use crate::values::Refusal;

pub type NodeResult<T> = Result<T, NodeError>;

/// The failure of a command or a query. Nothing of a command that fails has been acknowledged.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    /// The request is at fault, and would be refused again. The text is for whoever asked.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The same request may succeed later.
    #[error(transparent)]
    TryAgain(#[from] Obstacle),
    /// The node does no more work until it is started again.
    #[error(transparent)]
    Stop(#[from] StopCause),
}

/// What stands in the way of a request for now.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    /// The client has used up something that is renewed at midnight UTC. The text is for the client.
    #[error("{0}")]
    OverQuota(String),
    #[error("the node's disk is too full")]
    DiskFull,
    #[error("the system's clock is in doubt: see `intertr status`")]
    ClockInDoubt,
    /// The text may name the node's paths, so it is not for clients.
    #[error(transparent)]
    Io(io::Error),
}

/// Why a node has stopped, or must.
#[derive(Debug, thiserror::Error)]
pub enum StopCause {
    #[error("the node has stopped")]
    HasStopped,
    /// The node's own state contradicts itself. Going on could give a wrong verdict.
    #[error("an invariant is broken: {0}")]
    BrokenInvariant(String),
}

impl NodeError {
    pub fn refused(cause: impl Into<String>) -> Self {
        Self::Refused(Refusal(cause.into()))
    }

    pub fn over_quota(cause: impl Into<String>) -> Self {
        Self::TryAgain(Obstacle::OverQuota(cause.into()))
    }

    /// An error of the same kind and text, for another caller whom the same failure has hit.
    pub fn duplicate(&self) -> Self {
        match self {
            Self::Refused(Refusal(cause)) => Self::refused(cause),
            Self::TryAgain(Obstacle::OverQuota(cause)) => Self::over_quota(cause),
            Self::TryAgain(Obstacle::DiskFull) => Obstacle::DiskFull.into(),
            Self::TryAgain(Obstacle::ClockInDoubt) => Obstacle::ClockInDoubt.into(),
            Self::TryAgain(Obstacle::Io(error)) => Obstacle::Io(io::Error::new(error.kind(), error.to_string())).into(),
            Self::Stop(StopCause::HasStopped) => StopCause::HasStopped.into(),
            Self::Stop(StopCause::BrokenInvariant(what)) => StopCause::BrokenInvariant(what.clone()).into(),
        }
    }

    pub fn is_broken_invariant(&self) -> bool {
        matches!(self, Self::Stop(StopCause::BrokenInvariant(_)))
    }
}

/// The error for a broken invariant, in code that returns `io::Result`. It stops the node once it reaches it.
pub fn broken_invariant(what: impl Into<String>) -> io::Error {
    NodeError::Stop(StopCause::BrokenInvariant(what.into())).into()
}

impl From<io::Error> for NodeError {
    fn from(error: io::Error) -> Self {
        match error.downcast::<Self>() {
            Ok(inner) => inner,
            Err(error) if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => {
                Obstacle::DiskFull.into()
            }
            Err(error) => Obstacle::Io(error).into(),
        }
    }
}

/// The kind survives the way there and back.
impl From<NodeError> for io::Error {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::TryAgain(Obstacle::Io(error)) => error,
            NodeError::TryAgain(Obstacle::DiskFull) => Self::new(io::ErrorKind::StorageFull, error),
            _ => Self::other(error),
        }
    }
}

impl From<serde_json::Error> for NodeError {
    fn from(error: serde_json::Error) -> Self {
        io::Error::from(error).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_keeps_its_kind_through_code_that_knows_only_io_errors() {
        let there_and_back = |error: NodeError| NodeError::from(io::Error::from(error));
        assert!(matches!(there_and_back(NodeError::refused("no")), NodeError::Refused(_)));
        assert!(matches!(there_and_back(NodeError::over_quota("no")), NodeError::TryAgain(Obstacle::OverQuota(_))));
        assert!(NodeError::from(broken_invariant("no")).is_broken_invariant());
        let full = NodeError::from(io::Error::from(io::ErrorKind::StorageFull));
        assert!(matches!(there_and_back(full), NodeError::TryAgain(Obstacle::DiskFull)));
    }
}
