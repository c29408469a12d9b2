//! A request's session in the console, and the guards against forged forms.
//! A session only stands for a credential, which is checked again at every request.

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, StatusCode, header},
};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{
    access::Credential,
    values::Digest,
    web::{
        Api, ApiError, ApiResult,
        auth::{self, Caller},
        body::LimitedBody,
    },
};

pub(super) const MAX_FORM_BYTES: u64 = 1 << 20;

/// The signed-in account behind one request to the console, with its CSRF token.
#[derive(Clone)]
pub struct Session {
    /// The digest of the cookie's value.
    id: Digest,
    caller: Caller,
    /// The token that every form which changes something must carry.
    csrf: String,
}

/// The field of a form that carries the session's CSRF token.
#[derive(Deserialize)]
pub(super) struct CsrfField {
    #[serde(default)]
    csrf: String,
}

impl Session {
    /// Checks a form's CSRF token. Digests are compared, so the time that it takes tells nothing.
    pub fn confirm(&self, csrf: &str) -> ApiResult<()> {
        if Digest::of(csrf.as_bytes()) == Digest::of(self.csrf.as_bytes()) { Ok(()) } else { Err(forged()) }
    }

    pub async fn form<T: DeserializeOwned>(&self, api: &Api, body: Body) -> ApiResult<T> {
        let bytes = LimitedBody::new(api, body, MAX_FORM_BYTES)?.whole().await?;
        self.confirm(&parsed::<CsrfField>(&bytes)?.csrf).and_then(|()| parsed(&bytes))
    }

    /// The digest of the cookie's value.
    pub fn id(&self) -> Digest {
        self.id
    }

    pub fn caller(&self) -> Caller {
        self.caller
    }

    /// The token that every form which changes something must carry.
    pub fn csrf(&self) -> &str {
        &self.csrf
    }
}

pub(super) fn parsed<T: DeserializeOwned>(form: &[u8]) -> ApiResult<T> {
    serde_urlencoded::from_bytes(form).map_err(|error| ApiError::bad(error.to_string()))
}

pub fn forged() -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, "the form is out of date, or came from another site: load its page again")
}

/// Whether the browser says that a request comes from another site.
/// This guards the sign-in too, which has no session's token yet.
pub fn is_cross_site(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site != "same-origin",
        (None, Some(origin)) => origin.split_once("://").map(|(_, host)| host) != text("host"),
        (None, None) => false,
    }
}

/// Returns the name of the session's cookie. Browsers share cookies between the ports of a host, so each node has a name of its own.
fn cookie_name(api: &Api) -> ApiResult<String> {
    let prefix = if api.is_demo() { "" } else { "__Host-" };
    Ok(format!("{prefix}intertr-{}", hex::encode(&Digest::of(api.node().snapshot()?.sender().as_bytes()).0[..4])))
}

/// Returns the header that sets the session's cookie. `rest` holds any further attributes.
pub(super) fn cookie(api: &Api, value: &str, rest: &str) -> ApiResult<[(header::HeaderName, String); 1]> {
    let secure = if api.is_demo() { "" } else { "; Secure" };
    Ok([(header::SET_COOKIE, format!("{}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{rest}", cookie_name(api)?))])
}

/// Returns the live session that a request's cookie names, if its credential still proves an account.
pub(super) fn of_request(api: &Api, request: &Request) -> ApiResult<Option<Session>> {
    let name = cookie_name(api)?;
    let lines = request.headers().get_all(header::COOKIE).into_iter().filter_map(|line| line.to_str().ok());
    let mut cookies = lines.flat_map(|line| line.split(';')).filter_map(|cookie| cookie.trim().split_once('='));
    let Some((_, value)) = cookies.find(|(other, _)| *other == name) else { return Ok(None) };
    let id = Digest::of(value.as_bytes());
    let certificate: Option<&Credential> = request.extensions().get();
    let Some(stored) = api.sessions().resume(id, certificate) else { return Ok(None) };
    let caller = auth::caller_with(api, Some(stored.credential))?;
    Ok(caller.map(|caller| Session { id, caller, csrf: stored.csrf }))
}
