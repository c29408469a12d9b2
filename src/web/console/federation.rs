//! An observer's page: every two repositories on one day, rates over time, cases and LEI updates.

use std::collections::BTreeMap;

use askama::Template;
use axum::{Extension, http::header, response::IntoResponse};
use serde::Deserialize;

use super::{Frame, Session, chart::Chart, html, operations::open_first, words};
use crate::{
    federation::{Confirmed, Name, Summary},
    lei_update::Shown,
    node::{Confirmations, Node, Rates, Reported},
    values::{WorkingDay, time},
    web::{Asked, Outcome, Problem, Shared, lei_updates},
};

#[derive(Template)]
#[template(path = "federation.html")]
struct Page {
    frame: Frame,
    day: WorkingDay,
    repositories: Vec<Repository>,
    agreed: usize,
    absent: Vec<[Name; 2]>,
    cases: Vec<Reported>,
    updates: Vec<Shown>,
    can_decide: bool,
}

struct Repository {
    name: Name,
    totals: Option<Summary>,
    /// With each repository, in their order.
    confirmations: Vec<Option<Confirmed>>,
    chart: Chart,
}

#[derive(Deserialize)]
pub struct OfDay {
    #[serde(default)]
    day: String,
}

impl OfDay {
    fn day(&self, node: &Node) -> Outcome<WorkingDay> {
        let date = if self.day.is_empty() { Some(node.now().date_naive()) } else { time::date(&self.day) };
        date.map(WorkingDay::on_or_before).ok_or_else(|| Problem::bad("give a day such as 2026-12-16"))
    }
}

pub async fn page(api: Shared, Extension(session): Extension<Session>, Asked(of): Asked<OfDay>) -> Outcome {
    api.with_node(move |node| {
        let (day, oversight) = (of.day(node)?, node.oversight()?);
        let (Confirmations { confirmations, absent, .. }, rates) =
            (oversight.confirmations(day)?, oversight.rates(None, day.date())?);
        let latest = BTreeMap::from_iter(
            confirmations.iter().map(|vouched| (vouched.confirmed.repositories.each_ref(), &vouched.confirmed)),
        );
        let mut names = Vec::from_iter(oversight.roster().repositories(day.date()));
        names.sort();
        let repositories = names.iter().map(|&name| {
            let totals = BTreeMap::from_iter(
                rates.iter().filter(|rates| rates.repository == *name).map(|rates| (rates.day, rates.totals)),
            );
            let confirmations =
                names.iter().map(|&other| latest.get(&[name.min(other), name.max(other)]).copied().cloned()).collect();
            Repository {
                name: name.clone(),
                totals: totals.get(&day).copied(),
                confirmations,
                chart: Chart::of(&totals),
            }
        });
        let us = node.overview()?.name;
        let own =
            oversight.cases(false).into_iter().map(|case| Reported { repository: us.clone(), case: case.summary() });
        html(&Page {
            frame: Frame::of(node, Some(&session), "/console/federation", "Federation")?,
            day,
            repositories: repositories.collect(),
            agreed: latest.values().filter(|confirmed| confirmed.agreed).count(),
            absent,
            cases: own.chain(oversight.reported()?).collect(),
            updates: open_first(lei_updates::seen_by(node, session.caller)?, |update| update.closing_day >= Some(day)),
            can_decide: false,
        })
    })
    .await
}

pub async fn export(api: Shared, Asked(of): Asked<OfDay>) -> Outcome {
    api.with_node(move |node| {
        let mut table = Vec::new();
        Rates::write_csv(&node.oversight()?.rates(None, of.day(node)?.date())?, &mut table)?;
        Ok((
            [
                (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
                (header::CONTENT_DISPOSITION, "attachment; filename=rates.csv"),
            ],
            table,
        )
            .into_response())
    })
    .await
}
