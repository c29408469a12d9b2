//! Signing in to the console. A session only stands for a credential, which is checked again at every request.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use askama::Template;
use axum::{
    Extension,
    body::Body,
    extract::Request,
    http::{HeaderMap, Method, StatusCode, header},
    response::{IntoResponse, Redirect},
};
use serde::{Deserialize, de::DeserializeOwned};

use super::{Frame, HOME, html};
use crate::{
    access::Credential,
    values::Digest,
    web::{Api, ApiError, ApiResult, ApiState, QueryParams, auth::Caller, body::LimitedBody},
};

const LONGEST: Duration = Duration::from_secs(12 * 3600);
const LONGEST_IDLE: Duration = Duration::from_secs(2 * 3600);
/// A further one ends the account's least recently used.
const MAX_OF_ACCOUNT: usize = 50;
const MAX_FORM_BYTES: u64 = 1 << 20;

/// By the digest of the cookie's value. They end with the process.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<Digest, Entry>>);

struct Entry {
    credential: Credential,
    csrf: String,
    began: Instant,
    used: Instant,
}

#[derive(Clone)]
pub struct Session {
    id: Digest,
    pub caller: Caller,
    /// Every form that changes something carries it.
    pub csrf: String,
}

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage {
    frame: Frame,
    has_certificate: bool,
    has_failed: bool,
    then: String,
}

#[derive(Deserialize)]
pub struct SigningIn {
    /// With none, the connection's certificate counts.
    token: Option<String>,
    #[serde(default)]
    then: String,
}

#[derive(Deserialize)]
struct Proof {
    #[serde(default)]
    csrf: String,
}

impl Sessions {
    fn all(&self) -> MutexGuard<'_, HashMap<Digest, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the cookie's value.
    fn begin(&self, credential: Credential) -> std::io::Result<String> {
        let (secret, csrf, now, mut all) =
            (Credential::new_token()?, Credential::new_token()?, Instant::now(), self.all());
        all.retain(|_, entry| entry.is_live(now));
        let own = || all.iter().filter(|(_, entry)| entry.credential == credential);
        let oldest =
            own().min_by_key(|(_, entry)| entry.used).map(|(id, _)| *id).filter(|_| own().count() >= MAX_OF_ACCOUNT);
        oldest.into_iter().for_each(|id| drop(all.remove(&id)));
        all.insert(Digest::of(secret.as_bytes()), Entry { credential, csrf, began: now, used: now });
        Ok(secret)
    }
}

impl Entry {
    fn is_live(&self, now: Instant) -> bool {
        now - self.began < LONGEST && now - self.used < LONGEST_IDLE
    }
}

impl Api {
    /// Browsers share cookies between the ports of a host, so each node has a name of its own.
    fn cookie_name(&self) -> ApiResult<String> {
        let prefix = if self.is_demo { "" } else { "__Host-" };
        Ok(format!("{prefix}intertr-{}", hex::encode(&Digest::of(self.node.snapshot()?.sender.as_bytes()).0[..4])))
    }

    fn cookie(&self, value: &str, rest: &str) -> ApiResult<[(header::HeaderName, String); 1]> {
        let secure = if self.is_demo { "" } else { "; Secure" };
        Ok([(
            header::SET_COOKIE,
            format!("{}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{rest}", self.cookie_name()?),
        )])
    }

    pub(super) fn session(&self, request: &Request) -> ApiResult<Option<Session>> {
        let (name, now) = (self.cookie_name()?, Instant::now());
        let cookies = request
            .headers()
            .get_all(header::COOKIE)
            .into_iter()
            .filter_map(|line| line.to_str().ok())
            .flat_map(|line| line.split(';'));
        let Some((_, value)) =
            cookies.filter_map(|cookie| cookie.trim().split_once('=')).find(|(other, _)| *other == name)
        else {
            return Ok(None);
        };
        let (id, mut all) = (Digest::of(value.as_bytes()), self.sessions.all());
        // A cookie alone is not worth a certificate's key.
        let is_proved = |credential: &Credential| {
            matches!(credential, Credential::Token(_)) || request.extensions().get() == Some(credential)
        };
        let Some(entry) = all.get_mut(&id).filter(|entry| entry.is_live(now) && is_proved(&entry.credential)) else {
            return Ok(None);
        };
        entry.used = now;
        Ok(self.caller(Some(entry.credential))?.map(|caller| Session { id, caller, csrf: entry.csrf.clone() }))
    }

