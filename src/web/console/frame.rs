//! The parts that all pages of the console share: the title, the navigation, and who is signed in.

use std::io;

use askama::Template;
use axum::response::{Html, IntoResponse};

use super::Session;
use crate::{
    access::Role::{self, *},
    federation::MemberRole::Observer,
    node::Node,
    web::ApiResult,
};

/// The path of the console's first page.
pub(super) const HOME: &str = "/console";

/// The data for the layout around every page of the console: title, navigation and signed-in account.
pub struct Frame {
    pub node: String,
    pub title: String,
    /// The link in the navigation that the page is under.
    pub section: &'static str,
    pub links: Vec<(&'static str, &'static str)>,
    /// Empty for a visitor who has not signed in.
    pub who: String,
    pub csrf: String,
    pub can_search: bool,
}

/// Returns the path and the label of each link in a role's navigation.
pub(super) fn links(node: &Node, role: Role) -> Vec<(&'static str, &'static str)> {
    let federation = ("/console/federation", "Federation");
    let operations = ("/console/operations", "Operations");
    match (role, node.status().role == Some(Observer)) {
        (Authority, true) => vec![federation],
        (Operator, true) => vec![federation, operations],
        (Operator | Monitor, _) => vec![operations],
        _ => vec![
            (HOME, "Overview"),
            ("/console/breaks", "Breaks"),
            ("/console/rejections", "Rejections"),
            ("/console/files", "Files"),
        ],
    }
}

pub(super) fn html(page: &impl Template) -> ApiResult {
    Ok(Html(page.render().map_err(io::Error::other)?).into_response())
}

impl Frame {
    pub(super) fn of(
        node: &Node,
        session: Option<&Session>,
        section: &'static str,
        title: impl Into<String>,
    ) -> io::Result<Self> {
        let links = session.map(|session| links(node, session.caller().role)).unwrap_or_default();
        Ok(Self {
            node: node.snapshot()?.sender().to_owned(),
            title: title.into(),
            section,
            can_search: links.iter().any(|(link, _)| *link == HOME),
            links,
            who: session
                .map(Session::caller)
                .map(|caller| format!("{} ({})", caller.lei, caller.role))
                .unwrap_or_default(),
            csrf: session.map(|session| session.csrf().to_owned()).unwrap_or_default(),
        })
    }
}
