//! The console's open sessions. They are kept in memory, and end with the process.

use std::{
    collections::HashMap,
    io,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use crate::{access::Credential, values::Digest};

const LONGEST: Duration = Duration::from_secs(12 * 3600);
const LONGEST_IDLE: Duration = Duration::from_secs(2 * 3600);
/// The most sessions of one account. A further one ends the account's least recently used.
const MAX_OF_ACCOUNT: usize = 50;

/// All open sessions of the console, by the digest of their cookie's value.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<Digest, StoredSession>>);

/// The server's record of one session: the credential that began it, its CSRF token, and its age.
#[derive(Clone)]
pub(super) struct StoredSession {
    pub credential: Credential,
    pub csrf: String,
    began: Instant,
    used: Instant,
}

impl Sessions {
    /// Begins a session, and returns its cookie's value.
    pub(super) fn begin(&self, credential: Credential) -> io::Result<String> {
        let secret = Credential::new_token()?;
        let csrf = Credential::new_token()?;
        let now = Instant::now();
        let mut all = self.all();
        all.retain(|_, session| session.is_live(now));
        let own = Vec::from_iter(all.iter().filter(|(_, session)| session.credential == credential));
        if own.len() >= MAX_OF_ACCOUNT
            && let Some((&oldest, _)) = own.into_iter().min_by_key(|(_, session)| session.used)
        {
            all.remove(&oldest);
        }
        all.insert(Digest::of(secret.as_bytes()), StoredSession { credential, csrf, began: now, used: now });
        Ok(secret)
    }

    /// Returns a live session, and marks it as used. `certificate` is that of the request's connection.
    pub(super) fn resume(&self, id: Digest, certificate: Option<&Credential>) -> Option<StoredSession> {
        let now = Instant::now();
        let mut all = self.all();
        let session = all.get_mut(&id)?;
        // A session that a certificate began needs that certificate each time: a stolen cookie must not replace its key.
        let is_proved = matches!(session.credential, Credential::Token(_)) || certificate == Some(&session.credential);
        if !session.is_live(now) || !is_proved {
            return None;
        }
        session.used = now;
        Some(session.clone())
    }

    pub(super) fn end(&self, id: Digest) {
        self.all().remove(&id);
    }

    fn all(&self) -> MutexGuard<'_, HashMap<Digest, StoredSession>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StoredSession {
    fn is_live(&self, now: Instant) -> bool {
        now - self.began < LONGEST && now - self.used < LONGEST_IDLE
    }
}
