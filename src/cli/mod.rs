//! Arguments in, text out.

mod check;
mod compare;
mod end_of_day;
mod history;
mod rebuild;
mod reference;
mod rules;
pub mod terminal;

use std::{path::Path, process::ExitCode};

use clap::{Parser, Subcommand};
pub use compare::write_breaks;
pub use reference::{Sources, write_unchecked};
use terminal::{Failure, about};

use crate::{node::Config, reconcile::Rulebook, values::time};

/// Verifies and reconciles EMIR derivative reports.
#[derive(Parser)]
#[command(name = "intertr", version, after_help = terminal::EXIT_STATUS)]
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
    /// Keep GLEIF's data, the MIC list and other reference data in a folder, for a node or for --reference
    Import(reference::ImportArguments),
    /// Print a rulebook, with the regulated markets of the MIC list if that is given
    Rulebook(reference::RulebookArguments),
    /// Print every report, verdict, LEI update and daily result of one UTI at a node
    History(history::Arguments),
    /// Make a past day's reports again, with the reports that came late
    EndOfDay(end_of_day::Arguments),
    /// Flag a dissolved counterparty's derivatives as dead
    Dead(end_of_day::DeadArguments),
    /// Make a node's databases again from its reporting log
    Rebuild(rebuild::Arguments),
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    terminal::run("intertr", |out| match command {
        Command::Check(arguments) => check::run(&arguments, out),
        Command::Compare(arguments) => compare::run(&arguments, out),
        Command::Rules(arguments) => rules::run(&arguments, out),
        Command::Import(arguments) => reference::import(&arguments, out),
        Command::Rulebook(arguments) => reference::rulebook(&arguments, out),
        Command::History(arguments) => history::run(&arguments, out),
        Command::EndOfDay(arguments) => end_of_day::run(&arguments, out),
        Command::Dead(arguments) => end_of_day::dead(&arguments, out),
        Command::Rebuild(arguments) => rebuild::run(&arguments, out),
    })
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
