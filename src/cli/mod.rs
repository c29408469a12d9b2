//! Arguments in, text out.

mod accounts;
mod archive;
mod check;
mod client;
mod compare;
mod confirmations;
mod discrepancies;
mod end_of_day;
pub mod folders;
#[cfg(test)]
mod help_pages;
mod history;
mod instruments;
mod lei;
mod permits;
mod reference;
mod restore;
mod roster;
mod rules;
mod service;
mod status;
mod storage;
pub mod terminal;
mod token;

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

pub use check::Line;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
pub use compare::write_breaks;
pub use reference::{Sources, write_unchecked};
use serde::{Serialize, de::DeserializeOwned};
use terminal::{Failure, about};

use crate::{
    admin::AdminRequest,
    config::Config,
    reconcile::Rulebook,
    service::{AdminClient, NodeDir},
    store::Store,
    values::{Lei, time},
};

/// Verifies and reconciles EMIR derivative reports.
#[derive(Parser)]
#[command(name = "intertr", version, propagate_version = true)]
#[command(after_help = format!("Example: intertr check monday.xml --at reported\n\n{}", terminal::EXIT_STATUS))]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Verify files of trade and margin reports in the order given, as one repository would
    Check(check::Arguments),
    /// Reconcile our file with a counterparty's
    Compare(compare::Arguments),
    /// List and explain the validation rules
    Rules(rules::Arguments),
    /// Check venues' notifications of instruments, and import the published list
    #[command(subcommand, after_help = "Example: intertr instruments check notifications.zip")]
    Instruments(instruments::Command),
    /// Send files of reports to a node, and show its verdicts
    Submit(client::SubmitArguments),
    /// Download the files that a node has for us
    Fetch(client::FetchArguments),
    /// Make a folder for a new node
    Init(service::InitArguments),
    /// Run a node until SIGTERM. SIGHUP has it read its config and certificate again
    Run(service::RunArguments),
    /// Show a running node's peers, deadlines and troubles
    Status(status::Arguments),
    /// Add, list, change and revoke the accounts of a node's clients
    #[command(subcommand, after_help = "Example: intertr account add north --lei 529900T8BM49AURSDO55 > token")]
    Account(accounts::Command),
    /// Give, list and withdraw mandates and grants
    #[command(subcommand, after_help = "Example: intertr permit list north")]
    Permit(permits::Command),
    /// List, request, approve and decline LEI updates
    #[command(subcommand, after_help = "Example: intertr lei approve north 42")]
    Lei(lei::Command),
    /// Make, sign and install the list of a federation's members
    #[command(subcommand, after_help = "Example: intertr roster show north")]
    Roster(roster::Command),
    /// Keep GLEIF's data, the MIC list and other reference data in a folder, for a node or for --reference
    Import(reference::ImportArguments),
    /// Print a rulebook, with the regulated markets of the MIC list if that is given
    Rulebook(reference::RulebookArguments),
    /// Print every report, verdict, LEI update and daily result of one UTI at a node
    History(history::Arguments),
    /// List, show and close the cases in which a node and a peer did not agree
    Discrepancies(discrepancies::Arguments),
    /// List, export and verify the totals that two repositories have countersigned
    #[command(subcommand, after_help = "Example: intertr confirmation list watch --day 2026-12-16")]
    Confirmation(confirmations::Command),
    /// Show pairing and reconciliation rates, by day and repository
    Rates(confirmations::RatesArguments),
    /// Run today's reconciliation again
    Reconcile(service::ReconcileArguments),
    /// Make a past day's reports again, with the reports that came late
    EndOfDay(end_of_day::Arguments),
    /// Flag a dissolved counterparty's derivatives as dead
    Dead(end_of_day::DeadArguments),
    /// Copy a node's reporting log to its archive now
    Archive(archive::ArchiveArguments),
    /// Make a node again from its archive
    Restore(restore::Arguments),
    /// Verify the hash chain of a reporting log and every signature in it
    Audit(storage::AuditArguments),
    /// Make a stopped node's databases again from its reporting log
    Rebuild(storage::RebuildArguments),
    /// Accept a jump of the system's clock, or move a test node's clock forward
    Clock(service::ClockArguments),
    /// Print the script with which a shell completes commands and flags
    #[command(after_help = "Example: intertr completions bash > ~/.local/share/bash-completion/completions/intertr")]
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    if !matches!(command, Command::Run(_)) {
        terminal::start_logging(None);
    }
    terminal::run("intertr", |out| match command {
        Command::Check(arguments) => check::run(&arguments, out),
        Command::Compare(arguments) => compare::run(&arguments, out),
        Command::Rules(arguments) => rules::run(&arguments, out),
        Command::Instruments(command) => instruments::run(command, out),
        Command::Submit(arguments) => client::submit(&arguments, out),
        Command::Fetch(arguments) => client::fetch(&arguments, out),
        Command::Init(arguments) => service::init(arguments, out),
        Command::Run(arguments) => service::run(&arguments),
        Command::Status(arguments) => status::run(&arguments, out),
        Command::Account(command) => accounts::run(command, out),
        Command::Permit(command) => permits::run(command, out),
        Command::Lei(command) => lei::run(command, out),
        Command::Roster(command) => roster::run(command, out),
        Command::Import(arguments) => reference::import(&arguments, out),
        Command::Rulebook(arguments) => reference::rulebook(&arguments, out),
        Command::History(arguments) => history::run(&arguments, out),
        Command::Discrepancies(arguments) => discrepancies::run(arguments, out),
        Command::Confirmation(command) => confirmations::run(command, out),
        Command::Rates(arguments) => confirmations::rates(arguments, out),
        Command::Reconcile(arguments) => service::reconcile(&arguments, out),
        Command::EndOfDay(arguments) => end_of_day::run(&arguments, out),
        Command::Dead(arguments) => end_of_day::dead(&arguments, out),
        Command::Archive(arguments) => archive::archive(&arguments, out),
        Command::Restore(arguments) => restore::run(arguments, out),
        Command::Audit(arguments) => storage::audit(&arguments, out),
        Command::Rebuild(arguments) => storage::rebuild(&arguments, out),
        Command::Clock(arguments) => service::clock(&arguments, out),
        Command::Completions { shell } => terminal::write_completions(Arguments::command(), shell, out),
    })
}

