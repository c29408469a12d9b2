//! A refusal: its status, and its cause in words.

use std::io;

use axum::{
    Extension, Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    error::{NodeError, Obstacle},
    values::{Refusal, time},
};

pub(super) type ApiResult<T = axum::response::Response> = Result<T, ApiError>;

/// The answer to a request that was refused or has failed.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[schemars(rename = "Problem")]
pub struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: String,
    /// When it is worth asking again, if that is not at once.
    #[serde(skip)]
    retry_after_seconds: Option<i64>,
}

impl ApiError {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self { status, error: error.into(), retry_after_seconds: None }
    }

    pub fn bad(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    /// The answer for something that does not exist, and also for what belongs to another party.
    pub fn absent() -> Self {
        Self::new(StatusCode::NOT_FOUND, "there is no such thing here")
    }
}

impl From<Refusal> for ApiError {
    fn from(Refusal(cause): Refusal) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
    }
}

/// A cause that may name the node's paths goes to the log alone.
impl From<NodeError> for ApiError {
    fn from(error: NodeError) -> Self {
        let unavailable = |cause| Self::new(StatusCode::SERVICE_UNAVAILABLE, cause);
        match error {
            NodeError::Refused(refusal) => refusal.into(),
            NodeError::TryAgain(Obstacle::OverQuota(cause)) => {
                let now = chrono::Utc::now();
                let to_midnight = time::start_of(now.date_naive()) + chrono::TimeDelta::days(1) - now;
                let problem = Self::new(StatusCode::TOO_MANY_REQUESTS, cause);
                Self { retry_after_seconds: Some(to_midnight.num_seconds() + 1), ..problem }
            }
            NodeError::TryAgain(Obstacle::DiskFull) => {
                tracing::error!(%error, "a request failed");
                Self::new(StatusCode::INSUFFICIENT_STORAGE, "the node's disk is too full for this: try again later")
            }
            NodeError::TryAgain(Obstacle::ClockInDoubt) => unavailable("the node's clock is in doubt: try again later"),
            NodeError::TryAgain(Obstacle::Io(_)) => {
                tracing::error!(%error, "a request failed");
                unavailable("the node could not do that: it is safe to try again")
            }
            NodeError::Stop(_) => {
                tracing::error!(%error, "a request failed");
                unavailable("the node is stopping: it is safe to try again once it is back")
            }
        }
    }
}

impl From<io::Error> for ApiError {
    fn from(error: io::Error) -> Self {
        NodeError::from(error).into()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let hint = match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((header::RETRY_AFTER, self.retry_after_seconds.unwrap_or(10).into()))
            }
            _ => None,
        };
        let mut response = (self.status, Extension(self.clone()), Json(self)).into_response();
        response.headers_mut().extend(hint);
        response
    }
}
