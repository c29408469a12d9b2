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
        MemberName, MemberRole, PublicKey, Roster, SecretKey,
        wire::{Framed, Gossip, Request, Response},
    },
    values::{Quota, WorkingDay},
};

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    own_key: PublicKey,
    roster: Arc<Roster>,
    today: NaiveDate,
    requests: Quota<MemberName>,
    gossip: Quota<MemberName>,
    /// Everyone who may connect.
    peers: HashMap<PeerId, MemberName>,
    dialer: Dialer,
    asked: HashMap<OutboundRequestId, (MemberName, u64)>,
    linked: BTreeSet<MemberName>,
    /// Since when each has been connected and not linked.
    unlinked: HashMap<PeerId, Instant>,
    events: VecDeque<Event>,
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
                    bound.iter().for_each(|part| {
                        if let Protocol::Tcp(port) = part {
                            address.set_port(port)
                        }
                    });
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
            requests: Quota::new(REQUESTS_IN_PERIOD, QUOTA_PERIOD),
            gossip: Quota::new(GOSSIP_IN_PERIOD, QUOTA_PERIOD),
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
                    Some(command) => self.obey(command),
                    None => return,
                },
                Ok(room) = node.reserve(), if !self.events.is_empty() => {
                    self.events.pop_front().into_iter().zip([room]).for_each(|(event, room)| room.send(event));
                }
                event = self.swarm.select_next_some(), if self.events.len() < MAX_QUEUE => self.take(event),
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

    fn obey(&mut self, command: Command) {
        match command {
            Command::Admit { roster, day, except } => self.admit(roster, day, &except),
            Command::Ask { peer, request, token } => match self.connection_to(&peer) {
                Some(id) => {
                    let request = self.swarm.behaviour_mut().requests.send_request(&id, request.into_bytes());
                    self.asked.insert(request, (peer, token));
                }
                None => self.events.push_back(Event::Answered { peer, response: None, token }),
            },
            Command::Answer(reply, response) => self.answer(reply, response),
            Command::Publish(gossip) => {
                let channel = channel_of(&gossip);
                // Whoever misses gossip asks for it, so that nobody listens is no failure.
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
        (self.roster, self.today) = (roster, day);
        self.dial_absent();
        self.tell_links();
    }

    fn connection_to(&self, name: &MemberName) -> Option<PeerId> {
        self.swarm.connected_peers().find(|id| self.peers.get(id) == Some(name)).copied()
    }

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
        absent
            .into_iter()
            .filter_map(|name| self.roster.member(name))
            .for_each(|member| self.dialer.try_member(member));
    }

    fn gossipsub(&mut self, channel: Channel) -> &mut gossipsub::Behaviour {
        let behaviour = self.swarm.behaviour_mut();
        if channel == LOOKUPS { &mut behaviour.lookups.inner } else { &mut behaviour.public }
    }

    fn take(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.take_request_event(event),
            SwarmEvent::Behaviour(BehaviourEvent::Lookups(event)) => self.take_gossip_event(LOOKUPS, event),
            SwarmEvent::Behaviour(BehaviourEvent::Public(event)) => self.take_gossip_event(PUBLIC, event),
            SwarmEvent::ConnectionClosed { .. } => self.tell_links(),
            SwarmEvent::IncomingConnectionError { send_back_addr: from, error, .. } => {
                tracing::info!(%from, %error, "a connection was refused");
            }
            SwarmEvent::OutgoingConnectionError { error, .. } => {
                tracing::debug!(%error, "a member could not be reached")
            }
            _ => {}
        }
    }

    fn take_request_event(&mut self, event: request_response::Event<Vec<u8>, Vec<u8>>) {
        let (request, response) = match event {
            request_response::Event::Message { peer, message: Message::Request { request, channel, .. }, .. } => {
                match (self.peers.get(&peer), Request::from_bytes(&request)) {
                    (Some(peer), _) if !self.requests.take(peer.clone(), 1, Instant::now()) => {
                        self.answer(Reply(channel), Response::refused("the asker is over its quota of requests"));
                    }
                    (Some(peer), Ok(request)) => {
                        self.events.push_back(Event::Asked { peer: peer.clone(), request, reply: Reply(channel) });
                    }
                    (Some(_), Err(protocol_error)) => self.answer(Reply(channel), Response::refused(protocol_error)),
                    (None, _) => {}
                }
                return;
            }
            request_response::Event::Message { message: Message::Response { request_id, response }, .. } => {
                (request_id, Response::from_bytes(&response).ok())
            }
            request_response::Event::OutboundFailure { request_id, .. } => (request_id, None),
            _ => return,
        };
        self.events.extend(self.asked.remove(&request).map(|(peer, token)| Event::Answered { peer, response, token }));
    }

    fn take_gossip_event(&mut self, channel: Channel, event: gossipsub::Event) {
        let gossipsub::Event::Message { propagation_source, message_id, message } = event else {
            return self.tell_links();
        };
        let (from, cost) = (self.peers.get(&propagation_source).cloned(), 1 + message.data.len() / GOSSIP_UNIT_BYTES);
        if !from.is_some_and(|from| self.gossip.take(from, cost, Instant::now())) {
            self.gossipsub(channel).report_message_validation_result(
                &message_id,
                &propagation_source,
                MessageAcceptance::Ignore,
            );
            return;
        }
        let gossip = Gossip::from_bytes(&message.data);
        let is_passed_on = gossip.as_ref().is_ok_and(Gossip::is_worth_passing_on);
        let gossip = gossip.and_then(|gossip| {
            if channel_of(&gossip) == channel {
                gossip.open(&self.roster, WorkingDay::on_or_before(self.today))
            } else {
                Err("it is on the wrong topic".into())
            }
        });
        let verdict = match gossip {
            Ok(heard) => {
                self.events.push_back(Event::Heard(Box::new(heard)));
                if is_passed_on { MessageAcceptance::Accept } else { MessageAcceptance::Ignore }
            }
            Err(protocol_error) => {
                tracing::warn!(from = self.peers.get(&propagation_source).map(MemberName::as_str), %protocol_error, "gossip was dropped");
                MessageAcceptance::Reject
            }
        };
        self.gossipsub(channel).report_message_validation_result(&message_id, &propagation_source, verdict);
    }

    fn tell_links(&mut self) {
        let Behaviour { lookups, public, .. } = self.swarm.behaviour();
        let listens = |gossipsub: &gossipsub::Behaviour, id| {
            gossipsub.all_peers().any(|(peer, topics)| peer == id && !topics.is_empty())
        };
        let is_linked = |id| listens(public, id) && (!lookups.admitted.contains(id) || listens(&lookups.inner, id));
        let linked: BTreeSet<_> =
            self.peers.iter().filter(|(id, _)| is_linked(id)).map(|(_, name)| name.clone()).collect();
        if linked != self.linked {
            linked.iter().for_each(|name| self.dialer.reset(name));
            self.linked.clone_from(&linked);
            self.events.push_back(Event::Linked(linked));
        }
    }
}

fn channel_of(gossip: &Gossip) -> Channel {
    if gossip.is_public() { PUBLIC } else { LOOKUPS }
}
