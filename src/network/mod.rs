//! The peer network, over libp2p. It runs on a thread of its own, so that a busy node still answers its sockets,
//! and it speaks to the node in members' names and the federation's messages.

pub mod behaviour;
pub mod codec;
mod dialer;
mod driver;
mod gated;
mod limits;

use std::{collections::BTreeSet, io, net::SocketAddr, sync::Arc, thread};

use chrono::NaiveDate;
use libp2p::request_response::ResponseChannel;
use tokio::sync::mpsc;

use crate::federation::{
    MemberName, Roster, SecretKey,
    wire::{Gossip, Request, Response, VerifiedGossip},
};

pub enum Command {
    /// Who may connect from now on: the holders of the keys that count on that day.
    Admit {
        roster: Arc<Roster>,
        day: NaiveDate,
        except: BTreeSet<MemberName>,
    },
    /// An [`Event::Answered`] with the same token always follows.
    Ask {
        peer: MemberName,
        request: Request,
        token: u64,
    },
    Answer(Reply, Response),
    Publish(Gossip),
}

pub enum Event {
    Asked {
        peer: MemberName,
        request: Request,
        reply: Reply,
    },
    Answered {
        peer: MemberName,
        response: Option<Response>,
        token: u64,
    },
    Heard(Box<VerifiedGossip>),
    /// The members that gossip now reaches directly.
    Linked(BTreeSet<MemberName>),
}

/// The way back to whoever asked.
pub struct Reply(ResponseChannel<Vec<u8>>);

/// Dropping it closes every connection.
pub struct Network {
    /// Where it listens.
    pub address: SocketAddr,
    pub events: mpsc::Receiver<Event>,
    commands: Option<mpsc::Sender<Command>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Network {
    /// Listens, and admits nobody until it is given a roster.
    pub fn start(key: SecretKey, listen: SocketAddr) -> io::Result<Self> {
        let (commands, inbox) = mpsc::channel(limits::MAX_QUEUE);
        let (outbox, events) = mpsc::channel(limits::MAX_QUEUE);
        let (started, outcome) = std::sync::mpsc::sync_channel(1);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = thread::Builder::new().name("network".into()).spawn(move || {
            runtime.block_on(async {
                match driver::Driver::listen(key, listen).await {
                    Ok((driver, address)) if started.send(Ok(address)).is_ok() => driver.run(inbox, outbox).await,
                    Ok(_) => {}
                    Err(error) => drop(started.send(Err(error))),
                }
            });
            // A name lookup that hangs must not hold up the end.
            runtime.shutdown_background();
        })?;
        let address = outcome.recv().map_err(io::Error::other)?;
        let address =
            address.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}")))?;
        Ok(Self { address, events, commands: Some(commands), thread: Some(thread) })
    }

    /// Waits while the queue is full. The network takes commands even while it waits for its events to be taken.
    pub fn send(&self, command: Command) -> io::Result<()> {
        let sent = self.commands.as_ref().and_then(|commands| commands.blocking_send(command).ok());
        sent.ok_or_else(|| io::Error::other("the network has stopped"))
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.commands = None;
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the network's thread had panicked");
        }
    }
}
