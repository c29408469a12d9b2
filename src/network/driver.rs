//! The network's loop: commands to the swarm, and the swarm's events to the node.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use chrono::NaiveDate;
use futures::StreamExt;
use libp2p::{
    PeerId, Swarm,
    gossipsub::{self, MessageAcceptance},
    multiaddr::Protocol,
    request_response::{self, Message, OutboundRequestId},
    swarm::SwarmEvent,
};
use tokio::sync::mpsc;

use super::{
    Command, Event, Reply,
    behaviour::{self, Behaviour, BehaviourEvent, Channel, LOOKUPS, PUBLIC},
    dialer::{Dialer, multiaddr},
    limits::{
        FIRST_REDIAL, GOSSIP_IN_PERIOD, GOSSIP_UNIT_BYTES, LINK_TIMEOUT, MAX_QUEUE, QUOTA_PERIOD, REQUESTS_IN_PERIOD,
    },
};
use crate::{
    federation::{
        MemberName, MemberRole, ProtocolError, PublicKey, Roster, SecretKey,
        wire::{Framed, Gossip, Request, Response},
    },
    values::{Quota, WorkingDay},
};

/// The event loop of the network's thread. It owns the libp2p swarm, and maps its peers to the roster's members.
pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    own_key: PublicKey,
    roster: Arc<Roster>,
    today: NaiveDate,
    request_quota: Quota<MemberName>,
    gossip_quota: Quota<MemberName>,
    /// Everyone who may connect.
    peers: HashMap<PeerId, MemberName>,
    dialer: Dialer,
    asked: HashMap<OutboundRequestId, PendingRequest>,
    /// The members that are connected and have subscribed to our gossip.
    linked: BTreeSet<MemberName>,
    /// Since when each has been connected and not linked.
    unlinked: HashMap<PeerId, Instant>,
    events: VecDeque<Event>,
}

/// A request of ours that awaits its response, with the token under which the node asked.
struct PendingRequest {
    peer: MemberName,
    token: u64,
}

impl Driver {
    pub async fn listen(key: SecretKey, mut address: SocketAddr) -> io::Result<(Self, SocketAddr)> {
        // libp2p sets SO_REUSEPORT, and would silently share a port with another node.
        drop(std::net::TcpListener::bind(address)?);
        let mut swarm = behaviour::swarm(&key)?;
        swarm.listen_on(multiaddr(address)).map_err(io::Error::other)?;
        while address.port() == 0 {
            match swarm.select_next_some().await {
                SwarmEvent::NewListenAddr { address: bound, .. } => {
                    for part in &bound {
                        if let Protocol::Tcp(port) = part {
                            address.set_port(port);
                        }
                    }
                }
                SwarmEvent::ListenerClosed { .. } => return Err(io::Error::other("the socket closed")),
                _ => {}
            }
        }
        // libp2p makes its IPv6 sockets refuse IPv4, and an operator who writes [::] means both, as for the API.
        if address.ip() == Ipv6Addr::UNSPECIFIED {
            swarm.listen_on(multiaddr((Ipv4Addr::UNSPECIFIED, address.port()).into())).map_err(io::Error::other)?;
        }
        let driver = Self {
            swarm,
            own_key: key.public(),
            roster: Arc::new(Roster::new(0, Vec::new())),
            today: NaiveDate::default(),
            request_quota: Quota::new(REQUESTS_IN_PERIOD, QUOTA_PERIOD),
            gossip_quota: Quota::new(GOSSIP_IN_PERIOD, QUOTA_PERIOD),
            peers: HashMap::new(),
            dialer: Dialer::default(),
            asked: HashMap::new(),
            linked: BTreeSet::new(),
            unlinked: HashMap::new(),
            events: VecDeque::new(),
        };
        Ok((driver, address))
    }

