//! The libp2p stack: TCP, TLS 1.3 and yamux, under one request protocol and two separate gossipsub instances.

use std::io;

use libp2p::{
    PeerId, StreamProtocol, Swarm, Transport,
    allow_block_list::{self, AllowedPeers},
    connection_limits::{self, ConnectionLimits},
    core::{muxing::StreamMuxerBox, transport::Boxed, upgrade},
    gossipsub::{self, IdentTopic, MessageAuthenticity, MessageId, ValidationMode},
    identity::{self, Keypair},
    request_response::{self, ProtocolSupport},
    swarm::{self, NetworkBehaviour},
    tcp, tls, yamux,
};

use super::{codec::Codec, gated::Gated, limits};
use crate::{
    federation::{PublicKey, SecretKey},
    values::Digest,
};

pub const REQUESTS: StreamProtocol = StreamProtocol::new("/intertr/requests/1");

/// The protocol name and the one topic of a gossipsub instance.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Channel {
    pub protocol: &'static str,
    pub topic: &'static str,
}

pub const LOOKUPS: Channel = Channel { protocol: "/intertr/lookups/1", topic: "lookups" };
pub const PUBLIC: Channel = Channel { protocol: "/intertr/public/1", topic: "public" };

/// The libp2p protocols of a node: admission, connection limits, requests and the two gossip channels.
///
/// The two that refuse connections come first, so that the rest never hear of one that is refused.
#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub members: allow_block_list::Behaviour<AllowedPeers>,
    limits: connection_limits::Behaviour,
    pub requests: request_response::Behaviour<Codec>,
    pub lookups: Gated<gossipsub::Behaviour>,
    pub public: gossipsub::Behaviour,
}

pub(super) fn swarm(key: &SecretKey) -> io::Result<Swarm<Behaviour>> {
    let limits = ConnectionLimits::default()
        .with_max_pending_incoming(Some(limits::MAX_HANDSHAKES))
        .with_max_established_per_peer(Some(limits::MAX_CONNECTIONS_TO_PEER));
    let requests = request_response::Config::default()
        .with_request_timeout(limits::REQUEST_TIMEOUT)
        .with_max_concurrent_streams(limits::MAX_REQUESTS_AT_ONCE);
    let behaviour = Behaviour {
        members: allow_block_list::Behaviour::default(),
        limits: connection_limits::Behaviour::new(limits),
        requests: request_response::Behaviour::new([(REQUESTS, ProtocolSupport::Full)], requests),
        lookups: Gated::new(LOOKUPS.gossipsub()?),
        public: PUBLIC.gossipsub()?,
    };
    swarm_of(key, behaviour)
}

/// A swarm that proves `key` to its peers. It must be made inside a tokio runtime.
pub fn swarm_of<B: NetworkBehaviour>(key: &SecretKey, behaviour: B) -> io::Result<Swarm<B>> {
    let keypair = Keypair::ed25519_from_bytes(key.expose()).map_err(io::Error::other)?;
    let transport: Boxed<(PeerId, StreamMuxerBox)> = tcp::tokio::Transport::new(tcp::Config::default().nodelay(true))
        .and_then(|stream, _| std::future::ready(keep_alive(&stream).map(|()| stream)))
        .upgrade(upgrade::Version::V1)
        .authenticate(tls::Config::new(&keypair).map_err(io::Error::other)?)
        .multiplex(yamux::Config::default())
        .timeout(limits::HANDSHAKE_TIMEOUT)
        .boxed();
    let config = swarm::Config::with_tokio_executor().with_idle_connection_timeout(limits::IDLE_TIMEOUT);
    Ok(Swarm::new(transport, behaviour, keypair.public().to_peer_id(), config))
}

/// Neither libp2p nor yamux notices a peer that has gone without closing its socket.
fn keep_alive(stream: &tcp::tokio::TcpStream) -> io::Result<()> {
    let socket = socket2::SockRef::from(&stream.0);
    socket.set_tcp_keepalive(
        &socket2::TcpKeepalive::new().with_time(limits::PROBE_AFTER).with_interval(limits::PROBE_AFTER),
    )?;
    socket.set_tcp_user_timeout(Some(limits::DEAD_AFTER))
}

pub(super) fn peer_id(key: PublicKey) -> Option<PeerId> {
    Some(identity::PublicKey::from(identity::ed25519::PublicKey::try_from_bytes(&key.0).ok()?).to_peer_id())
}

impl Channel {
    pub fn topic(self) -> IdentTopic {
        IdentTopic::new(self.topic)
    }

    /// Makes this channel's gossipsub instance.
    /// Messages carry their own signatures, which outlast the connection, so gossipsub adds none.
    pub fn gossipsub(self) -> io::Result<gossipsub::Behaviour> {
        let config = gossipsub::ConfigBuilder::default()
            .protocol_id(self.protocol, gossipsub::Version::V1_1)
            .validation_mode(ValidationMode::Anonymous)
            .validate_messages()
            .message_id_fn(|message| MessageId::new(&Digest::of(&message.data).0))
            .max_transmit_size(limits::MAX_GOSSIP_BYTES)
            .max_control_messages_sent(limits::MAX_IDS_OFFERED)
            .flood_publish(true)
            .connection_handler_queue_len(limits::MAX_GOSSIP_QUEUE)
            .publish_queue_duration(limits::GOSSIP_PATIENCE)
            .forward_queue_duration(limits::GOSSIP_PATIENCE)
            .build()
            .map_err(io::Error::other)?;
        let mut gossipsub =
            gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, config).map_err(io::Error::other)?;
        gossipsub.subscribe(&self.topic()).map_err(io::Error::other)?;
        Ok(gossipsub)
    }
}
