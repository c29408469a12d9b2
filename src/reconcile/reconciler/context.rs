//! What a reconciler is given with each call, and the messages that it gives back.

use super::storage::RunStorage;
use crate::{
    federation::{
        MemberName, MemberRole, Roster,
        wire::{Gossip, Request},
    },
    reconcile::run::RunContext,
    values::time::Timestamp,
};

/// The arguments that each call to a reconciler takes: its storage, the current roster and the time.
pub struct ReconcilerContext<'a> {
    pub storage: &'a mut dyn RunStorage,
    pub roster: &'a Roster,
    pub now: Timestamp,
}

/// A message that a reconciler wants sent: gossip, or a request to one peer.
#[derive(Debug)]
pub enum Outgoing {
    Gossip(Gossip),
    /// The response must come back through `Reconciler::handle_response`, with the same token.
    Ask {
        peer: MemberName,
        request: Request,
        token: u64,
    },
}

impl ReconcilerContext<'_> {
    pub(super) fn for_run(&self) -> RunContext<'_> {
        RunContext { working_set: self.storage, roster: self.roster, now: self.now }
    }

    pub(super) fn is_observer(&self, name: &MemberName) -> bool {
        self.roster.member(name).is_some_and(|member| member.role == MemberRole::Observer)
    }
}
