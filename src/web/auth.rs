//! What a request passes before its route: who sends it, whether its role may, and how often it has asked.

use axum::{
    extract::Request,
    http::{StatusCode, header},
};

use super::{Api, ApiError, ApiResult};
use crate::{
    access::{
        Credential,
        Role::{self, Authority, Firm, Monitor, Operator, Reader},
    },
    error::{NodeError, Obstacle},
    values::Lei,
};

pub(super) const ANYONE: &[Role] = &[Firm, Reader, Authority, Operator, Monitor];
pub(super) const READERS: &[Role] = &[Firm, Reader, Authority];
pub(super) const OVERSEERS: &[Role] = &[Authority, Operator];

/// The authenticated account that sent a request.
#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub account: usize,
    pub lei: Lei,
    pub role: Role,
}

impl Caller {
    /// Returns the caller's name in the reporting log.
    pub fn name(&self) -> String {
        format!("account {}", self.account)
    }
}

/// Identifies and authorizes a request's sender. A token, if one is given, counts before the connection's certificate.
pub(super) fn admit(api: &Api, request: &Request, roles: &[Role]) -> ApiResult<Caller> {
    let credential = match request.headers().get(header::AUTHORIZATION) {
        Some(value) => (value.to_str().ok().and_then(|value| value.split_once(' ')))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map(|(_, token)| Credential::of_token(token.trim())),
        None => request.extensions().get().copied(),
    };
    let stranger = || ApiError::new(StatusCode::UNAUTHORIZED, "give an account's bearer token or client certificate");
    let caller = caller_with(api, credential)?.ok_or_else(stranger)?;
    authorize(api, caller, roles)
}

/// Returns the account that a credential proves, if there is one.
pub(super) fn caller_with(api: &Api, credential: Option<Credential>) -> ApiResult<Option<Caller>> {
    let snapshot = api.node().snapshot()?;
    let account = credential.and_then(|credential| snapshot.control().accounts().proved_by(credential));
    Ok(account.map(|(number, account)| Caller { account: number, lei: account.lei, role: account.role }))
}

/// Charges one request to the caller's quota, and checks that it has one of `roles`.
pub(super) fn authorize(api: &Api, caller: Caller, roles: &[Role]) -> ApiResult<Caller> {
    api.charge_request(caller.account)?;
    if caller.role != Operator && api.node().clock().is_unknown() {
        // Without the date, nobody can say whether the caller's rights still hold.
        Err(NodeError::from(Obstacle::ClockInDoubt).into())
    } else if roles.contains(&caller.role) {
        Ok(caller)
    } else {
        Err(ApiError::new(StatusCode::FORBIDDEN, format!("an account with the role {} may not do that", caller.role)))
    }
}
