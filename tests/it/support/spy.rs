//! A peer built straight on libp2p, with none of a node's restraint: it takes any connection, subscribes to every
//! topic on both gossip protocols, asks what it likes, and keeps all that it is sent.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use futures::StreamExt;
use intertr::internal::{
    federation::{
        SecretKey, SignedPayload,
        wire::{Framed, Gossip, Request, Response},
    },
    network::{
        behaviour::{LOOKUPS, PUBLIC, REQUESTS, swarm_of},
        codec::Codec,
    },
};
use libp2p::{
    PeerId, Swarm, gossipsub,
    request_response::{self, Message, OutboundRequestId, ProtocolSupport},
    swarm::{NetworkBehaviour, SwarmEvent, dial_opts::DialOpts},
};
use tokio::runtime::Runtime;

use super::network::PATIENCE;

#[derive(NetworkBehaviour)]
struct Behaviour {
    requests: request_response::Behaviour<Codec>,
    lookups: gossipsub::Behaviour,
    public: gossipsub::Behaviour,
}

#[derive(Default)]
pub struct Seen {
    pub gossip: Vec<Gossip>,
    pub responses: Vec<Response>,
    /// Peers that have told it of a subscription, on each protocol.
    pub on_lookups: Vec<PeerId>,
    pub on_public: Vec<PeerId>,
    pub without_lookups: Vec<PeerId>,
    pub closed: usize,
    dialled: Vec<Option<PeerId>>,
    answers: HashMap<OutboundRequestId, Option<Response>>,
}

pub struct Spy {
    swarm: Swarm<Behaviour>,
    pub seen: Seen,
    pub answer: Box<dyn FnMut(Request) -> Response>,
    runtime: Runtime,
}

impl Spy {
    pub fn new(key: &SecretKey) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let swarm = runtime.block_on(async {
            let mut public = PUBLIC.gossipsub().unwrap();
            public.subscribe(&LOOKUPS.topic()).unwrap();
            let config = request_response::Config::default().with_request_timeout(Duration::from_secs(60));
            let requests = request_response::Behaviour::new([(REQUESTS, ProtocolSupport::Full)], config);
            swarm_of(key, Behaviour { requests, lookups: LOOKUPS.gossipsub().unwrap(), public }).unwrap()
        });
        Self { swarm, seen: Seen::default(), answer: Box::new(|_| Response::NotReady), runtime }
    }

    /// The peer at that address, if the handshake got as far as naming it.
    pub fn dial(&mut self, address: SocketAddr) -> Option<PeerId> {
        let address = format!("/ip4/{}/tcp/{}", address.ip(), address.port()).parse().unwrap();
        let options = DialOpts::unknown_peer_id().address(address).allocate_new_port().build();
        self.runtime.block_on(async { self.swarm.dial(options).unwrap() });
        self.until(|seen| !seen.dialled.is_empty());
        self.seen.dialled.pop().unwrap()
    }

    pub fn ask(&mut self, peer: PeerId, request: Request) -> Option<Response> {
        self.send(peer, request.into_bytes())
    }

    pub fn send(&mut self, peer: PeerId, bytes: Vec<u8>) -> Option<Response> {
        let id = self.swarm.behaviour_mut().requests.send_request(&peer, bytes);
        self.until(|seen| seen.answers.contains_key(&id));
        self.seen.answers.remove(&id).unwrap()
    }

    /// Asks until the peer is ready, answering it meanwhile.
    pub fn insist(&mut self, peer: PeerId, request: &Request) -> Response {
        let began = std::time::Instant::now();
        loop {
            match self.ask(peer, request.clone()).unwrap() {
                Response::NotReady => assert!(began.elapsed() < PATIENCE, "{request:?} was never answered"),
                response => return response,
            }
        }
    }

    pub fn until(&mut self, is_done: impl Fn(&Seen) -> bool) {
        let Self { swarm, seen, answer, runtime } = self;
        let listen = async {
            while !is_done(seen) {
                let event = swarm.select_next_some().await;
                take(event, swarm, seen, answer);
            }
        };
        runtime.block_on(async { tokio::time::timeout(PATIENCE, listen).await }).expect("the spy waited in vain");
    }

    /// The XML of every attachment that it was ever sent, in any way.
    pub fn attachments(&self) -> Vec<String> {
        let gossiped = self
            .seen
            .gossip
            .iter()
            .filter_map(|gossip| if let Gossip::Statement(payload) = gossip { Some(payload) } else { None });
        let answered = self
            .seen
            .responses
            .iter()
            .filter_map(|response| if let Response::Statement(payload) = response { Some(payload) } else { None });
        gossiped.chain(answered).filter(|payload| !payload.attachment.is_empty()).map(unpacked).collect()
    }
}

pub fn unpacked(payload: &SignedPayload) -> String {
    String::from_utf8(zstd::decode_all(&payload.attachment[..]).unwrap()).unwrap()
}

fn take(
    event: SwarmEvent<BehaviourEvent>,
    swarm: &mut Swarm<Behaviour>,
    seen: &mut Seen,
    answer: &mut dyn FnMut(Request) -> Response,
) {
    use BehaviourEvent::*;
    use gossipsub::Event as Heard;
    use request_response::Event as Direct;
    match event {
        SwarmEvent::ConnectionEstablished { peer_id, .. } => seen.dialled.push(Some(peer_id)),
        SwarmEvent::OutgoingConnectionError { peer_id: None, .. } => seen.dialled.push(None),
        SwarmEvent::ConnectionClosed { .. } => seen.closed += 1,
        SwarmEvent::Behaviour(event) => match event {
            Lookups(Heard::Message { message, .. }) | Public(Heard::Message { message, .. }) => {
                seen.gossip.push(Gossip::from_bytes(&message.data).unwrap());
            }
            Lookups(Heard::Subscribed { peer_id, .. }) => seen.on_lookups.push(peer_id),
            Public(Heard::Subscribed { peer_id, .. }) => seen.on_public.push(peer_id),
            Lookups(Heard::GossipsubNotSupported { peer_id }) => seen.without_lookups.push(peer_id),
            Requests(Direct::Message { message: Message::Request { request, channel, .. }, .. }) => {
                let response = answer(Request::from_bytes(&request).unwrap());
                let _ = swarm.behaviour_mut().requests.send_response(channel, response.into_bytes());
            }
            Requests(Direct::Message { message: Message::Response { request_id, response }, .. }) => {
                let response = Response::from_bytes(&response).ok();
                seen.responses.extend(response.clone());
                seen.answers.insert(request_id, response);
            }
            Requests(Direct::OutboundFailure { request_id, .. }) => drop(seen.answers.insert(request_id, None)),
            _ => {}
        },
        _ => {}
    }
}
