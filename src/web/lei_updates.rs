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

use super::{Named, Outcome, Problem, Shared, arriving::Arriving, gate::Caller};
use crate::{
    access::lei_updates::{self, UpdateAt},
    federation,
    lei_update::{Request, Shown},
    node::{Act, Node},
    values::Uti,
};

#[derive(Serialize, JsonSchema)]
pub struct Updates {
    updates: Vec<Shown>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Confirming {
    /// The default is all of the caller's that the update names.
    utis: Option<BTreeSet<Uti>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Confirmed {
    confirmed: u64,
}

pub(super) fn seen_by(node: &Node, caller: Caller) -> Outcome<Vec<Shown>> {
    let is_at_observer = node.status().role == Some(federation::Role::Observer);
    let seen = |update: Shown| match lei_updates::shown_to(
        caller.role,
        caller.lei,
        UpdateAt { is_at_observer, asker: update.asker },
    ) {
        lei_updates::Shown::Everything => Some(update),
        lei_updates::Shown::Terms => Some(update.for_client()),
        lei_updates::Shown::Nothing => None,
    };
    Ok(node.roll()?.updates.iter().map(Shown::of).filter_map(seen).collect())
}

fn find(node: &Node, caller: Caller, number: u64) -> Outcome<Json<Shown>> {
    seen_by(node, caller)?.into_iter().find(|update| update.number == number).map(Json).ok_or_else(Problem::absent)
}

pub async fn list(api: Shared, Extension(caller): Extension<Caller>) -> Outcome<Json<Updates>> {
    Ok(Json(Updates { updates: seen_by(&api.node, caller)? }))
}

pub async fn one(api: Shared, Extension(caller): Extension<Caller>, Named(number): Named<u64>) -> Outcome<Json<Shown>> {
    find(&api.node, caller, number)
}

pub async fn request(api: Shared, Extension(caller): Extension<Caller>, body: Body) -> Outcome {
    let bytes = Arriving::new(&api, body, Request::MAX_BYTES)?.whole().await?;
    let request = Request::read(&bytes[..])?.map_err(|refusal| Problem::bad(refusal.0))?;
    let prospect = api.with_node(move |node| Ok(node.request_lei_update(request, Some(caller.lei))??)).await?;
    let location = format!("/v1/lei-updates/{}", prospect.number);
    Ok((StatusCode::CREATED, [(header::LOCATION, location)], Json(prospect)).into_response())
}

pub async fn confirm(
    api: Shared,
    Extension(caller): Extension<Caller>,
    Named(number): Named<u64>,
    body: Body,
) -> Outcome<Json<Confirmed>> {
    let bytes = Arriving::new(&api, body, Request::MAX_BYTES)?.whole().await?;
    let read = if bytes.is_empty() { Ok(Confirming::default()) } else { serde_json::from_slice(&bytes) };
    let Confirming { utis } = read.map_err(|error| Problem::bad(error.to_string()))?;
    // The refusal is the same whether or not there is such an update.
    let confirmed = api.with_node(move |node| Ok(node.confirm_lei_update(number, caller.lei, utis)?)).await?;
    Ok(Json(Confirmed { confirmed: confirmed.map_err(|refusal| Problem::new(StatusCode::NOT_FOUND, refusal.0))? }))
}

pub async fn approve(
    api: Shared,
    Extension(caller): Extension<Caller>,
    Named(number): Named<u64>,
) -> Outcome<Json<Shown>> {
    api.with_node(move |node| decide(node, caller, number, Act::ApproveLeiUpdate)).await
}

pub async fn decline(
    api: Shared,
    Extension(caller): Extension<Caller>,
    Named(number): Named<u64>,
) -> Outcome<Json<Shown>> {
    api.with_node(move |node| decide(node, caller, number, Act::DeclineLeiUpdate)).await
}

pub(super) fn decide(node: &Node, caller: Caller, number: u64, act: fn(u64) -> Act) -> Outcome<Json<Shown>> {
    drop(find(node, caller, number)?);
    node.act(Some(caller.name()), act(number))??;
    find(node, caller, number)
}
