//! The console: pages rendered here, with no script and nothing from another host.

mod chart;
mod derivative;
mod federation;
mod files;
mod firm;
mod format;
mod instruments;
mod operations;
mod session;

use std::{io, sync::Arc};

use askama::Template;
use axum::{
    Extension, Router,
    extract::Request,
    http::{HeaderName, HeaderValue, Method, StatusCode, header},
    middleware::{self, Next},
    response::{Html, IntoResponse, Redirect},
    routing::{get, post},
};
use session::Session;
pub(super) use session::Sessions;

use super::{
    Api, ApiError, ApiResult, ApiState,
    routes::{ANYONE, READERS},
};
use crate::{
    access::Role::{self, *},
    federation::MemberRole::Observer,
    node::Node,
};

const HOME: &str = "/console";
const HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::REFERRER_POLICY, "same-origin"),
    (header::X_FRAME_OPTIONS, "DENY"),
];

/// What is around every page.
pub struct Frame {
    node: String,
    title: String,
    /// The link in the navigation that the page is under.
    section: &'static str,
    links: Vec<(&'static str, &'static str)>,
    /// Empty for a visitor who has not signed in.
    who: String,
    csrf: String,
    can_search: bool,
}

#[derive(Template)]
#[template(path = "problem.html")]
struct ProblemPage {
    frame: Frame,
    cause: String,
}

pub(super) fn router(api: &Arc<Api>) -> Router<Arc<Api>> {
    let asset = |media_type: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, media_type), (header::CACHE_CONTROL, "max-age=600")], text))
    };
    // With no roles it needs no session.
    let routes: [(_, &'static [Role], _); _] = [
        ("/", ANYONE, get(async || Redirect::to(HOME))),
        (HOME, ANYONE, get(home)),
        ("/console/style.css", &[], asset("text/css", include_str!("assets/style.css"))),
        ("/console/icon.svg", &[], asset("image/svg+xml", include_str!("assets/icon.svg"))),
        ("/console/sign-in", &[], get(session::by_link).post(session::sign_in)),
        ("/instruments", &[], get(instruments::page)),
        ("/instruments/{name}", &[], get(instruments::download)),
        ("/console/sign-out", ANYONE, post(session::sign_out)),
        ("/console/breaks", READERS, get(firm::breaks)),
        ("/console/breaks.csv", READERS, get(firm::export)),
        ("/console/rejections", READERS, get(firm::rejections)),
        ("/console/search", READERS, get(derivative::search)),
        ("/console/derivative", READERS, get(derivative::page)),
        ("/console/files", READERS, get(files::page)),
        ("/console/files/{name}", READERS, get(super::files::download)),
        ("/console/submissions", &[Firm], post(files::upload)),
        ("/console/submissions/{id}", READERS, get(files::verdicts)),
        ("/console/operations", &[Operator, Monitor], get(operations::page)),
        ("/console/cases/{case}", &[Operator], get(operations::case).post(operations::close)),
        ("/console/lei-updates/{number}", &[Operator], post(operations::decide)),
        ("/console/federation", &[Authority, Operator], get(federation::page)),
        ("/console/rates.csv", &[Authority, Operator], get(federation::export)),
    ];
    routes.into_iter().fold(Router::new(), |router, (path, roles, handler)| {
        let guard = move |api: ApiState, request: Request, next: Next| serve(api, roles, request, next);
        router.route(path, handler.route_layer(middleware::from_fn_with_state(Arc::clone(api), guard)))
    })
}

async fn serve(api: ApiState, roles: &'static [Role], mut request: Request, next: Next) -> ApiResult {
    let session = api.session(&request)?;
    let admitted = match &session {
        _ if request.method() == Method::POST && session::is_cross_site(request.headers()) => Err(session::forged()),
        Some(session) if !roles.is_empty() => api.let_in(session.caller, roles).map(drop),
        _ => Ok(()),
    };
    let mut response = match (admitted, &session) {
        (Err(problem), _) => problem.into_response(),
        (_, None) if !roles.is_empty() => session::invitation(&api, &request)?,
        (Ok(()), _) => {
            if let Some(session) = &session {
                request.extensions_mut().insert(session.caller);
                request.extensions_mut().insert(session.clone());
            }
            next.run(request).await
        }
    };
    if let Some(ApiError { status, error, .. }) = response.extensions_mut().remove() {
        let title = if status == StatusCode::NOT_FOUND { "Not found" } else { "That did not work" };
        let page =
            ProblemPage { frame: Frame::of(&api.node, session.as_ref(), "", title)?, cause: format::sentence(&error) };
        response = (status, html(&page)?).into_response();
    }
    session.into_iter().for_each(|session| _ = response.extensions_mut().insert(session.caller));
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Ok(response)
}

async fn home(api: ApiState, Extension(session): Extension<Session>) -> ApiResult {
    match links(&api.node, session.caller.role)[..] {
        [(first, _), ..] if first != HOME => Ok(Redirect::to(first).into_response()),
        _ => api.with_node(move |node| firm::overview(node, &session)).await,
    }
}

fn links(node: &Node, role: Role) -> Vec<(&'static str, &'static str)> {
    let (federation, operations) = (("/console/federation", "Federation"), ("/console/operations", "Operations"));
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

fn html(page: &impl Template) -> ApiResult {
    Ok(Html(page.render().map_err(io::Error::other)?).into_response())
}

impl Frame {
    fn of(node: &Node, session: Option<&Session>, section: &'static str, title: impl Into<String>) -> io::Result<Self> {
        let links = session.map(|session| links(node, session.caller.role)).unwrap_or_default();
        Ok(Self {
            node: node.snapshot()?.sender,
            title: title.into(),
            section,
            can_search: links.iter().any(|(link, _)| *link == HOME),
            links,
            who: session.map(|Session { caller, .. }| format!("{} ({})", caller.lei, caller.role)).unwrap_or_default(),
            csrf: session.map(|session| session.csrf.clone()).unwrap_or_default(),
        })
    }
}
