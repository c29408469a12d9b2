//! An operator's pages: deadlines, the run, cases, and LEI updates to approve.

use askama::Template;
use axum::{
    Extension,
    body::Body,
    response::{IntoResponse, Redirect},
};
use serde::Deserialize;

use super::{Frame, Session, html, words};
use crate::{
    access::Role,
    federation::Confirmed,
    lei_update::Shown,
    node::{Act, CaseFile, Deadline, Overview, Peer},
    reconcile::{Case, run::Step},
    values::{WorkingDay, time},
    web::{Named, Outcome, Problem, Shared, lei_updates},
};

const SECTION: &str = "/console/operations";
/// Of closed cases, and of LEI updates that are decided.
const PAST_SHOWN: usize = 10;

#[derive(Template)]
#[template(path = "operations.html")]
struct Page {
    frame: Frame,
    overview: Overview,
    is_operator: bool,
    peers: Vec<(Peer, Option<Confirmed>)>,
    cases: Vec<Case>,
    updates: Vec<Shown>,
    can_decide: bool,
}

#[derive(Template)]
#[template(path = "case.html")]
struct CasePage {
    frame: Frame,
    file: CaseFile,
}

#[derive(Deserialize)]
struct Closing {
    reason: String,
}

#[derive(Deserialize)]
#[serde(tag = "decision", rename_all = "snake_case")]
enum Deciding {
    Approve,
    Decline,
}

fn duty(deadline: &Deadline) -> &'static str {
    match deadline {
        Deadline::Answer => "Answer to a file",
        Deadline::EndOfDay => "End-of-day reports",
        Deadline::Reconciliation => "Reconciliation",
        Deadline::Results => "Results after a run",
        Deadline::LeiBroadcast => "LEI update: notice to peers",
        Deadline::LeiAuthorities => "LEI update: notice to authorities",
        Deadline::LeiApplication => "LEI update: application",
    }
}

/// The mark's class, and the words.
fn progress(step: &Option<Step>) -> (&'static str, &'static str) {
    match step {
        None => ("", "–"),
        Some(Step::Greeting) => ("wait", "Step 1 of 4: awaiting its greeting"),
        Some(Step::Lookups) => ("wait", "Step 2 of 4: awaiting its lookups"),
        Some(Step::Details) => ("wait", "Step 3 of 4: comparing details"),
        Some(Step::Tallies) => ("wait", "Step 4 of 4: awaiting its tally"),
        Some(Step::Confirmed) => ("good", "Agreed"),
        Some(Step::Narrowing | Step::Disagreed) => ("bad", "The totals differ"),
        Some(Step::Incompatible) => ("bad", "Another rulebook or protocol"),
        Some(Step::Failed) => ("bad", "Failed"),
    }
}

/// All that are open, and the latest of the rest.
pub fn open_first<T>(all: Vec<T>, is_open: impl Fn(&T) -> bool) -> Vec<T> {
    let (mut open, past): (Vec<_>, Vec<_>) = all.into_iter().partition(is_open);
    open.extend(past.into_iter().rev().take(PAST_SHOWN));
    open
}

pub async fn page(api: Shared, Extension(session): Extension<Session>) -> Outcome {
    api.with_node(move |node| {
        let (overview, oversight, is_operator) =
            (node.overview()?, node.oversight()?, session.caller.role == Role::Operator);
        let day = overview.last_run.as_ref().map_or(WorkingDay::of(overview.now), |run| run.day);
        let confirmations = oversight.confirmations(day)?.confirmations;
        let with = |peer: &Peer| {
            let mut all =
                confirmations.iter().map(|vouched| &vouched.confirmed).filter(|_| is_operator && peer.step.is_some());
            all.rfind(|confirmed| [&peer.name, &overview.name].iter().all(|name| confirmed.repositories.contains(name)))
                .cloned()
        };
        html(&Page {
            frame: Frame::of(node, Some(&session), SECTION, "Operations")?,
            peers: overview.peers.iter().map(|peer| (peer.clone(), with(peer))).collect(),
            cases: open_first(oversight.cases(true), |case| case.closed.is_none()),
            updates: open_first(lei_updates::seen_by(node, session.caller)?, |update| {
                update.stage == "awaiting_approval"
            }),
            overview,
            is_operator,
            can_decide: true,
        })
    })
    .await
}

pub async fn case(api: Shared, Extension(session): Extension<Session>, Named(number): Named<u64>) -> Outcome {
    api.with_node(move |node| {
        let file = node.oversight()?.case_file(number)?.ok_or_else(Problem::absent)?;
        html(&CasePage { frame: Frame::of(node, Some(&session), SECTION, format!("Case {number}"))?, file })
    })
    .await
}

pub async fn close(
    api: Shared,
    Extension(session): Extension<Session>,
    Named(case): Named<u64>,
    body: Body,
) -> Outcome {
    let Closing { reason } = session.form(&api, body).await?;
    api.with_node(move |node| Ok(node.act(Some(session.caller.name()), Act::CloseCase { case, reason })??)).await?;
    Ok(Redirect::to(&format!("/console/cases/{case}")).into_response())
}

pub async fn decide(
    api: Shared,
    Extension(session): Extension<Session>,
    Named(number): Named<u64>,
    body: Body,
) -> Outcome {
    let act = match session.form(&api, body).await? {
        Deciding::Approve => Act::ApproveLeiUpdate,
        Deciding::Decline => Act::DeclineLeiUpdate,
    };
    drop(api.with_node(move |node| lei_updates::decide(node, session.caller, number, act)).await?);
    Ok(Redirect::to(&format!("{SECTION}#lei-updates")).into_response())
}