#[derive(clap::Args)]
struct Folder {
    /// The node's folder
    #[arg(value_name = "DIR")]
    path: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    /// One object a line
    Json,
}

impl Folder {
    /// A node of `netsim` has no config.
    fn node_dir(&self) -> Result<NodeDir, Failure> {
        let path = self.path.join(NodeDir::CONFIG);
        Ok(NodeDir { folder: self.path.clone(), config: config(Some(&*path).filter(|path| path.exists()))? })
    }

    /// The same for a folder that must be a node's already.
    fn node(&self) -> Result<NodeDir, Failure> {
        match std::fs::read_dir(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(about(&self.path)(error)),
            _ if Store::exists(&self.path) => self.node_dir(),
            _ => Err(about(&self.path)("is not a node's folder: make one with `intertr init`")),
        }
    }

    fn admin(&self) -> Result<AdminClient, Failure> {
        // A running node has its own config, so a slip in the file must not stand in the way of revoking a token.
        if let Some(running) = AdminClient::of_running(&self.path) {
            return Ok(running);
        }
        AdminClient::of(&self.node()?).map_err(about(&self.path))
    }

    fn act<T: DeserializeOwned>(&self, act: impl Into<AdminRequest>) -> Result<T, Failure> {
        self.admin()?.act(act).map_err(about(&self.path))
    }
}

impl Format {
    fn write<T: Serialize>(self, out: &mut dyn Write, item: &T, text: impl FnOnce(&T) -> String) -> io::Result<()> {
        match self {
            Self::Text => {
                text(item).lines().try_for_each(|line| writeln!(out, "{}", terminal::printable(line.trim_end())))
            }
            Self::Json => terminal::json_line(out, item),
        }
    }

    /// For a command with several kinds of line, which JSON tells apart by `type`.
    fn write_as<T: Serialize>(
        self,
        out: &mut dyn Write,
        kind: &str,
        item: &T,
        text: impl FnOnce(&T) -> String,
    ) -> io::Result<()> {
        #[derive(Serialize)]
        struct Typed<'a, T> {
            #[serde(rename = "type")]
            kind: &'a str,
            #[serde(flatten)]
            item: &'a T,
        }
        self.write(out, &Typed { kind, item }, |_| text(item))
    }
}

/// An LEI that an operator types. A slip would give a party's rights to nobody, or to another.
fn lei(text: &str) -> Result<Lei, String> {
    let lei: Lei = text.parse().map_err(|error| format!("{error}"))?;
    if lei.has_right_check_digits() { Ok(lei) } else { Err("its check digits are wrong".into()) }
}

fn timestamp(text: &str) -> Result<time::Timestamp, &'static str> {
    time::timestamp(text).ok_or("give a time such as 2026-12-15T12:00:00Z")
}

fn date(text: &str) -> Result<chrono::NaiveDate, &'static str> {
    time::date(text).ok_or("give a date such as 2026-12-16")
}

/// The rulebook in a file, or the built-in one.
pub fn rulebook(path: Option<&Path>) -> Result<Rulebook, Failure> {
    let Some(path) = path else { return Ok(Rulebook::default()) };
    terminal::read_text(path)?.parse().map_err(about(path))
}

/// The config in a file, or the defaults.
pub fn config(path: Option<&Path>) -> Result<Config, Failure> {
    let Some(path) = path else { return Ok(Config::default()) };
    terminal::read_text(path)?.parse().map_err(about(path))
}
