//! What the node and the network's thread say to each other.

use std::{collections::BTreeSet, sync::Arc};

use chrono::NaiveDate;
use libp2p::request_response::ResponseChannel;

use crate::federation::{
    MemberName, Roster,
    wire::{Gossip, Request, Response, VerifiedGossip},
};

/// An instruction from the node to the peer network.
pub enum Command {
    /// Sets who may connect from now on: the holders of the keys that are valid on `day`, but for those in `except`.
    Admit {
        roster: Arc<Roster>,
        day: NaiveDate,
        except: BTreeSet<MemberName>,
    },
    /// Sends a request. An [`Event::Answered`] with the same token always follows.
    Ask {
        peer: MemberName,
        request: Request,
        token: u64,
    },
    Answer(Reply, Response),
    Publish(Gossip),
}

/// A notification from the peer network to the node: a request, a response, gossip or a change of links.
pub enum Event {
    Asked {
        peer: MemberName,
        request: Request,
        reply: Reply,
    },
    /// The response to a [`Command::Ask`], or `None` if there will be none.
    Answered {
        peer: MemberName,
        response: Option<Response>,
        token: u64,
    },
    Heard(Box<VerifiedGossip>),
    /// The members that gossip now reaches directly.
    Linked(BTreeSet<MemberName>),
}

/// The channel on which the response to one peer's request is sent, with [`Command::Answer`].
pub struct Reply(pub(super) ResponseChannel<Vec<u8>>);
