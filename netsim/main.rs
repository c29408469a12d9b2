//! `netsim`: generates trades, and runs networks of real nodes on them.

mod bench;
mod counts;
mod demo;
mod explore;
mod generate;
mod network;
mod out_folder;
mod progress;
mod replay;
mod scenario;
mod showcase;
mod submit;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use intertr::internal::cli::terminal;

/// Simulates a federation of trade repositories, with real nodes on loopback.
#[derive(Parser)]
#[command(name = "netsim", version, after_help = terminal::EXIT_STATUS)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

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
    /// Measure speed and scale against xmllint
    Bench(bench::Arguments),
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
    })
}
