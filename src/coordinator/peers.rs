//! A node's place in the federation, and its connections to the other members.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener},
    sync::Arc,
};

use chrono::NaiveDate;

use crate::{
    committer::Reply,
    federation::{
        MemberName, MemberRole, Roster, SecretKey,
        wire::{Gossip, Request, Response},
    },
    network::{self, Command, Event, Network},
    status::StatusWatch,
};

const ANY_LOCAL_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// Where a peer's response must go: to the run, to the LEI updates, or to another thread.
pub(super) enum Requester {
    /// The reconciler, with a token of its own.
    Run(u64),
    LeiUpdates,
    Caller(Reply<Option<Response>>),
}

/// A node's name, key and roster, and the network over which it meets the members of that roster.
pub struct Peers {
    name: MemberName,
    key: SecretKey,
    roster: Arc<Roster>,
    /// The day whose keys the network admits.
    admitted_on: NaiveDate,
    /// Members that a simulation has cut this node off from.
    severed: BTreeSet<MemberName>,
    network: Network,
    /// Who has made each request that has had no response yet, by its token.
    requesters: BTreeMap<u64, Requester>,
    last_token: u64,
    watch: Arc<StatusWatch>,
}

impl Peers {
    pub fn start(
        key: SecretKey,
        roster: Roster,
        listen: SocketAddr,
        today: NaiveDate,
        watch: Arc<StatusWatch>,
    ) -> io::Result<Self> {
        let unlisted = || io::Error::other(format!("the roster has no member with this node's key on {today}"));
        let name = roster.holder(key.public(), today).ok_or_else(unlisted)?.name.clone();
        Ok(Self {
            name,
            network: Network::start(key.clone(), listen)?,
            key,
            roster: Arc::new(roster),
            admitted_on: today,
            severed: BTreeSet::new(),
            requesters: BTreeMap::new(),
            last_token: 0,
            watch,
        })
    }

    pub fn name(&self) -> &MemberName {
        &self.name
    }

    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    pub fn roster(&self) -> &Arc<Roster> {
        &self.roster
    }

    pub fn address(&self) -> SocketAddr {
        self.network.address
    }

    pub fn admitted_on(&self) -> NaiveDate {
        self.admitted_on
    }

    /// `None` if the node's key does not count on that day.
    pub fn role_on(&self, day: NaiveDate) -> Option<MemberRole> {
        self.roster.holder(self.key.public(), day).map(|member| member.role)
    }

    /// Lets in the holders of the keys that count today, and cuts off all others.
    pub fn admit(&mut self, today: NaiveDate) -> io::Result<()> {
        self.admitted_on = today;
        self.watch.update(|status| {
            status.roster = Some(Arc::clone(&self.roster));
            status.role = self.role_on(today);
            status.peer_address = Some(self.network.address);
        });
        self.network.send(Command::Admit { roster: Arc::clone(&self.roster), day: today, except: self.severed.clone() })
    }

    pub fn take_roster(&mut self, roster: Roster, today: NaiveDate) -> io::Result<()> {
        self.roster = Arc::new(roster);
        self.admit(today)
    }

    pub fn sever(&mut self, members: BTreeSet<MemberName>, today: NaiveDate) -> io::Result<()> {
        self.severed = members;
        self.admit(today)
    }

    /// `None` if the network has stopped.
    pub async fn next_event(&mut self) -> Option<Event> {
        self.network.events.recv().await
    }

    pub fn publish(&self, gossip: Gossip) -> io::Result<()> {
        self.network.send(Command::Publish(gossip))
    }

    pub(super) fn ask(&mut self, peer: MemberName, request: Request, requester: Requester) -> io::Result<()> {
        self.last_token += 1;
        self.requesters.insert(self.last_token, requester);
        self.network.send(Command::Ask { peer, request, token: self.last_token })
    }

    pub(super) fn take_requester(&mut self, token: u64) -> Option<Requester> {
        self.requesters.remove(&token)
    }

    pub fn answer(&self, reply: network::Reply, response: Response) -> io::Result<()> {
        self.network.send(Command::Answer(reply, response))
    }

    /// Starts a new network, which admits nobody yet. If the outer result is an error, nothing has changed. If the inner
    /// one is, the new network has the old key and, if that can be had, the old address.
    pub fn reconnect(&mut self, key: SecretKey, listen: SocketAddr) -> io::Result<io::Result<()>> {
        let old_address = self.network.address;
        if listen.port() == old_address.port() {
            // The port is our own, so it must be given up first. That is not done for an address of another machine.
            TcpListener::bind((listen.ip(), 0))
                .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}")))?;
            self.replace_network(Network::start(self.key.clone(), ANY_LOCAL_PORT)?);
        }
        match Network::start(key.clone(), listen) {
            Ok(network) => self.replace_network(network),
            Err(error) if self.network.address == old_address => return Err(error),
            Err(error) => {
                // If the old address is gone too, the node can still dial its peers.
                if let Ok(network) = Network::start(self.key.clone(), old_address) {
                    self.replace_network(network);
                }
                return Ok(Err(error));
            }
        }
        self.key = key;
        Ok(Ok(()))
    }

    fn replace_network(&mut self, network: Network) {
        self.network = network;
        for requester in std::mem::take(&mut self.requesters).into_values() {
            if let Requester::Caller(reply) = requester {
                drop(reply.send(Ok(None)));
            }
        }
        self.watch.update(|status| status.linked.clear());
    }
}
