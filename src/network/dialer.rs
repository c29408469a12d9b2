//! Keeps trying to reach each member that is not connected, less often the longer it fails.

use std::{
    collections::HashMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use libp2p::{Multiaddr, multiaddr::Protocol, swarm::dial_opts::DialOpts};

use super::limits::{FIRST_REDIAL, HANDSHAKE_TIMEOUT, LAST_REDIAL};
use crate::federation::{Member, MemberName};

/// The schedule of attempts to connect to members, with the name lookups that are in progress.
#[derive(Default)]
pub(super) struct Dialer {
    attempts: HashMap<MemberName, Attempts>,
    resolving: FuturesUnordered<BoxFuture<'static, Option<SocketAddr>>>,
}

/// The count of attempts to connect to one member, and when the next is due.
struct Attempts {
    count: usize,
    due: Instant,
    pause: Duration,
}

impl Dialer {
    /// Begins an attempt if one is due. Attempts go round the member's addresses, and round what each resolves to.
    pub fn try_member(&mut self, member: &Member) {
        let now = Instant::now();
        let fresh = Attempts { count: 0, due: now, pause: FIRST_REDIAL };
        let attempts = self.attempts.entry(member.name.clone()).or_insert(fresh);
        if member.addresses.is_empty() || now < attempts.due {
            return;
        }
        let round = attempts.count / member.addresses.len();
        let address = member.addresses[attempts.count % member.addresses.len()].clone();
        attempts.count += 1;
        attempts.due = now + attempts.pause;
        attempts.pause = LAST_REDIAL.min(2 * attempts.pause);

        // Ever fewer rounds are logged, so that a wrong name does not fill the log.
        let is_logged = round == 0 || round.is_power_of_two();
        let peer = member.name.clone();
        let resolve = async move {
            let found = tokio::time::timeout(HANDSHAKE_TIMEOUT, tokio::net::lookup_host(&address)).await;
            let found: Vec<_> = match found.unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into())) {
                Ok(found) => found.collect(),
                Err(error) => {
                    if is_logged {
                        tracing::warn!(%peer, address, %error, "a member's address does not resolve");
                    }
                    return None;
                }
            };
            found.get(round.checked_rem(found.len())?).copied()
        };
        self.resolving.push(resolve.boxed());
    }

    /// Makes the next attempt for this member due at once.
    pub fn reset(&mut self, name: &MemberName) {
        self.attempts.remove(name);
    }

    /// The next address to dial. It names no peer, since a member may be using either of two keys.
    pub async fn next(&mut self) -> DialOpts {
        while let Some(resolved) = self.resolving.next().await {
            if let Some(address) = resolved {
                // From the listening port, two members that dial each other at once would make one confused connection.
                return DialOpts::unknown_peer_id().address(multiaddr(address)).allocate_new_port().build();
            }
        }
        std::future::pending().await
    }
}

pub(super) fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}
