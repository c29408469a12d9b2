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

#[derive(Default)]
pub(super) struct Dialer {
    attempts: HashMap<MemberName, Attempts>,
    resolving: FuturesUnordered<BoxFuture<'static, Option<SocketAddr>>>,
}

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
        let (round, turn) = (attempts.count / member.addresses.len(), attempts.count % member.addresses.len());
        *attempts = Attempts {
            count: attempts.count + 1,
            due: now + attempts.pause,
            pause: LAST_REDIAL.min(2 * attempts.pause),
        };
        let address = member.addresses[turn].clone();
        // The first rounds and then ever rarer ones, so that a wrong name does not fill the log.
        let (peer, is_logged) = (member.name.clone(), round == 0 || round.is_power_of_two());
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

    /// The next attempt for this member comes at once.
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
