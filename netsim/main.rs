//! `netsim`: generates trades, and runs networks of real nodes on them.

mod bench;
mod counts;
mod demo;
mod explore;
mod generate;
#[cfg(test)]
#[path = "../src/cli/help_pages.rs"]
mod help_pages;
mod network;
mod out_folder;
mod progress;
mod replay;
mod scenario;
mod showcase;
mod submit;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use intertr::internal::cli::terminal;

/// Simulates a federation of trade repositories, with real nodes on loopback.
#[derive(Parser)]
#[command(name = "netsim", version, propagate_version = true)]
#[command(after_help = format!("Example: netsim demo\n\n{}", terminal::EXIT_STATUS))]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

/// The commands of `netsim`.
#[derive(Subcommand)]
enum Command {
    /// Reconcile generated trades between four repositories, and show what they found
    Demo(demo::Arguments),
    /// Write trades, valuations and margins for several repositories, with known faults planted in them
    Generate(generate::Arguments),
    /// Start a node for each subfolder, submit its files, and run a day
    Replay(Box<replay::Arguments>),
    /// Stage a scenario's days on real nodes, and check what it expects
    Run(scenario::Arguments),
    /// Hunt for bugs in the protocol, with simulated clocks, networks, disks and faults
    Explore(explore::Arguments),
    /// Measure the time, memory and waits of real nodes and commands under several shapes of load
    Bench(bench::Arguments),
    /// Print the script with which a shell completes commands and flags
    #[command(after_help = "Example: netsim completions bash > ~/.local/share/bash-completion/completions/netsim")]
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
}

/// As in `intertr`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    // The nodes would warn of faults that are staged on purpose.
    if !matches!(command, Command::Run(_) | Command::Demo(demo::Arguments { serve: true, .. })) {
        terminal::start_logging(None);
    }
    terminal::run("netsim", |out| match command {
        Command::Demo(arguments) => demo::run(&arguments, out),
        Command::Generate(arguments) => generate::run(&arguments, out),
        Command::Bench(arguments) => bench::run(&arguments, out),
        Command::Run(arguments) => scenario::run(&arguments, out),
        Command::Explore(arguments) => explore::run(&arguments, out),
        Command::Replay(arguments) => replay::run(&arguments, out),
        Command::Completions { shell } => terminal::write_completions(Arguments::command(), shell, out),
    })
}
