//! Which of its keys a node uses, and at which address it meets its peers.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use super::NodeDir;
use crate::{
    federation::{PublicKey, Roster, SecretKey},
    node::Node,
    status::Expiring,
    values::{WorkingDay, time, time::Timestamp},
};

/// The signing key and the listening address with which a node meets its peers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PeerIdentity {
    key: PublicKey,
    listen: SocketAddr,
}

/// The newest that counts. A statement made at a weekend is of its Friday, so the key should count then too.
pub(super) fn key_for<'a>(keys: &'a [SecretKey], roster: &Roster, now: Timestamp) -> Option<&'a SecretKey> {
    let counts = |key: &SecretKey, day| roster.holder(key.public(), day).is_some();
    let of_today = keys.iter().filter(|key| counts(key, now.date_naive()));
    of_today.max_by_key(|key| counts(key, WorkingDay::of(now).date()))
}

/// Nobody may connect to a node that is alone, so it takes no port that another could want.
pub(super) fn address_for(node_dir: &NodeDir, roster: &Roster) -> SocketAddr {
    if roster.number == 0 { (Ipv4Addr::LOCALHOST, 0).into() } else { node_dir.config().peers.listen }
}

impl PeerIdentity {
    pub fn new(key: PublicKey, listen: SocketAddr) -> Self {
        Self { key, listen }
    }

    /// Moves the node to the key that the roster now asks for, and to the address of its config.
    pub fn follow(&mut self, node_dir: &NodeDir, node: &Node) -> io::Result<()> {
        let status = node.status();
        let now = node.now();
        let keys = node_dir.keys()?;
        let Some(roster) = &status.roster else { return Ok(()) };
        node.watch().set_end(Expiring::RosterKey, end_of_keys(&keys, roster, now));
        // A day's statements are all signed with one key, if that key lasts.
        let may_change = status.role.is_none() || status.run_day.is_none_or(|day| now >= day.midnight());
        let best = key_for(&keys, roster, now).filter(|_| may_change);
        let Some(key) = best.or(keys.iter().find(|key| key.public() == self.key)) else { return Ok(()) };
        let wanted = Self { key: key.public(), listen: address_for(node_dir, roster) };
        if wanted == *self {
            return Ok(());
        }
        if let Err(error) = node.reconnect(key.clone(), wanted.listen) {
            // An address that cannot be had must not hold up a change of key.
            if wanted.key != self.key {
                node.reconnect(key.clone(), self.listen)?;
                self.key = wanted.key;
            }
            return Err(io::Error::other(format!("peers.listen: {error}")));
        }
        *self = wanted;
        tracing::info!(peers = %node.address(), "the node meets its peers anew");
        Ok(())
    }
}

/// The first time from today on at which the roster lists none of these keys, if there is one.
fn end_of_keys(keys: &[SecretKey], roster: &Roster, now: Timestamp) -> Option<Timestamp> {
    let listed = roster.members.iter().flat_map(|member| &member.keys);
    let mut ours: Vec<_> = listed.filter(|dated| keys.iter().any(|key| key.public() == dated.key)).collect();
    ours.sort_by_key(|dated| dated.from);
    let mut first_day_without = now.date_naive();
    for dated in ours {
        if dated.from <= first_day_without {
            first_day_without = first_day_without.max(dated.until?.succ_opt()?);
        }
    }
    Some(time::start_of(first_day_without))
}
