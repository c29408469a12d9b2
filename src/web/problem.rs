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
    node::Declined,
    values::{Refusal, time},
};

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

    /// Also for what is another party's.
    pub fn absent() -> Self {
        Self::new(StatusCode::NOT_FOUND, "there is no such thing here")
    }
}

impl From<Refusal> for ApiError {
    fn from(Refusal(cause): Refusal) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
    }
}

/// The cause may name the node's paths, so it goes to the log alone.
impl From<io::Error> for ApiError {
    fn from(error: io::Error) -> Self {
        match Declined::inside(&error) {
            Some(Declined::OverQuota(cause)) => {
                let now = chrono::Utc::now();
                let to_midnight = time::start_of(now.date_naive()) + chrono::TimeDelta::days(1) - now;
                let problem = Self::new(StatusCode::TOO_MANY_REQUESTS, cause);
                return Self { retry_after_seconds: Some(to_midnight.num_seconds() + 1), ..problem };
            }
            Some(Declined::SetAside(cause)) => return Self::new(StatusCode::UNPROCESSABLE_ENTITY, cause),
            None => {}
        }
        tracing::error!(%error, "a request failed");
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Self::new(StatusCode::INSUFFICIENT_STORAGE, "the node's disk is too full for this: try again later")
            }
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, "the node could not do that: it is safe to try again"),
        }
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
