//! A derivative's state and history, and a run's breaks.

use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ApiError, ApiResult, ApiState, PathParam, QueryParams, auth::Caller, next_after, page_size};
use crate::{
    query::{HistoryEntry, SideState},
    reconcile::Reconciliation,
    values::{Uti, WorkingDay},
};

/// The query that selects the day as of which a derivative is shown.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AsOf {
    /// A past working day, by event date. The default is the latest state.
    day: Option<WorkingDay>,
}

/// The state and the reconciliation result of each side of a derivative.
#[derive(Serialize, JsonSchema)]
pub struct Sides {
    sides: Vec<SideState>,
}

/// A derivative's reports, LEI updates and reconciliation results.
#[derive(Serialize, JsonSchema)]
pub struct History {
    history: Vec<HistoryEntry>,
}

/// The query that selects a day's breaks, and one page of them.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Paging {
    /// The day of the run. The default is the last.
    day: Option<WorkingDay>,
    /// The `next` of the page before. It stays with that page's day.
    after: Option<String>,
    limit: Option<usize>,
}

/// One page of a day's reconciliation results that need correcting.
#[derive(Default, Serialize, JsonSchema)]
pub struct Breaks {
    /// Null if there was no such run.
    day: Option<WorkingDay>,
    /// Those that are unpaired or not reconciled, or whose valuation is not.
    results: Vec<Reconciliation>,
    next: Option<String>,
}

fn unless_empty<T>(items: Vec<T>) -> ApiResult<Vec<T>> {
    if items.is_empty() { Err(ApiError::absent()) } else { Ok(items) }
}

pub async fn state(
    api: ApiState,
    Extension(caller): Extension<Caller>,
    PathParam(uti): PathParam<Uti>,
    QueryParams(AsOf { day }): QueryParams<AsOf>,
) -> ApiResult<Json<Sides>> {
    api.with_node(move |node| Ok(Json(Sides { sides: unless_empty(node.party_view(caller.lei)?.sides(&uti, day)?)? })))
        .await
}

pub async fn history(
    api: ApiState,
    Extension(caller): Extension<Caller>,
    PathParam(uti): PathParam<Uti>,
) -> ApiResult<Json<History>> {
    api.with_node(move |node| Ok(Json(History { history: unless_empty(node.party_view(caller.lei)?.history(&uti)?)? })))
        .await
}

pub async fn breaks(
    api: ApiState,
    Extension(caller): Extension<Caller>,
    QueryParams(paging): QueryParams<Paging>,
) -> ApiResult<Json<Breaks>> {
    let read = |after: &str| {
        let (day, place) = after.split_once('.')?;
        Some((Some(day.parse().ok()?), hex::decode(place).ok()?))
    };
    let start = paging.after.as_deref().map_or(Some((paging.day, Vec::new())), read);
    let ((day, after), limit) =
        (start.ok_or_else(|| ApiError::bad("after is not the next of a page"))?, page_size(paging.limit)?);
    api.with_node(move |node| {
        let party_view = node.party_view(caller.lei)?;
        let Some(run) = party_view.run(day)? else { return Ok(Json(Breaks::default())) };
        let mut found = party_view.breaks(&run, &after, limit + 1)?;
        let next = next_after(&mut found, limit, |(place, _)| format!("{}.{}", run.day, hex::encode(place)));
        Ok(Json(Breaks { day: Some(run.day), results: found.into_iter().map(|(_, result)| result).collect(), next }))
    })
    .await
}
