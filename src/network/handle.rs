//! Starts and stops the network's thread, and holds the queues to and from it.

use std::{io, net::SocketAddr, thread};

use tokio::sync::mpsc;

use super::{Command, Event, driver::Driver, limits};
use crate::federation::SecretKey;

/// The node's handle on the peer network, which runs on a thread of its own.
///
/// It is used in this order:
///
/// 1. [`Network::start`] listens, and starts the thread.
/// 2. [`Network::send`] gives it commands. The first is [`Command::Admit`], since until then nobody may connect.
///    From then on it keeps dialling each member that is not connected.
/// 3. The node takes [`Network::events`] as they come. Gossip in them is verified, and a request's sender is proved by
///    its connection. Both queues are bounded, so the network stops reading while the node is behind.
/// 4. Dropping it closes every connection, and waits for the thread.
pub struct Network {
    /// The address on which it listens.
    pub address: SocketAddr,
    pub events: mpsc::Receiver<Event>,
    /// `None` only while it is dropped: closing this queue ends the thread.
    commands: Option<mpsc::Sender<Command>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Network {
    /// Listens, and admits nobody until it is given a roster.
    pub fn start(key: SecretKey, listen: SocketAddr) -> io::Result<Self> {
        let (commands, inbox) = mpsc::channel(limits::MAX_QUEUE);
        let (outbox, events) = mpsc::channel(limits::MAX_QUEUE);
        let (started, outcome) = std::sync::mpsc::sync_channel(1);
        let runtime = crate::runtime::handle()?;
        let thread = thread::Builder::new().name("network".into()).spawn(move || {
            runtime.block_on(async {
                match Driver::listen(key, listen).await {
                    Ok((driver, address)) if started.send(Ok(address)).is_ok() => driver.run(inbox, outbox).await,
                    Ok(_) => {}
                    Err(error) => drop(started.send(Err(error))),
                }
            });
        })?;
        let address = outcome.recv().map_err(io::Error::other)?;
        let address =
            address.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}")))?;
        Ok(Self { address, events, commands: Some(commands), thread: Some(thread) })
    }

    /// Queues a command, and waits while the queue is full.
    /// The network takes commands even while it waits for its events to be taken.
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
