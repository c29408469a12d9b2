//! Arguments in, text out.

mod check;
mod compare;
mod rebuild;
pub mod terminal;

use std::{fs, path::Path, process::ExitCode};

use clap::{Parser, Subcommand};
pub use compare::write_breaks;
use terminal::{Failure, about};

use crate::reconcile::Rulebook;

/// Verifies and reconciles EMIR derivative reports.
#[derive(Parser)]
#[command(name = "intertr", version, after_help = terminal::EXIT_STATUS)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Verify files of trade reports in the order given, as one repository would
    Check(check::Arguments),
    /// Reconcile our file with a counterparty's
    Compare(compare::Arguments),
    /// Make a node's databases again from its reporting log
    Rebuild(rebuild::Arguments),
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    terminal::run("intertr", |out| match command {
        Command::Check(arguments) => check::run(&arguments, out),
        Command::Compare(arguments) => compare::run(&arguments, out),
        Command::Rebuild(arguments) => rebuild::run(&arguments, out),
    })
}

/// The rulebook in a file, or the built-in one.
pub fn rulebook(path: Option<&Path>) -> Result<Rulebook, Failure> {
    let Some(path) = path else { return Ok(Rulebook::default()) };
    fs::read_to_string(path).map_err(about(path))?.parse().map_err(about(path))
}
