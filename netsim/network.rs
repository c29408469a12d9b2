//! A federation of real nodes on loopback, each with its own key and folder, under a registrar made for the purpose.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use intertr::{
    Reference, Rulebook,
    internal::{
        federation::{DatedKey, Member, Name, Role, Roster, SecretKey, Signed},
        node::{Clock, Config, Node, Settings},
        store::Outboxes,
        values::Lei,
        verify::Categories,
    },
};

const PATIENCE: Duration = Duration::from_secs(120);

pub struct Network {
    pub repositories: Vec<Node>,
    pub observer: Node,
    pub roster: Signed,
}

/// What all the nodes work by.
#[derive(Default)]
pub struct Setup {
    pub rulebook: Rulebook,
    pub categories: Categories,
    pub config: Config,
    pub reference: Reference,
}

pub struct Plan<'a> {
    /// Each with its outbox.
    pub repositories: Vec<(Name, PathBuf)>,
    pub nodes_folder: &'a Path,
    pub setup: &'a Setup,
    pub clock: &'a Clock,
}

impl Network {
    /// Returns once every member is linked to every other.
    pub fn start(Plan { repositories, nodes_folder, setup, clock }: Plan<'_>) -> io::Result<Self> {
        let mut observer = String::from("observer");
        while repositories.iter().any(|(name, _)| name.as_str().eq_ignore_ascii_case(&observer)) {
            observer.push('2');
        }
        let observer = (observer.parse().map_err(io::Error::other)?, nodes_folder.join(&observer).join("outbox"));
        let seats = repositories.into_iter().map(|seat| (seat, Role::Repository)).chain([(observer, Role::Observer)]);
        let (mut members, mut secrets) = (Vec::new(), Vec::new());
        for (number, ((name, outbox), role)) in seats.enumerate() {
            let key = SecretKey::generate()?;
            let lei = Lei::with_check_digits(&format!("NETSIMMEMBER{number:06}")).map_err(io::Error::other)?;
            let keys = vec![DatedKey { key: key.public(), from: clock.now().date_naive(), until: None }];
            members.push(Member { name, lei, role, keys, addresses: Vec::new() });
            secrets.push((key, outbox));
        }
        // The ports are known only once the nodes listen, so a second roster brings the addresses.
        let registrar = SecretKey::generate()?;
        let first_roster = Roster::new(1, members.clone()).sign(&registrar);
        let mut nodes = Vec::new();
        for (member, (key, outbox)) in members.iter_mut().zip(secrets) {
            let node = Node::start(Settings {
                folder: nodes_folder.join(member.name.as_str()),
                outbox: Outboxes::Plain(outbox),
                key,
                registrar: registrar.public(),
                roster: first_roster.clone(),
                listen: SocketAddr::from((Ipv4Addr::LOCALHOST, 0)),
                rulebook: setup.rulebook.clone(),
                categories: setup.categories.clone(),
                config: setup.config.clone(),
                reference: setup.reference.clone(),
                clock: clock.clone(),
            })?;
            member.addresses.push(node.address().to_string());
            nodes.push(node);
        }
        let (peers, roster) = (members.len() - 1, Roster::new(2, members).sign(&registrar));
        nodes.iter().try_for_each(|node| node.reload_roster(roster.clone()))?;
        if nodes
            .iter()
            .any(|node| node.wait_until(PATIENCE, |status| status.linked.len() == peers).linked.len() < peers)
        {
            return Err(io::Error::other("the nodes could not all connect to one another on loopback"));
        }
        let observer = nodes.pop().ok_or_else(|| io::Error::other("the observer did not start"))?;
        Ok(Self { repositories: nodes, observer, roster })
    }

    /// Returns once every member has every notice of an LEI update.
    pub fn catch_up(&self) -> io::Result<()> {
        for node in self.repositories.iter().chain([&self.observer]) {
            if !node.catch_up(PATIENCE)? {
                return Err(io::Error::other("a node did not answer another on loopback"));
            }
        }
        Ok(())
    }
}
