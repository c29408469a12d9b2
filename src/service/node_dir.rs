//! A node's folder: its config, its keys, and its entry for the registrar, beside the store.

use std::{
    fs::{self, File},
    io,
    net::SocketAddr,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{certificates, now_at, private_file::write_private, process_user::process_user};
use crate::{
    admin::{AdminCommand, OfflineNode},
    config::Config,
    delivery::Outboxes,
    federation::{DatedKey, Member, MemberName, MemberRole, PublicKey, Roster, SecretKey},
    store::{Archive, Fact, Store, create_private},
    values::{Lei, WorkingDay, time::Timestamp},
};

const KEYS_HEADER: &str = "# intertr secret keys, format 1. The newest is last.";
const CONFIG_TEXT: &str = include_str!("../../config/node.toml");

/// The path of a node's folder, with the config that applies to it.
#[derive(Clone)]
pub struct NodeDir {
    folder: PathBuf,
    config: Config,
}

/// The name, LEI, role and hosts with which a new node is created.
pub struct InitOptions {
    pub name: MemberName,
    pub lei: Lei,
    pub role: MemberRole,
    /// The names by which others reach it, besides those of loopback.
    pub hosts: Vec<String>,
    pub test_clock: Option<Timestamp>,
}

/// The content of `member.toml`: a node's entry for the roster, which it hands to the registrar.
#[derive(Serialize, Deserialize)]
pub(super) struct MemberFile {
    pub format: u32,
    #[serde(flatten)]
    pub member: Member,
}

impl NodeDir {
    pub const CONFIG: &str = "config.toml";
    pub const MEMBER: &str = "member.toml";
    pub(super) const KEYS: &str = "node.key";

    pub fn new(folder: PathBuf, config: Config) -> Self {
        Self { folder, config }
    }

    pub fn archive(&self) -> Option<Archive> {
        self.config.archive.archive(&self.folder)
    }

    pub fn drop_folder(&self) -> PathBuf {
        self.folder.join(self.config.drop_folders.path.as_deref().unwrap_or(Path::new("drop")))
    }

    pub fn outboxes(&self) -> Outboxes {
        Outboxes::Drop(self.drop_folder())
    }

    /// Makes a firm's inbox and outbox, unless they are there. Returns the inbox.
    pub fn make_drop_folders(&self, firm: Lei) -> io::Result<PathBuf> {
        let outbox = self.outboxes().of(firm);
        let inbox = outbox.with_file_name("inbox");
        if !inbox.is_dir() {
            let folder = self.drop_folder().join(firm.as_str());
            if folder.is_symlink() && !folder.exists() {
                return Err(io::Error::other(format!("{} is a link that leads nowhere", folder.display())));
            }
            [&self.drop_folder(), &outbox, &inbox].into_iter().try_for_each(|folder| create_private(folder))?;
        }
        Ok(inbox)
    }

    /// Files that another user made would be closed to the node.
    pub fn check_is_owner(&self) -> io::Result<()> {
        match fs::metadata(&self.folder)?.uid() {
            owner if owner == rustix::process::geteuid().as_raw() => Ok(()),
            owner => Err(io::Error::other(format!(
                "run this as the folder's owner, as with: sudo -u '#{owner}' intertr ..."
            ))),
        }
    }

    pub fn store(&self) -> io::Result<Store> {
        self.check_is_owner().and_then(|()| Store::open_existing(&self.folder, self.archive()))
    }

    pub fn keys(&self) -> io::Result<Vec<SecretKey>> {
        read_keys(&self.folder.join(Self::KEYS))
    }

    /// The folder must be new or empty. The config gets the two addresses of `self.config`.
    pub fn found(&self, InitOptions { name, lei, role, hosts, test_clock }: InitOptions) -> io::Result<()> {
        if fs::read_dir(&self.folder)
            .is_ok_and(|mut entries| entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != "lost+found")))
        {
            return Err(io::Error::other("is not empty: a node needs a folder of its own"));
        }
        create_private(&self.folder)?;
        fs::set_permissions(&self.folder, fs::Permissions::from_mode(0o700))?;
        let key = SecretKey::generate()?;
        let listen = self.config.peers.listen;
        let address = match hosts.first() {
            Some(host) => Some(match host.parse() {
                Ok(ip) => SocketAddr::new(ip, listen.port()).to_string(),
                Err(_) => format!("{host}:{}", listen.port()),
            }),
            // To a peer, 0.0.0.0 would mean its own machine.
            None if listen.ip().is_unspecified() => None,
            None => Some(listen.to_string()),
        };
        self.furnish(&name, &hosts)?;
        write_keys(&self.folder.join(Self::KEYS), std::slice::from_ref(&key))?;
        let mut node = OfflineNode::new(Store::open(&self.folder)?, self.outboxes());
        if let Some(test_time) = test_clock {
            node.act(Some(&process_user()), AdminCommand::SetClock(test_time))?;
        }
        self.stand_alone(
            &mut node.into_store(),
            Member { addresses: Vec::from_iter(address), ..Member::new(name, lei, role, Vec::new()) },
            &key,
        )
    }

    /// Writes the config and the certificates, unless they are there.
    pub(super) fn furnish(&self, name: &MemberName, hosts: &[String]) -> io::Result<()> {
        let (Config { api, peers, .. }, defaults) = (&self.config, Config::default());
        if !self.folder.join(Self::CONFIG).exists() {
            let (before, after) = CONFIG_TEXT.split_once("[peers]").unwrap_or((CONFIG_TEXT, ""));
            let set = |text: &str, old: SocketAddr, new: SocketAddr| {
                text.replace(&format!("listen = \"{old}\""), &format!("listen = \"{new}\""))
            };
            let text = [set(before, defaults.api.listen, api.listen), set(after, defaults.peers.listen, peers.listen)]
                .join("[peers]");
            write_private(&self.folder.join(Self::CONFIG), &text)?;
        }
        if api.certificate == defaults.api.certificate && !self.folder.join(&api.certificate).exists() {
            let own = Some(api.listen.ip()).filter(|ip| !ip.is_unspecified()).map(|ip| ip.to_string());
            certificates::write(
                &self.folder.join("certs"),
                name.as_str(),
                &Vec::from_iter(hosts.iter().cloned().chain(own)),
            )?;
        }
        Ok(())
    }

    /// Until it joins a federation, a node is its own registrar.
    pub(super) fn stand_alone(&self, store: &mut Store, member: Member, key: &SecretKey) -> io::Result<()> {
        let now = now_at(store);
        let since = |from| Member { keys: vec![DatedKey { key: key.public(), from, until: None }], ..member.clone() };
        let signed = Roster::new(0, vec![since(NaiveDate::default())]).sign(key);
        store.record_by(Some(&process_user()), Fact::Roster { number: 0, signed }, now)?;
        self.write_member(since(WorkingDay::of(now).date()))
    }

    pub(super) fn write_member(&self, member: Member) -> io::Result<()> {
        let text = toml::to_string(&MemberFile { format: 1, member }).map_err(io::Error::other)?;
        write_private(&self.folder.join(Self::MEMBER), &format!("# For the registrar. It holds no secret.\n{text}"))
    }

    /// The node begins to use it once the roster lists it.
    pub fn add_key(&self, mut member: Member, from: NaiveDate) -> io::Result<PublicKey> {
        self.check_is_owner()?;
        let path = self.folder.join(Self::KEYS);
        let key = SecretKey::generate()?;
        let mut keys = if path.exists() { self.keys()? } else { Vec::new() };
        keys.push(key.clone());
        write_keys(&path, &keys)?;
        member.keys = vec![DatedKey { key: key.public(), from, until: None }];
        self.write_member(member).map(|()| key.public())
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn config_mut(&mut self) -> &mut Config {
        &mut self.config
    }
}

pub(super) fn write_keys(path: &Path, keys: &[SecretKey]) -> io::Result<()> {
    write_private(
        path,
        &keys.iter().fold(format!("{KEYS_HEADER}\n"), |text, key| text + &hex::encode(key.expose()) + "\n"),
    )
}

pub(super) fn read_keys(path: &Path) -> io::Result<Vec<SecretKey>> {
    let about = |cause: &dyn std::fmt::Display| io::Error::other(format!("{}: {cause}", path.display()));
    let file = File::open(path).map_err(|error| about(&error))?;
    if file.metadata()?.mode() & 0o077 != 0 {
        return Err(about(&"others can read it: use chmod 600"));
    }
    let text = io::read_to_string(io::Read::take(file, 1 << 20)).map_err(|error| about(&error))?;
    let lines = text
        .strip_prefix(KEYS_HEADER)
        .ok_or_else(|| about(&"it is not a file of keys of format 1"))?
        .split_whitespace();
    lines
        .map(|line| hex::FromHex::from_hex(line).map(SecretKey::from_seed).map_err(|_| about(&"a key is damaged")))
        .collect()
}
