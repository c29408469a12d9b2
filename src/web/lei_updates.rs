//! Requests for LEI updates, their confirmation and their approval (Article 2).

use std::collections::BTreeSet;

use axum::{
    Extension, Json,
    body::Body,
    http::{StatusCode, header},
    response::IntoResponse,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ApiError, ApiResult, ApiState, PathParam, auth::Caller, body::LimitedBody};
use crate::{
    access::{lei_updates, lei_updates::UpdateAt},
    admin::LiveRequest,
    error::NodeError,
    federation,
    lei_update::{UpdateRequest, UpdateSummary},
    node::Node,
    values::{UpdateNumber, Uti},
};

/// The LEI updates that the caller may see.
#[derive(Serialize, JsonSchema)]
pub struct Updates {
    updates: Vec<UpdateSummary>,
}

/// A request to confirm an LEI update for the caller's derivatives.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Confirming {
    /// The default is all of the caller's that the update names.
    utis: Option<BTreeSet<Uti>>,
}

/// The result of confirming an LEI update.
#[derive(Serialize, JsonSchema)]
pub struct Confirmed {
    confirmed: u64,
}

pub(super) fn seen_by(node: &Node, caller: Caller) -> ApiResult<Vec<UpdateSummary>> {
    let is_at_observer = node.status().role == Some(federation::MemberRole::Observer);
    let seen = |update: UpdateSummary| match lei_updates::shown_to(
        caller.role,
        caller.lei,
        UpdateAt { is_at_observer, asker: update.asker },
    ) {
        lei_updates::Visibility::Everything => Some(update),
        lei_updates::Visibility::Terms => Some(update.for_client()),
        lei_updates::Visibility::Nothing => None,
    };
    Ok(node.snapshot()?.control().updates().iter().map(UpdateSummary::of).filter_map(seen).collect())
}

fn find(node: &Node, caller: Caller, number: UpdateNumber) -> ApiResult<Json<UpdateSummary>> {
    seen_by(node, caller)?.into_iter().find(|update| update.number == number).map(Json).ok_or_else(ApiError::absent)
}

pub async fn list(api: ApiState, Extension(caller): Extension<Caller>) -> ApiResult<Json<Updates>> {
    Ok(Json(Updates { updates: seen_by(api.node(), caller)? }))
}

pub async fn one(
    api: ApiState,
    Extension(caller): Extension<Caller>,
    PathParam(number): PathParam<UpdateNumber>,
) -> ApiResult<Json<UpdateSummary>> {
    find(api.node(), caller, number)
}

pub async fn request(api: ApiState, Extension(caller): Extension<Caller>, body: Body) -> ApiResult {
    let bytes = LimitedBody::new(&api, body, UpdateRequest::MAX_BYTES)?.whole().await?;
    let request = UpdateRequest::read(&bytes[..])?.map_err(|refusal| ApiError::bad(refusal.0))?;
    let impact = api.with_node(move |node| Ok(node.request_lei_update(request, caller.lei)?)).await?;
    let location = format!("/v1/lei-updates/{}", impact.number);
    Ok((StatusCode::CREATED, [(header::LOCATION, location)], Json(impact)).into_response())
}

pub async fn confirm(
    api: ApiState,
    Extension(caller): Extension<Caller>,
    PathParam(number): PathParam<UpdateNumber>,
    body: Body,
) -> ApiResult<Json<Confirmed>> {
    let bytes = LimitedBody::new(&api, body, UpdateRequest::MAX_BYTES)?.whole().await?;
    let read = if bytes.is_empty() { Ok(Confirming::default()) } else { serde_json::from_slice(&bytes) };
    let Confirming { utis } = read.map_err(|error| ApiError::bad(error.to_string()))?;
    // The refusal is the same whether or not there is such an update.
    api.with_node(move |node| match node.confirm_lei_update(number, caller.lei, utis) {
        Ok(confirmed) => Ok(Json(Confirmed { confirmed })),
        Err(NodeError::Refused(refusal)) => Err(ApiError::new(StatusCode::NOT_FOUND, refusal.0)),
        Err(error) => Err(error.into()),
    })
    .await
}

pub async fn approve(
    api: ApiState,
    Extension(caller): Extension<Caller>,
    PathParam(number): PathParam<UpdateNumber>,
) -> ApiResult<Json<UpdateSummary>> {
    api.with_node(move |node| decide(node, caller, number, LiveRequest::ApproveLeiUpdate)).await
}

pub async fn decline(
    api: ApiState,
    Extension(caller): Extension<Caller>,
    PathParam(number): PathParam<UpdateNumber>,
) -> ApiResult<Json<UpdateSummary>> {
    api.with_node(move |node| decide(node, caller, number, LiveRequest::DeclineLeiUpdate)).await
}

pub(super) fn decide(
    node: &Node,
    caller: Caller,
    number: UpdateNumber,
    decision: fn(UpdateNumber) -> LiveRequest,
) -> ApiResult<Json<UpdateSummary>> {
    drop(find(node, caller, number)?);
    node.act(Some(caller.name()), decision(number))?;
    find(node, caller, number)
}
