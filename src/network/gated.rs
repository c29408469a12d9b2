//! A behaviour that exists only on connections to chosen peers. gossipsub sends a topic to whoever subscribes, and
//! its subscription filter does not know who is asking. So to an observer the lookups' gossipsub is not there at all.

use std::{
    collections::{HashMap, HashSet},
    task::{Context, Poll},
};

use either::Either;
use libp2p::{
    Multiaddr, PeerId,
    core::{Endpoint, transport::PortUse},
    swarm::{
        ConnectionDenied, ConnectionId, DialFailure, FromSwarm, ListenFailure, NetworkBehaviour, THandler,
        THandlerInEvent, THandlerOutEvent, ToSwarm, dummy,
    },
};

/// A libp2p behaviour that runs an inner behaviour only on connections to admitted peers.
pub struct Gated<B> {
    pub inner: B,
    /// The peers whose new connections get the inner behaviour. Whoever changes this must close the connections of
    /// the peers concerned.
    pub admitted: HashSet<PeerId>,
    connections: HashMap<ConnectionId, PeerId>,
}

impl<B: NetworkBehaviour> Gated<B> {
    pub fn new(inner: B) -> Self {
        Self { inner, admitted: HashSet::new(), connections: HashMap::new() }
    }

    fn handler(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        inner: impl FnOnce(&mut B) -> Result<THandler<B>, ConnectionDenied>,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        if !self.admitted.contains(&peer) {
            return Ok(Either::Right(dummy::ConnectionHandler));
        }
        let handler = inner(&mut self.inner)?;
        self.connections.insert(connection, peer);
        Ok(Either::Left(handler))
    }
}

impl<B: NetworkBehaviour> NetworkBehaviour for Gated<B> {
    type ConnectionHandler = Either<THandler<B>, dummy::ConnectionHandler>;
    type ToSwarm = B::ToSwarm;

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.handler(connection, peer, |inner| {
            inner.handle_established_inbound_connection(connection, peer, local, remote)
        })
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.handler(connection, peer, |inner| {
            inner.handle_established_outbound_connection(connection, peer, address, role, port)
        })
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        // The swarm's counts include connections that the inner behaviour has never seen, which makes gossipsub panic.
        let others = |peer, id| self.connections.iter().filter(|&(other, to)| *to == peer && *other != id).count();
        let (connection, event) = match event {
            FromSwarm::ConnectionEstablished(mut established) => {
                established.other_established = others(established.peer_id, established.connection_id);
                (established.connection_id, FromSwarm::ConnectionEstablished(established))
            }
            FromSwarm::ConnectionClosed(mut closed) => {
                closed.remaining_established = others(closed.peer_id, closed.connection_id);
                (closed.connection_id, FromSwarm::ConnectionClosed(closed))
            }
            FromSwarm::AddressChange(change) => (change.connection_id, event),
            // Another behaviour may refuse a connection for which this one had made a handler.
            FromSwarm::DialFailure(DialFailure { connection_id, .. })
            | FromSwarm::ListenFailure(ListenFailure { connection_id, .. }) => {
                self.connections.remove(&connection_id);
                return self.inner.on_swarm_event(event);
            }
            _ => return self.inner.on_swarm_event(event),
        };
        if self.connections.contains_key(&connection) {
            self.inner.on_swarm_event(event);
        }
        if matches!(event, FromSwarm::ConnectionClosed(_)) {
            self.connections.remove(&connection);
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, connection: ConnectionId, event: THandlerOutEvent<Self>) {
        let Either::Left(event) = event;
        self.inner.on_connection_handler_event(peer, connection, event);
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, THandlerInEvent<Self>>> {
        self.inner.poll(context).map(|event| event.map_in(Either::Left))
    }
}
