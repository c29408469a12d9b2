//! A request's body, within the limits on its size and its pace.

use std::time::Duration;

use axum::{
    body::{Body, Bytes, HttpBody},
    http::StatusCode,
};
use futures::StreamExt;
use tokio::time::Instant;

use super::{Api, ApiError, ApiResult};

/// A body must keep up with this, after a head start of `limits.silence_seconds`.
const LEAST_BYTES_A_SECOND: u64 = 1 << 10;

/// A reader of a request's body that enforces the limits on its size and its pace.
pub(super) struct LimitedBody {
    pieces: axum::body::BodyDataStream,
    /// So far.
    bytes: u64,
    max_bytes: u64,
    silence: Duration,
    /// What is left of the time that its bytes have earned it.
    time_left: Duration,
}

impl LimitedBody {
    pub fn new(api: &Api, body: Body, max_bytes: u64) -> ApiResult<Self> {
        let announced = body.size_hint().lower();
        let silence = Duration::from_secs(api.node().config().limits.silence_seconds.0);
        let arriving = Self { pieces: body.into_data_stream(), bytes: 0, max_bytes, silence, time_left: silence };
        arriving.check_fits(announced).map(|()| arriving)
    }

    /// The bytes that have come so far.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn check_fits(&self, bytes: u64) -> ApiResult<()> {
        let cause = || format!("the limit is {} MiB: zip the file, or split it", self.max_bytes >> 20);
        if bytes > self.max_bytes { Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause())) } else { Ok(()) }
    }

    pub async fn next(&mut self) -> ApiResult<Option<Bytes>> {
        let slow = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body stalled, or came at under 1 KiB a second");
        let began = Instant::now();
        let piece = tokio::time::timeout(self.silence.min(self.time_left), self.pieces.next()).await.map_err(slow)?;
        let piece = piece.transpose().map_err(|_| ApiError::bad("the body was cut short, and nothing was taken"))?;
        let len = piece.as_ref().map_or(0, Bytes::len) as u64;
        self.bytes += len;
        self.time_left = self.time_left.saturating_sub(began.elapsed())
            + Duration::from_micros(len * 1_000_000 / LEAST_BYTES_A_SECOND);
        self.check_fits(self.bytes).map(|()| piece)
    }

    pub async fn whole(mut self) -> ApiResult<Vec<u8>> {
        let mut bytes = Vec::new();
        while let Some(piece) = self.next().await? {
            bytes.extend(piece);
        }
        Ok(bytes)
    }
}
