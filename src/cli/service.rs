//! `intertr init`, `run`, `reconcile` and `clock`

use std::{io::Write, net::SocketAddr, path::PathBuf};

use super::{
    Folder,
    terminal::{self, Failure, about},
};
use crate::{
    admin::{AdminCommand, LiveRequest},
    config::Config,
    federation::{MemberName, MemberRole},
    service,
    service::{InitOptions, LoadedConfig, NodeDir, Signals},
    store::ConfigFiles,
    values::{Lei, WorkingDay, time, time::Timestamp},
    web::ServerTls,
};

/// The arguments of `intertr init`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr init north --name north --lei 529900T8BM49AURSDO55")]
pub struct InitArguments {
    #[command(flatten)]
    folder: Folder,
    /// What the federation and its files will call it
    #[arg(long)]
    name: MemberName,
    /// Of the repository or the authority that runs it
    #[arg(long, value_parser = super::parse::lei)]
    lei: Lei,
    /// Where it listens for clients [default: 127.0.0.1:7443]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    api: Option<SocketAddr>,
    /// Where it will listen for peers [default: 127.0.0.1:7400]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    peers: Option<SocketAddr>,
    /// A name or IP address by which others reach it, for its certificate. The first is for peers too
    #[arg(long, value_name = "HOST")]
    host: Vec<String>,
    /// It hears confirmations and LEI updates, and never holds a report
    #[arg(long)]
    observer: bool,
    /// For tests only: the node gets a clock of its own, which begins at this time. It can never lose it
    #[arg(long, value_name = "TIME", value_parser = super::parse::timestamp)]
    test_clock: Option<Timestamp>,
}

/// The arguments of `intertr run`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr run north")]
pub struct RunArguments {
    #[command(flatten)]
    folder: Folder,
}

/// The arguments of `intertr reconcile`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr reconcile north")]
pub struct ReconcileArguments {
    #[command(flatten)]
    folder: Folder,
}

/// The arguments of `intertr clock`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr clock north 2026-12-16T06:00:00Z")]
pub struct ClockArguments {
    #[command(flatten)]
    folder: Folder,
    /// For a test node: it runs on from there
    #[arg(value_parser = super::parse::timestamp, required_unless_present = "accept")]
    time: Option<Timestamp>,
    /// The system's clock is right, though it has jumped or the node was down for days: follow it at once
    #[arg(long, conflicts_with = "time")]
    accept: bool,
}

pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replacen("localhost:", "127.0.0.1:", 1)
        .parse()
        .map_err(|_| "give an IP address and a port, such as 127.0.0.1:7443")
}

pub fn init(arguments: InitArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let InitArguments { folder, name, lei, api, peers, host: hosts, observer, test_clock } = arguments;
    let mut config = Config::default();
    (config.api.listen, config.peers.listen) = (api.unwrap_or(config.api.listen), peers.unwrap_or(config.peers.listen));
    let node_dir = NodeDir::new(folder.path().into(), config);
    let role = if observer { MemberRole::Observer } else { MemberRole::Repository };
    if hosts.is_empty() && node_dir.config().peers.listen.ip().is_unspecified() {
        terminal::remark(
            "With no --host, member.toml has no address for peers to dial: add one there before you send it.",
        );
    }
    node_dir
        .found(InitOptions { name: name.clone(), lei, role, hosts, test_clock })
        .map_err(about(node_dir.folder()))?;
    let folder = node_dir.folder().display();
    writeln!(out, "Made the node {name} in {folder}. It will serve https://{}.", node_dir.config().api.listen)?;
    writeln!(out, "  config.toml   its settings\n  node.key      its secret key: keep a copy in a safe place")?;
    writeln!(out, "  certs/ca.pem  for clients to trust\n  member.toml   for a federation's registrar")?;
    writeln!(out, "Next: intertr account add {folder} --lei LEI, and intertr run {folder}")?;
    Ok(true)
}

pub fn run(RunArguments { folder }: &RunArguments) -> Result<bool, Failure> {
    let mut signals = Signals::catch()?;
    let loaded = load(folder)?;
    terminal::start_logging(Some(loaded.node_dir.config().log));
    let load_again = || load(folder).map_err(|error| error.to_string());
    service::run(loaded, &mut signals, &load_again).map_err(about(folder.path()))?;
    Ok(true)
}

/// Reads the node's config, and every file that it names.
fn load(folder: &Folder) -> Result<LoadedConfig, Failure> {
    let mut node_dir = folder.node()?;
    let in_folder = |path: &Option<PathBuf>| path.as_ref().map(|path| node_dir.folder().join(path));
    let rulebook = in_folder(&node_dir.config().reconciliation.rulebook);
    let matrix = in_folder(&node_dir.config().instruments.cfi_matrix);
    let config = Some(node_dir.folder().join(NodeDir::CONFIG)).filter(|path| path.exists());
    let text_of = |path: &Option<PathBuf>| path.as_deref().map(terminal::read_text).transpose();
    let texts = ConfigFiles {
        config: text_of(&config)?.unwrap_or_default(),
        rulebook: text_of(&rulebook)?,
        cfi_matrix: text_of(&matrix)?,
    };
    node_dir.config_mut().instruments.matrix = Some(super::instruments::matrix(matrix.as_deref())?);
    let tls = ServerTls::read(
        &node_dir.folder().join(&node_dir.config().api.certificate),
        &node_dir.folder().join(&node_dir.config().api.key),
    )?;
    Ok(LoadedConfig { rulebook: super::rulebook(rulebook.as_deref())?, node_dir, tls, texts })
}

pub fn reconcile(ReconcileArguments { folder }: &ReconcileArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    writeln!(
        out,
        "The run of {} has begun again. `intertr status` shows how it goes.",
        folder.act::<WorkingDay>(LiveRequest::RunAgain)?
    )?;
    Ok(true)
}

pub fn clock(ClockArguments { folder, time, .. }: &ClockArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let now = match *time {
        Some(time) => folder.act::<()>(AdminCommand::SetClock(time)).map(|()| time)?,
        None => folder.act(AdminCommand::AcceptClock)?,
    };
    writeln!(out, "It is {} at {}.", time::spelt(now), folder.path().display())?;
    Ok(true)
}
