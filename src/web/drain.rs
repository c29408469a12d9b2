//! Many clients send their whole body before they look for an answer. If the rest of a refused body were left unread,
//! they would see a broken connection and never the refusal.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use axum::{
    body::{Body, Bytes, HttpBody},
    extract::Request,
    http::header,
};
use futures::StreamExt;
use hyper::body::{Frame, SizeHint};

use super::server::LINGER;

/// A request's body that, when it is dropped unread, reads and discards its rest in the background.
struct Drained(Body);

/// A client that waits for leave to send has no such trouble, and reading would give it that leave.
pub(super) fn drained_if_dropped(request: Request) -> Request {
    if request.headers().contains_key(header::EXPECT) { request } else { request.map(|body| Body::new(Drained(body))) }
}

impl HttpBody for Drained {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.0).poll_frame(context)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Drop for Drained {
    fn drop(&mut self) {
        if let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| !self.0.is_end_stream()) {
            let mut rest = std::mem::take(&mut self.0).into_data_stream();
            runtime.spawn(tokio::time::timeout(LINGER, async move { while let Some(Ok(_)) = rest.next().await {} }));
        }
    }
}