    pub async fn run(mut self, mut commands: mpsc::Receiver<Command>, node: mpsc::Sender<Event>) {
        let mut redial = tokio::time::interval(FIRST_REDIAL);
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.handle_command(command),
                    None => return,
                },
                Ok(room) = node.reserve(), if !self.events.is_empty() => {
                    if let Some(event) = self.events.pop_front() {
                        room.send(event);
                    }
                }
                event = self.swarm.select_next_some(), if self.events.len() < MAX_QUEUE => {
                    self.handle_swarm_event(event);
                }
                dial = self.dialer.next() => {
                    if let Err(error) = self.swarm.dial(dial) {
                        tracing::debug!(%error, "a member could not be dialled");
                    }
                }
                _ = redial.tick() => {
                    self.drop_unlinked();
                    self.dial_absent();
                }
            }
        }
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Admit { roster, day, except } => self.admit(roster, day, &except),
            Command::Ask { peer, request, token } => match self.connection_to(&peer) {
                Some(id) => {
                    let request = self.swarm.behaviour_mut().requests.send_request(&id, request.into_bytes());
                    self.asked.insert(request, PendingRequest { peer, token });
                }
                None => self.events.push_back(Event::Answered { peer, response: None, token }),
            },
            Command::Answer(reply, response) => self.answer(reply, response),
            Command::Publish(gossip) => {
                let channel = channel_of(&gossip);
                // It is no failure if nobody listens, because whoever misses gossip asks for it.
                if let Err(error) = self.gossipsub(channel).publish(channel.topic(), gossip.into_bytes()) {
                    tracing::debug!(%error, topic = channel.topic, "gossip was not published");
                }
            }
        }
    }

    fn answer(&mut self, Reply(channel): Reply, response: Response) {
        // If the asker has gone, it will ask again.
        let _ = self.swarm.behaviour_mut().requests.send_response(channel, response.into_bytes());
    }

    fn admit(&mut self, roster: Arc<Roster>, day: NaiveDate, except: &BTreeSet<MemberName>) {
        let us = roster.holder(self.own_key, day);
        let others = roster.members.iter().filter(|member| us.is_none_or(|us| us.name != member.name));
        let peers: HashMap<_, _> = others
            .filter(|member| !except.contains(&member.name))
            .flat_map(|member| member.keys_on(day).filter_map(behaviour::peer_id).map(move |id| (id, member)))
            .collect();
        let are_we_repository = us.is_some_and(|us| us.role == MemberRole::Repository);
        let repositories =
            peers.iter().filter(|(_, member)| are_we_repository && member.role == MemberRole::Repository);
        let behaviour = self.swarm.behaviour_mut();
        let before = std::mem::replace(&mut behaviour.lookups.admitted, repositories.map(|(&id, _)| id).collect());
        let mut changed: Vec<_> = before.symmetric_difference(&behaviour.lookups.admitted).copied().collect();
        for &id in self.peers.keys().filter(|id| !peers.contains_key(id)) {
            behaviour.members.disallow_peer(id);
            changed.push(id);
        }
        for (&id, member) in &peers {
            behaviour.members.allow_peer(id);
            self.dialer.reset(&member.name);
        }
        for id in changed {
            // It fails only if there is no connection to close.
            let _ = self.swarm.disconnect_peer_id(id);
        }
        self.peers = peers.into_iter().map(|(id, member)| (id, member.name.clone())).collect();
        self.roster = roster;
        self.today = day;
        self.dial_absent();
        self.report_links();
    }

    fn connection_to(&self, name: &MemberName) -> Option<PeerId> {
        self.swarm.connected_peers().find(|id| self.peers.get(id) == Some(name)).copied()
    }

    /// Closes the connections of peers that have not subscribed in time, so that they are dialled again.
    fn drop_unlinked(&mut self) {
        let is_unlinked = |id: &&PeerId| self.peers.get(id).is_some_and(|name| !self.linked.contains(name));
        let since = |id: &PeerId| (*id, self.unlinked.get(id).copied().unwrap_or_else(Instant::now));
        self.unlinked = self.swarm.connected_peers().filter(is_unlinked).map(since).collect();
        for (id, _) in self.unlinked.extract_if(|_, since| since.elapsed() > LINK_TIMEOUT) {
            // It fails only if there is no connection to close.
            let _ = self.swarm.disconnect_peer_id(id);
        }
    }

    fn dial_absent(&mut self) {
        let absent: BTreeSet<_> = self.peers.values().filter(|name| self.connection_to(name).is_none()).collect();
        for name in absent {
            if let Some(member) = self.roster.member(name) {
                self.dialer.try_member(member);
            }
        }
    }

    fn gossipsub(&mut self, channel: Channel) -> &mut gossipsub::Behaviour {
        let behaviour = self.swarm.behaviour_mut();
        if channel == LOOKUPS { &mut behaviour.lookups.inner } else { &mut behaviour.public }
    }

    fn handle_swarm_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.handle_request_event(event),
            SwarmEvent::Behaviour(BehaviourEvent::Lookups(event)) => self.handle_gossip_event(LOOKUPS, event),
            SwarmEvent::Behaviour(BehaviourEvent::Public(event)) => self.handle_gossip_event(PUBLIC, event),
            SwarmEvent::ConnectionClosed { .. } => self.report_links(),
            SwarmEvent::IncomingConnectionError { send_back_addr: from, error, .. } => {
                tracing::info!(%from, %error, "a connection was refused");
            }
            SwarmEvent::OutgoingConnectionError { error, .. } => {
                tracing::debug!(%error, "a member could not be reached")
            }
            _ => {}
        }
    }

    fn handle_request_event(&mut self, event: request_response::Event<Vec<u8>, Vec<u8>>) {
        match event {
            request_response::Event::Message { peer, message, .. } => match message {
                Message::Request { request, channel, .. } => self.take_request(peer, &request, Reply(channel)),
                Message::Response { request_id, response } => {
                    self.take_response(request_id, Response::from_bytes(&response).ok());
                }
            },
            request_response::Event::OutboundFailure { request_id, .. } => self.take_response(request_id, None),
            _ => {}
        }
    }

    fn take_request(&mut self, from: PeerId, bytes: &[u8], reply: Reply) {
        let Some(peer) = self.peers.get(&from).cloned() else { return };
        if !self.request_quota.take(peer.clone(), 1, Instant::now()) {
            return self.answer(reply, Response::refused("the asker is over its quota of requests"));
        }
        match Request::from_bytes(bytes) {
            Ok(request) => self.events.push_back(Event::Asked { peer, request, reply }),
            Err(error) => self.answer(reply, Response::refused(error)),
        }
    }

    fn take_response(&mut self, request: OutboundRequestId, response: Option<Response>) {
        if let Some(PendingRequest { peer, token }) = self.asked.remove(&request) {
            self.events.push_back(Event::Answered { peer, response, token });
        }
    }

    fn handle_gossip_event(&mut self, channel: Channel, event: gossipsub::Event) {
        let gossipsub::Event::Message { propagation_source, message_id, message } = event else {
            return self.report_links();
        };
        let verdict = self.take_gossip(channel, propagation_source, &message.data);
        self.gossipsub(channel).report_message_validation_result(&message_id, &propagation_source, verdict);
    }

    /// Takes a gossip message within its sender's quota. Returns whether gossipsub may forward it.
    fn take_gossip(&mut self, channel: Channel, source: PeerId, bytes: &[u8]) -> MessageAcceptance {
        let Some(from) = self.peers.get(&source).cloned() else { return MessageAcceptance::Ignore };
        let cost = 1 + bytes.len() / GOSSIP_UNIT_BYTES;
        if !self.gossip_quota.take(from.clone(), cost, Instant::now()) {
            return MessageAcceptance::Ignore;
        }
        match self.verify_and_queue(channel, bytes) {
            Ok(verdict) => verdict,
            Err(protocol_error) => {
                tracing::warn!(from = from.as_str(), %protocol_error, "gossip was dropped");
                MessageAcceptance::Reject
            }
        }
    }

    fn verify_and_queue(&mut self, channel: Channel, bytes: &[u8]) -> Result<MessageAcceptance, ProtocolError> {
        let gossip = Gossip::from_bytes(bytes)?;
        if channel_of(&gossip) != channel {
            return Err("it is on the wrong topic".into());
        }
        let verdict = if gossip.is_worth_passing_on() { MessageAcceptance::Accept } else { MessageAcceptance::Ignore };
        let verified = gossip.open(&self.roster, WorkingDay::on_or_before(self.today))?;
        self.events.push_back(Event::Heard(Box::new(verified)));
        Ok(verdict)
    }

    /// Tells the node which members are linked, if that has changed.
    fn report_links(&mut self) {
        let Behaviour { lookups, public, .. } = self.swarm.behaviour();
        let listens = |gossipsub: &gossipsub::Behaviour, id| {
            gossipsub.all_peers().any(|(peer, topics)| peer == id && !topics.is_empty())
        };
        let is_linked = |id| listens(public, id) && (!lookups.admitted.contains(id) || listens(&lookups.inner, id));
        let linked: BTreeSet<_> =
            self.peers.iter().filter(|(id, _)| is_linked(id)).map(|(_, name)| name.clone()).collect();
        if linked != self.linked {
            for name in &linked {
                self.dialer.reset(name);
            }
            self.linked.clone_from(&linked);
            self.events.push_back(Event::Linked(linked));
        }
    }
}

fn channel_of(gossip: &Gossip) -> Channel {
    if gossip.is_public() { PUBLIC } else { LOOKUPS }
}
