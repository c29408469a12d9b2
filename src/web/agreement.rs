//! Confirmations, rates and discrepancies (Article 3(4)).

use axum::{Extension, Json, body::Body};
use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Asked, Named, Outcome, Problem, Shared, arriving::Arriving, gate::Caller};
use crate::{
    node::{self, Act, CaseFile, Confirmations, Node, Reported},
    reconcile::Case,
    values::WorkingDay,
};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OfDay {
    /// The day of the run. The default is today.
    pub day: Option<WorkingDay>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    /// The default is 30 days.
    #[serde(default, deserialize_with = "crate::values::time::written")]
    from: Option<NaiveDate>,
    /// The default is today.
    #[serde(default, deserialize_with = "crate::values::time::written")]
    until: Option<NaiveDate>,
}

#[derive(Serialize, JsonSchema)]
pub struct DailyRates {
    rates: Vec<node::Rates>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Which {
    /// The closed cases too.
    #[serde(default)]
    all: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Discrepancies {
    cases: Vec<Case>,
    /// At an observer: the repositories' open cases.
    reported: Vec<Reported>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Closing {
    reason: String,
}

pub async fn confirmations(api: Shared, Asked(OfDay { day }): Asked<OfDay>) -> Outcome<Json<Confirmations>> {
    api.with_node(move |node| Ok(Json(node.oversight()?.confirmations(day.unwrap_or(WorkingDay::of(node.now())))?)))
        .await
}

pub async fn rates(api: Shared, Asked(Period { from, until }): Asked<Period>) -> Outcome<Json<DailyRates>> {
    api.with_node(move |node| {
        Ok(Json(DailyRates { rates: node.oversight()?.rates(from, until.unwrap_or(node.now().date_naive()))? }))
    })
    .await
}

pub async fn discrepancies(api: Shared, Asked(Which { all }): Asked<Which>) -> Outcome<Json<Discrepancies>> {
    api.with_node(move |node| {
        let oversight = node.oversight()?;
        Ok(Json(Discrepancies { cases: oversight.cases(all), reported: oversight.reported()? }))
    })
    .await
}

fn find(node: &Node, number: u64) -> Outcome<Json<CaseFile>> {
    node.oversight()?.case_file(number)?.map(Json).ok_or_else(Problem::absent)
}

pub async fn case(api: Shared, Named(number): Named<u64>) -> Outcome<Json<CaseFile>> {
    api.with_node(move |node| find(node, number)).await
}

pub async fn close(
    api: Shared,
    Extension(caller): Extension<Caller>,
    Named(case): Named<u64>,
    body: Body,
) -> Outcome<Json<CaseFile>> {
    let bytes = Arriving::new(&api, body, 1 << 20)?.whole().await?;
    api.with_node(move |node| {
        drop(find(node, case)?);
        let Closing { reason } = serde_json::from_slice(&bytes).map_err(|error| Problem::bad(error.to_string()))?;
        node.act(Some(caller.name()), Act::CloseCase { case, reason })??;
        find(node, case)
    })
    .await
}