    fn sign_in(&self, SigningIn { token, then }: SigningIn, certificate: Option<Credential>) -> ApiResult {
        let credential = token.map(|token| Credential::of_token(token.trim())).or(certificate);
        let (Some(credential), Some(_)) = (credential, self.caller(credential)?) else {
            return self.sign_in_page(certificate, true, then);
        };
        let is_ours = then.starts_with("/console/") && then.bytes().all(|byte| byte.is_ascii_graphic());
        Ok((self.cookie(&self.sessions.begin(credential)?, "")?, Redirect::to(if is_ours { &then } else { HOME }))
            .into_response())
    }

    fn sign_in_page(&self, certificate: Option<Credential>, has_failed: bool, then: String) -> ApiResult {
        let (frame, has_certificate) =
            (Frame::of(&self.node, None, "", "Sign in")?, self.caller(certificate)?.is_some());
        Ok((
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, "Bearer")],
            html(&SignInPage { frame, has_certificate, has_failed, then })?,
        )
            .into_response())
    }
}

impl Session {
    /// Digests are compared, so the time that it takes tells nothing.
    pub fn confirm(&self, csrf: &str) -> ApiResult<()> {
        if Digest::of(csrf.as_bytes()) == Digest::of(self.csrf.as_bytes()) { Ok(()) } else { Err(forged()) }
    }

    pub async fn form<T: DeserializeOwned>(&self, api: &Api, body: Body) -> ApiResult<T> {
        let bytes = LimitedBody::new(api, body, MAX_FORM_BYTES)?.whole().await?;
        self.confirm(&parsed::<Proof>(&bytes)?.csrf).and_then(|()| parsed(&bytes))
    }
}

fn parsed<T: DeserializeOwned>(form: &[u8]) -> ApiResult<T> {
    serde_urlencoded::from_bytes(form).map_err(|error| ApiError::bad(error.to_string()))
}

pub fn forged() -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, "the form is out of date, or came from another site: load its page again")
}

/// As the browser tells it. This guards the sign-in too, which has no session's token yet.
pub fn is_cross_site(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text("origin")) {
        (Some(site), _) => site != "same-origin",
        (None, Some(origin)) => origin.split_once("://").map(|(_, host)| host) != text("host"),
        (None, None) => false,
    }
}

/// In place of a page, for a visitor with no session.
pub fn invitation(api: &Api, request: &Request) -> ApiResult {
    let then = request.uri().path_and_query().filter(|_| request.method() == Method::GET).map(ToString::to_string);
    api.sign_in_page(request.extensions().get().copied(), false, then.unwrap_or_default())
}

/// A token in a link ends up in histories and logs, so only the demo takes one.
pub async fn by_link(
    api: ApiState,
    certificate: Option<Extension<Credential>>,
    QueryParams(link): QueryParams<SigningIn>,
) -> ApiResult {
    if api.is_demo && link.token.is_some() {
        api.sign_in(link, None)
    } else {
        api.sign_in_page(certificate.map(|given| given.0), false, link.then)
    }
}

pub async fn sign_in(api: ApiState, certificate: Option<Extension<Credential>>, body: Body) -> ApiResult {
    let form = parsed(&LimitedBody::new(&api, body, MAX_FORM_BYTES)?.whole().await?)?;
    api.sign_in(form, certificate.map(|given| given.0))
}

pub async fn sign_out(api: ApiState, Extension(session): Extension<Session>, body: Body) -> ApiResult {
    session.form::<Proof>(&api, body).await?;
    api.sessions.all().remove(&session.id);
    Ok((api.cookie("", "; Max-Age=0")?, Redirect::to(HOME)).into_response())
}
