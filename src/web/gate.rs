//! What a request passes before its route: who sends it, whether its role may, and how often it has asked.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::Instant,
};

use axum::{
    extract::Request,
    http::{StatusCode, header},
};

use super::{Api, Outcome, Problem};
use crate::{
    access::{Credential, Role},
    values::Lei,
};

#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub account: usize,
    pub lei: Lei,
    pub role: Role,
}

/// For each account, the requests that it has left and when that was counted.
#[derive(Default)]
pub(super) struct Allowances(Mutex<HashMap<usize, (f64, Instant)>>);

impl Caller {
    /// As the reporting log names it.
    pub fn name(&self) -> String {
        format!("account {}", self.account)
    }
}

impl Api {
    /// A token, if one is given, counts before the connection's certificate.
    pub(super) fn admit(&self, request: &Request, roles: &[Role]) -> Outcome<Caller> {
        let credential = match request.headers().get(header::AUTHORIZATION) {
            Some(value) => (value.to_str().ok().and_then(|value| value.split_once(' ')))
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
                .map(|(_, token)| Credential::of_token(token.trim())),
            None => request.extensions().get().copied(),
        };
        let stranger =
            || Problem::new(StatusCode::UNAUTHORIZED, "give an account's bearer token or client certificate");
        let caller = self.caller(credential)?.ok_or_else(stranger)?;
        self.let_in(caller, roles)
    }

    pub(super) fn caller(&self, credential: Option<Credential>) -> Outcome<Option<Caller>> {
        let roll = self.node.roll()?;
        let account = credential.and_then(|credential| roll.accounts.proved_by(credential));
        Ok(account.map(|(number, account)| Caller { account: number, lei: account.lei, role: account.role }))
    }

    pub(super) fn let_in(&self, caller: Caller, roles: &[Role]) -> Outcome<Caller> {
        let per_minute = self.node.config.limits.requests_per_minute.0;
        if !self.allowances.take(caller.account, per_minute as f64, Instant::now()) {
            let cause = format!("an account may make {per_minute} requests a minute");
            Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, cause))
        } else if roles.contains(&caller.role) {
            Ok(caller)
        } else {
            Err(Problem::new(
                StatusCode::FORBIDDEN,
                format!("an account with the role {} may not do that", caller.role),
            ))
        }
    }
}

impl Allowances {
    /// A minute's requests may come at once.
    fn take(&self, account: usize, per_minute: f64, now: Instant) -> bool {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (left, counted_at) = all.entry(account).or_insert((per_minute, now));
        let earned = now.duration_since(*counted_at).as_secs_f64() * per_minute / 60.0;
        (*left, *counted_at) = (per_minute.min(*left + earned), now);
        let has_one = *left >= 1.0;
        *left -= f64::from(u8::from(has_one));
        has_one
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_runs_out_and_comes_back_for_each_account() {
        let (allowances, start) = (Allowances::default(), Instant::now());
        let take = |(account, second)| allowances.take(account, 2.0, start + std::time::Duration::from_secs(second));
        let taken = [(1, 0), (1, 0), (1, 1), (2, 1), (1, 31), (1, 32), (1, 999), (1, 999), (1, 999)].map(take);
        assert_eq!(taken, [true, true, false, true, true, false, true, true, false]);
    }
}
