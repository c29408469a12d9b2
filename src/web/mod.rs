//! The HTTPS API and the console. One table of the API's routes drives its router, the check of roles and the OpenAPI document.

mod agreement;
mod auth;
mod body;
mod client_certificate;
mod console;
mod derivatives;
mod download;
mod drain;
mod files;
mod lei_updates;
mod monitoring;
mod openapi;
mod problem;
mod routes;
mod server;
mod submissions;
mod tls;

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    extract::{FromRequestParts, Query},
    http::request::Parts,
};
pub use client_certificate::{credential_for_account, expiry_of};
pub use files::Files;
use monitoring::Requests;
use problem::ApiError;
use serde::de::DeserializeOwned;
pub use server::Server;
pub use submissions::{Submitted, Verdicts};
pub use tls::{ServerTls, credential_of};
use tokio::sync::Semaphore;

use crate::{node::Node, values::Quota};

/// Items on a page, unless the client asks for fewer.
const MAX_PAGE: usize = 1_000;
/// Well under tokio's 512 blocking threads.
const MAX_UPLOADS: usize = 64;

/// What every request may use.
pub struct Api {
    node: Arc<Node>,
    /// Of requests, by account.
    quota: Mutex<Quota<usize>>,
    /// A place for each file that has arrived and is not yet answered.
    uploads: Arc<Semaphore>,
    requests: Requests,
    sessions: console::Sessions,
    /// It is served over plain HTTP on loopback, and a link can sign in.
    is_demo: bool,
}

type ApiState = axum::extract::State<Arc<Api>>;
type ApiResult<T = axum::response::Response> = Result<T, ApiError>;

impl Api {
    pub fn router(node: Arc<Node>) -> axum::Router {
        Self::router_for(node, false)
    }

    pub fn demo_router(node: Arc<Node>) -> axum::Router {
        Self::router_for(node, true)
    }

    fn router_for(node: Arc<Node>, is_demo: bool) -> axum::Router {
        let quota = Mutex::new(Quota::new(node.config().limits.requests_per_minute.0, Duration::from_secs(60)));
        routes::router(Arc::new(Self {
            node,
            quota,
            uploads: Arc::new(Semaphore::new(MAX_UPLOADS)),
            requests: Requests::default(),
            sessions: Default::default(),
            is_demo,
        }))
    }

    /// For whatever reads the disk or waits for the engine.
    async fn with_node<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Node) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let node = Arc::clone(&self.node);
        tokio::task::spawn_blocking(move || work(&node)).await.map_err(io::Error::other)?
    }
}

/// A query string, whose faults are told as all others are.
struct QueryParams<T>(T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for QueryParams<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(query)| Self(query))
            .map_err(|fault| ApiError::bad(fault.body_text()))
    }
}

/// The one parameter of a path. With a value that nothing could have, there is nothing.
struct PathParam<T>(T);

impl<T: std::str::FromStr, S: Send + Sync> FromRequestParts<S> for PathParam<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let text = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        text.ok().and_then(|text| text.parse().ok()).map(Self).ok_or_else(ApiError::absent)
    }
}

fn page_size(limit: Option<usize>) -> ApiResult<usize> {
    let limit = Some(limit.unwrap_or(MAX_PAGE)).filter(|limit| (1..=MAX_PAGE).contains(limit));
    limit.ok_or_else(|| ApiError::bad(format!("limit must be from 1 to {MAX_PAGE}")))
}

/// Cuts a list that was read one item too far, and gives the `after` of the next page if there is one.
fn next_after<T, C>(items: &mut Vec<T>, limit: usize, cursor: impl Fn(&T) -> C) -> Option<C> {
    let has_more = items.len() > limit;
    items.truncate(limit);
    items.last().filter(|_| has_more).map(cursor)
}
