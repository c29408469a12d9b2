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

use super::{Named, Outcome, Problem, Shared, gate::Caller, submissions::Arriving};
use crate::{
    access::Role,
    federation::{self, Name},
    lei_update::{self, Alert, Origin, Request, Stage, Terms},
    node::{Act, Node},
    values::{Lei, Uti, WorkingDay, time::Timestamp},
};

#[derive(Serialize, JsonSchema)]
pub struct Update {
    pub number: u64,
    pub received_at: Timestamp,
    #[serde(flatten)]
    pub terms: Terms,
    /// `noted`, `awaiting_approval`, `declined`, `approved` or `applied`.
    pub stage: &'static str,
    /// The first day whose closing state has the new LEI.
    pub closing_day: Option<WorkingDay>,
    /// The repository that was asked, if it is another.
    pub author: Option<Name>,
    pub asker: Option<Lei>,
    pub evidence: Option<String>,
    /// For an operator alone, since they count others' derivatives.
    pub alerts: Vec<Alert>,
}

#[derive(Serialize, JsonSchema)]
pub struct Updates {
    updates: Vec<Update>,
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

/// An operator sees all, a firm its own requests, and an authority the notices that every member has.
pub(super) fn seen_by(node: &Node, caller: Caller) -> Outcome<Vec<Update>> {
    let is_at_observer = node.status().role == Some(federation::Role::Observer);
    let shown = |update: &lei_update::Update| {
        let (author, asker, evidence, planned) = match update.origin.clone() {
            Origin::Request { asker, evidence, .. } => (None, asker, Some(evidence), None),
            Origin::Notice { author, closing_day, .. } => (Some(author), None, None, Some(closing_day)),
        };
        let (stage, closing_day) = match update.stage {
            Stage::Noted => ("noted", planned),
            Stage::AwaitingApproval => ("awaiting_approval", planned),
            Stage::Declined => ("declined", None),
            Stage::Approved { day } => ("approved", Some(day)),
            Stage::Applied { day, .. } => ("applied", Some(day)),
        };
        let is_operator = caller.role == Role::Operator;
        (is_operator || asker == Some(caller.lei) || (caller.role == Role::Authority && is_at_observer)).then(|| {
            Update {
                number: update.number,
                received_at: update.received_at,
                terms: update.terms.clone(),
                stage,
                closing_day,
                author,
                asker,
                evidence,
                alerts: if is_operator { update.alerts.clone() } else { Vec::new() },
            }
        })
    };
    Ok(node.roll()?.updates.iter().filter_map(shown).collect())
}

fn find(node: &Node, caller: Caller, number: u64) -> Outcome<Json<Update>> {
    seen_by(node, caller)?.into_iter().find(|update| update.number == number).map(Json).ok_or_else(Problem::absent)
}

pub async fn list(api: Shared, Extension(caller): Extension<Caller>) -> Outcome<Json<Updates>> {
    Ok(Json(Updates { updates: seen_by(&api.node, caller)? }))
}

pub async fn one(
    api: Shared,
    Extension(caller): Extension<Caller>,
    Named(number): Named<u64>,
) -> Outcome<Json<Update>> {
    find(&api.node, caller, number)
}

pub async fn request(api: Shared, Extension(caller): Extension<Caller>, body: Body) -> Outcome {
    let bytes = Arriving::new(&api, body, Request::MAX_BYTES)?.whole().await?;
    let request = Request::read(&bytes[..])?.map_err(|refusal| Problem::bad(refusal.0))?;
    let prospect = api.with_node(move |node| Ok(node.request_lei_update(request, Some(caller.lei))??)).await?;
    let location = format!("/v1/lei-updates/{}", prospect.update);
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
) -> Outcome<Json<Update>> {
    api.with_node(move |node| decide(node, caller, number, Act::ApproveLeiUpdate)).await
}

pub async fn decline(
    api: Shared,
    Extension(caller): Extension<Caller>,
    Named(number): Named<u64>,
) -> Outcome<Json<Update>> {
    api.with_node(move |node| decide(node, caller, number, Act::DeclineLeiUpdate)).await
}

pub(super) fn decide(node: &Node, caller: Caller, number: u64, act: fn(u64) -> Act) -> Outcome<Json<Update>> {
    drop(find(node, caller, number)?);
    node.act(Some(caller.name()), act(number))??;
    find(node, caller, number)
}
