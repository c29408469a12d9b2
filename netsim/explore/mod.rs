//! `netsim explore`: the nodes' own state machines under a simulated clock, network and disk. All that happens follows
//! from the seed.

mod disk;
mod instruments;
mod invariants;
mod lei_updates;
mod liar;
mod plan;
mod record;
mod verdict;
mod wire;
mod world;

use std::{
    collections::BTreeMap,
    io::Write,
    ops::Range,
    panic,
    sync::{Mutex, PoisonError, mpsc},
    thread,
    time::Instant,
};

use intertr::{
    Rulebook,
    internal::cli::terminal::{Failure, counted, progress},
};
use plan::Plan;
use record::{SeedRecord, Violation};
use world::World;

/// It stops after so many seeds have failed.
const MAX_FAILURES: usize = 10;

#[derive(clap::Args)]
#[command(after_help = "Example: netsim explore --seeds 0..1000\nIt exits 1 on a violation.")]
pub struct Arguments {
    /// From A up to B, without B. Also A..=B, or one seed
    #[arg(long, value_name = "A..B", value_parser = seeds)]
    seeds: Range<u64>,
    /// Print every event of each seed
    #[arg(long)]
    trace: bool,
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let number = |text: &str| text.trim().parse::<u64>().ok();
    let range = || match (text.split_once("..="), text.split_once("..")) {
        (Some((first, last)), _) => Some(number(first)?..number(last)?.checked_add(1)?),
        (_, Some((first, end))) => Some(number(first)?..number(end)?),
        _ => Some(number(text)?..number(text)?.checked_add(1)?),
    };
    range().filter(|range| !range.is_empty()).ok_or("give a range such as 0..1000 that holds a seed, or one seed")
}

fn explore(seed: u64, rulebook: &Rulebook, is_traced: bool) -> (SeedRecord, Option<Violation>) {
    let mut record = SeedRecord { trace: is_traced.then(Vec::new), ..SeedRecord::default() };
    let run = || {
        World::run(&Plan::draw(seed, rulebook).map_err(|error| error.to_string())?, &mut record)?;
        lei_updates::explore(seed, &mut record.counts, record.trace.as_mut())?;
        instruments::explore(seed, &mut record.counts, record.trace.as_mut())
    };
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(run)).unwrap_or_else(|_| Err("a panic".into()));
    (record, outcome.err())
}

pub fn run(Arguments { seeds, trace }: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let (began, rulebook, left) = (Instant::now(), &Rulebook::default(), &Mutex::new(seeds.clone()));
    let (bar, mut counts) = (progress("Exploring".into(), seeds.end - seeds.start), BTreeMap::<_, u64>::new());
    let (mut explored, mut failures) = (0, 0);
    thread::scope(|scope| {
        let (sender, outcomes) = mpsc::sync_channel(16);
        for _ in 0..thread::available_parallelism().map_or(1, |cores| if *trace { 1 } else { cores.get() }) {
            let (sender, next) = (sender.clone(), || left.lock().unwrap_or_else(PoisonError::into_inner).next());
            scope.spawn(move || {
                std::iter::from_fn(next).all(|seed| sender.send((seed, explore(seed, rulebook, *trace))).is_ok())
            });
        }
        drop(sender);
        for (seed, (record, violation)) in outcomes {
            record.trace.iter().flatten().try_for_each(|line| writeln!(out, "{line}"))?;
            record.counts.into_iter().for_each(|(what, count)| *counts.entry(what).or_default() += count);
            if let Some(violation) = violation {
                failures += 1;
                writeln!(out, "seed {seed}: {violation}\n  netsim explore --seeds {seed} --trace")?;
            }
            explored += 1;
            bar.inc(1);
            if failures == MAX_FAILURES {
                break;
            }
        }
        Ok::<_, Failure>(())
    })?;
    bar.finish_and_clear();
    let counts: Vec<_> = counts.iter().map(|(what, count)| format!("{what} {count}")).collect();
    let (rate, failed) = (explored as f64 / began.elapsed().as_secs_f64(), counted(failures, "violation"));
    writeln!(out, "{}, {failed}, {rate:.0} a second: {}", counted(explored, "seed"), counts.join(", "))?;
    Ok(failures == 0)
}
