//! Makes a node's folder again from its archive: the store, and then the config, rulebook and keys that it lacks.

use std::{
    fs, io,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use super::{AdminClient, NodeDir, now_at, private_file::write_private};
use crate::{
    config::Config,
    federation::{Roster, Signed},
    store::{Archive, ConfigFiles, Store},
};

/// Where a config from the log looks for these, in the node's folder.
const RULEBOOK: &str = "rulebook.toml";
const CFI_MATRIX: &str = "cfi-matrix.toml";

/// A node that has just been restored from its archive: its store, its folder, and whether its key is missing.
pub struct Restored {
    pub store: Store,
    /// With the config that it has now.
    pub node_dir: NodeDir,
    /// It has a new key, which the roster does not list.
    pub lacks_key: bool,
    /// The files that were written from the log.
    pub written: Vec<PathBuf>,
}

impl NodeDir {
    /// Keeps a config, keys and certificates that are there. `api` is for a config that comes from the log.
    pub fn restore(&self, archive: &Archive, api: Option<SocketAddr>) -> io::Result<Restored> {
        // A node whose config names no archive could not fetch a file that was left there.
        let keeps_all = self.config().archive.keep_local_days.is_none() || self.config().archive.url.is_none();
        let mut store = Store::begin_restore(self.folder(), archive, keeps_all)?;
        let logged = store.control().config_files().cloned();
        let mut node_dir = self.clone();
        let mut written = Vec::new();
        node_dir.config_mut().api.listen = api.unwrap_or(node_dir.config().api.listen);
        if let Some(logged) = &logged {
            let path = self.folder().join(Self::CONFIG);
            if !path.exists() {
                let text = config_for_new_folder(logged, node_dir.config().api.listen)?;
                *node_dir.config_mut() = text.parse().map_err(io::Error::other)?;
                write_private(&path, &text)?;
                written.push(path);
            }
            written.extend(node_dir.write_named_files(logged)?);
        }
        let keep_days = node_dir.config().drop_folders.keep_days.0.try_into().map_err(io::Error::other)?;
        store.record_restore(&AdminClient::user(), keep_days, now_at(&store))?;
        let lacks_key = node_dir.restore_identity(&mut store)?;
        Ok(Restored { store: store.finish_restore(self.folder(), archive)?, node_dir, lacks_key, written })
    }

    /// Writes the rulebook and the CFI matrix where the config looks for them, unless they are there.
    fn write_named_files(&self, logged: &ConfigFiles) -> io::Result<Vec<PathBuf>> {
        let Config { reconciliation, instruments, .. } = self.config();
        if logged.rulebook.is_some() && reconciliation.rulebook.is_none() {
            tracing::warn!("the node had a rulebook of its own, and this config names none: see {RULEBOOK}");
        }
        let rulebook = reconciliation.rulebook.as_deref().unwrap_or(Path::new(RULEBOOK));
        let matrix = instruments.cfi_matrix.as_deref().unwrap_or(Path::new(CFI_MATRIX));
        let mut written = Vec::new();
        for (path, text) in [(rulebook, &logged.rulebook), (matrix, &logged.cfi_matrix)] {
            let path = self.folder().join(path);
            if let Some(text) = text.as_ref().filter(|_| !path.exists()) {
                let about = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
                fs::create_dir_all(path.parent().unwrap_or(self.folder())).map_err(about)?;
                write_private(&path, text).map_err(about)?;
                written.push(path);
            }
        }
        Ok(written)
    }

    /// Gives the folder certificates, a key and `member.toml`. True if the registrar must list a new key.
    fn restore_identity(&self, store: &mut Store) -> io::Result<bool> {
        let first = open_roster(store.books().rosters().next())?;
        let last = open_roster(store.books().rosters().next_back())?;
        let founded = first.members.first().filter(|_| first.number == 0);
        let founded = founded.ok_or_else(|| io::Error::other("the log is not a service's"))?;
        let member = last.member(&founded.name).unwrap_or(founded).clone();
        let today = now_at(store).date_naive();
        let hosts = member.addresses.iter().filter_map(|address| address.rsplit_once(':'));
        self.furnish(&member.name, &Vec::from_iter(hosts.map(|(host, _)| host.trim_matches(['[', ']']).to_owned())))?;
        let keys = if self.folder().join(Self::KEYS).exists() { self.keys()? } else { Vec::new() };
        if let Some(member) = keys.iter().find_map(|key| last.holder(key.public(), today)) {
            self.write_member(member.clone())?;
            return Ok(false);
        }
        self.add_key(member.clone(), today)?;
        if last.number == 0
            && let Some(key) = self.keys()?.last()
        {
            self.stand_alone(store, member, key)?;
        }
        Ok(last.number > 0)
    }
}

fn open_roster(roster: Option<io::Result<(u64, Signed)>>) -> io::Result<Roster> {
    let (_, signed) = roster.ok_or_else(|| io::Error::other("the log has no roster"))??;
    Roster::open(&signed, signed.key).map_err(io::Error::other)
}

/// The logged config, with the files that it names inside the new folder. Its archive is switched off, since the old node
/// may still be writing there. Clients reach it at `api`, which is on loopback unless the operator has said otherwise.
fn config_for_new_folder(logged: &ConfigFiles, api: SocketAddr) -> io::Result<String> {
    let mut config: toml::Table = logged.config.parse().map_err(io::Error::other)?;
    set(&mut config, "api", "listen", &api.to_string());
    if logged.rulebook.is_some() {
        set(&mut config, "reconciliation", "rulebook", RULEBOOK);
    }
    if logged.cfi_matrix.is_some() {
        set(&mut config, "instruments", "cfi_matrix", CFI_MATRIX);
    }
    let archive = config.get_mut("archive").and_then(toml::Value::as_table_mut);
    let url = archive.and_then(|archive| archive.remove("url"));
    let mut text = "# The node's last config, from its reporting log.\n".to_owned();
    if let Some(url) = url.as_ref().and_then(toml::Value::as_str) {
        text += &format!("# Once the old node can no longer write there, put back under [archive]: url = {url:?}\n");
    }
    Ok(text + &toml::to_string(&config).map_err(io::Error::other)?)
}

fn set(config: &mut toml::Table, table: &str, key: &str, value: &str) {
    if let Some(table) = config.entry(table).or_insert(toml::Table::new().into()).as_table_mut() {
        table.insert(key.into(), value.into());
    }
}
