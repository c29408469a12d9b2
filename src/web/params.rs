//! The parameters of a request: its query string, the value in its path, and the paging of a list.

use axum::{
    extract::{FromRequestParts, Query},
    http::request::Parts,
};
use serde::de::DeserializeOwned;

use super::{ApiError, ApiResult};

/// Items on a page, unless the client asks for fewer.
const MAX_PAGE: usize = 1_000;

/// An extractor for a query string, which refuses a bad one in the API's own form of error.
pub(super) struct QueryParams<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for QueryParams<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(query)| Self(query))
            .map_err(|fault| ApiError::bad(fault.body_text()))
    }
}

/// An extractor for the one parameter in a path. A value that cannot be parsed gives 404.
pub(super) struct PathParam<T>(pub T);

impl<T: std::str::FromStr, S: Send + Sync> FromRequestParts<S> for PathParam<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let text = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        text.ok().and_then(|text| text.parse().ok()).map(Self).ok_or_else(ApiError::absent)
    }
}

pub(super) fn page_size(limit: Option<usize>) -> ApiResult<usize> {
    let limit = limit.unwrap_or(MAX_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(ApiError::bad(format!("limit must be from 1 to {MAX_PAGE}")));
    }
    Ok(limit)
}

/// Cuts a list that was read one item too far, and gives the `after` of the next page if there is one.
pub(super) fn next_after<T, C>(items: &mut Vec<T>, limit: usize, cursor: impl Fn(&T) -> C) -> Option<C> {
    let has_more = items.len() > limit;
    items.truncate(limit);
    items.last().filter(|_| has_more).map(cursor)
}
