//! Takes up another config, rulebook, key or address while the node runs. Clients notice none of it.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    time::Duration,
};

use super::{Config, RunProgress, engine::Engine};
use crate::{
    delivery::Outboxes,
    federation::SecretKey,
    network::Network,
    reconcile::{Rulebook, reconciler::Reconciler},
};

const ANY_LOCAL_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

impl Engine {
    pub fn reconfigure(&mut self, config: Config, rulebook: Rulebook, outboxes: Outboxes) -> io::Result<()> {
        let has_other_rulebook = rulebook != self.settings.rulebook;
        self.verification.disabled = config.verification.disabled_rules.clone();
        self.verification.regulated_markets = rulebook.regulated_markets().clone();
        self.store.set_archive(config.archive.archive(&self.settings.folder));
        self.settings.clock.set_hold(Duration::from_secs(60 * config.clock.hold_minutes.0));
        self.deliveries.outboxes = outboxes.clone();
        (self.settings.config, self.settings.rulebook, self.settings.outbox) = (config, rulebook, outboxes);
        self.publish_anew();
        if has_other_rulebook {
            // Peers learn the rulebook when they greet, and answers that are on their way are of the old one.
            self.reconnect(self.settings.key.clone(), self.settings.listen)?;
        }
        Ok(())
    }

    /// Meets the peers anew, with this key and at this address. If the address cannot be had, the node stays at its old one.
    pub fn reconnect(&mut self, key: SecretKey, listen: SocketAddr) -> io::Result<()> {
        let old_address = self.network.address;
        if listen.port() != old_address.port() {
            self.network = Network::start(key.clone(), listen)?;
        } else {
            // The port is our own, so it must be given up first. That is not done for an address of another machine.
            TcpListener::bind((listen.ip(), 0))
                .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}")))?;
            self.network = Network::start(self.settings.key.clone(), ANY_LOCAL_PORT)?;
            match Network::start(key.clone(), listen) {
                Ok(network) => self.network = network,
                Err(error) => {
                    // If the old address is gone too, the node can still dial its peers.
                    if let Ok(network) = Network::start(self.settings.key.clone(), old_address) {
                        self.network = network;
                    }
                    self.meet_peers_anew()?;
                    return Err(error);
                }
            }
        }
        (self.settings.key, self.settings.listen) = (key, listen);
        self.meet_peers_anew()
    }

    /// Every request to a peer went with the old network, so the run goes on from its last step, as after a start.
    fn meet_peers_anew(&mut self) -> io::Result<()> {
        self.reconciler = Reconciler::new(self.settings.run_terms(&self.name));
        (self.asking, self.watched, self.has_resumed) = (Default::default(), None, false);
        self.awaited.1 = None;
        self.status_watch.update(|status| {
            status.linked.clear();
            status.steps.clear();
            status.notices_awaited = 0;
            status.peer_address = Some(self.network.address);
            (status.run, status.run_day) = (RunProgress::Idle, None);
        });
        self.admit()?;
        self.resume_once_time_is_known()
    }
}
