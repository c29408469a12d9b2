//! Signing in to the console, and out of it.

use askama::Template;
use axum::{
    Extension,
    body::Body,
    extract::Request,
    http::{Method, StatusCode, header},
    response::{IntoResponse, Redirect},
};
use serde::Deserialize;

use super::{
    Frame, HOME, html,
    session::{CsrfField, MAX_FORM_BYTES, Session, cookie, parsed},
};
use crate::{
    access::Credential,
    web::{Api, ApiResult, ApiState, QueryParams, auth, body::LimitedBody},
};

/// The console's page for signing in.
#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage {
    frame: Frame,
    has_certificate: bool,
    has_failed: bool,
    then: String,
}

/// The sign-in form: a token, and the page to go to afterwards.
#[derive(Deserialize)]
pub struct SigningIn {
    /// With none, the connection's certificate counts.
    token: Option<String>,
    #[serde(default)]
    then: String,
}

/// Returns the sign-in page, in place of the page that a visitor with no session asked for.
pub fn invitation(api: &Api, request: &Request) -> ApiResult {
    let then = request.uri().path_and_query().filter(|_| request.method() == Method::GET).map(ToString::to_string);
    sign_in_page(api, request.extensions().get().copied(), false, then.unwrap_or_default())
}

/// Answers a GET of the sign-in page. A token in a link ends up in histories and logs, so only the demo takes one.
pub async fn by_link(
    api: ApiState,
    certificate: Option<Extension<Credential>>,
    QueryParams(link): QueryParams<SigningIn>,
) -> ApiResult {
    if api.is_demo() && link.token.is_some() {
        begin_session(&api, link, None)
    } else {
        sign_in_page(&api, certificate.map(|given| given.0), false, link.then)
    }
}

pub async fn sign_in(api: ApiState, certificate: Option<Extension<Credential>>, body: Body) -> ApiResult {
    let form = parsed(&LimitedBody::new(&api, body, MAX_FORM_BYTES)?.whole().await?)?;
    begin_session(&api, form, certificate.map(|given| given.0))
}

pub async fn sign_out(api: ApiState, Extension(session): Extension<Session>, body: Body) -> ApiResult {
    session.form::<CsrfField>(&api, body).await?;
    api.sessions().end(session.id());
    Ok((cookie(&api, "", "; Max-Age=0")?, Redirect::to(HOME)).into_response())
}

fn begin_session(api: &Api, SigningIn { token, then }: SigningIn, certificate: Option<Credential>) -> ApiResult {
    let credential = token.map(|token| Credential::of_token(token.trim())).or(certificate);
    let (Some(credential), Some(_)) = (credential, auth::caller_with(api, credential)?) else {
        return sign_in_page(api, certificate, true, then);
    };
    let is_ours = then.starts_with("/console/") && then.bytes().all(|byte| byte.is_ascii_graphic());
    Ok((cookie(api, &api.sessions().begin(credential)?, "")?, Redirect::to(if is_ours { &then } else { HOME }))
        .into_response())
}

fn sign_in_page(api: &Api, certificate: Option<Credential>, has_failed: bool, then: String) -> ApiResult {
    let frame = Frame::of(api.node(), None, "", "Sign in")?;
    let has_certificate = auth::caller_with(api, certificate)?.is_some();
    Ok((
        StatusCode::UNAUTHORIZED,
        [(header::WWW_AUTHENTICATE, "Bearer")],
        html(&SignInPage { frame, has_certificate, has_failed, then })?,
    )
        .into_response())
}
