//! `netsim demo`: generates a day's trades, replays them, and holds the results to what was planted.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::PathBuf,
};

use intertr::internal::{
    cli::{self, terminal::Failure},
    derivative::Field,
    values::WorkingDay,
};

use crate::{
    counts::Counts,
    generate::{self, Order},
    network::Setup,
    replay::{Replay, Replayed},
};

const COMMONEST: usize = 5;

/// The arguments of `netsim demo`.
#[derive(clap::Args)]
#[command(after_help = "Example: netsim demo --out demo, or netsim demo --serve")]
pub struct Arguments {
    /// Where the files go [default: a new temporary folder, which --serve removes when it stops]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Run two weeks, and then serve the consoles of a firm, an operator and the observer on loopback
    #[arg(long)]
    pub serve: bool,
    /// The number of trades [default: 10000, or with --serve 2000]
    #[arg(long, value_name = "N")]
    trades: Option<u64>,
    /// The day of the run [default: the last working day]
    #[arg(long, value_name = "DATE")]
    day: Option<WorkingDay>,
    /// Another seed gives other trades
    #[arg(long, default_value_t = 1, value_name = "S")]
    seed: u64,
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let temporary = || tempfile::Builder::new().prefix("intertr-demo-").tempdir();
    let day = arguments.day.unwrap_or_else(|| WorkingDay::of(chrono::Utc::now()));
    if arguments.serve {
        let unless_given = temporary()?;
        let folder = arguments.out.as_deref().unwrap_or(unless_given.path());
        return crate::showcase::serve(folder, arguments.trades.unwrap_or(2_000), day, arguments.seed, out);
    }
    let folder = arguments.out.clone().map_or_else(|| temporary().map(tempfile::TempDir::keep), Ok)?;
    let input = folder.join("reports");
    let results = folder.join("results");
    let expected = Order {
        trades: arguments.trades.unwrap_or(10_000),
        repositories: 4,
        day,
        seed: arguments.seed,
        has_merger: true,
    }
    .write(&input)?;
    let setup = Setup { reference: generate::reference(day.previous())?, ..Setup::default() };
    let replayed = Replay { input: &input, day, out: &results, setup: &setup }.run()?;

    replayed.write_tables(out)?;
    write_commonest_breaks(out, &replayed.counts)?;
    if let Some((name, result)) = &replayed.example {
        let other = result.repository.as_deref().unwrap_or_default();
        writeln!(out, "\nOne derivative, {}, as {name} has it (ours) and {other} (theirs):", result.uti)?;
        cli::write_breaks(out, &result.breaks)?;
    }
    let differences = differences(&expected.counts, &replayed);
    if differences.is_empty() {
        let planted: Vec<_> =
            expected.planted.iter().map(|(fault, count)| format!("{count} {}", fault.replace('_', " "))).collect();
        writeln!(out, "\nEvery result is as planted: {}.", planted.join(", "))?;
    } else {
        writeln!(out, "\nThe results DIFFER from what was planted:\n  {}", differences.join("\n  "))?;
    }
    writeln!(out, "\nThe files are in {}", folder.display())?;
    writeln!(out, "  reports/NAME/                what each repository received (auth.030, auth.108, an LEI request)")?;
    writeln!(out, "  results/NAME/LEI/            what it sent each party: verdicts, results, end-of-day reports")?;
    writeln!(out, "  results/NAME/results.jsonl   its results, a derivative a line")?;
    writeln!(out, "  results/confirmations.jsonl  what the observer saw")?;
    Ok(differences.is_empty())
}

fn write_commonest_breaks(out: &mut dyn Write, counts: &Counts) -> io::Result<()> {
    let mut by_field: BTreeMap<Field, u64> = BTreeMap::new();
    for (field, sides) in counts.repositories.values().flat_map(|sides| &sides.breaks) {
        *by_field.entry(*field).or_default() += sides;
    }
    let mut by_field: Vec<_> = by_field.into_iter().collect();
    by_field.sort_by_key(|&(_, sides)| std::cmp::Reverse(sides));
    writeln!(out, "\nThe commonest breaks, in trades:")?;
    by_field.iter().take(COMMONEST).try_for_each(|(field, sides)| writeln!(out, "{:>6}  {}", sides / 2, field.title()))
}

pub fn differences(expected: &Counts, replayed: &Replayed) -> Vec<String> {
    let found = &replayed.counts;
    let repositories =
        expected.repositories.iter().filter(|(name, sides)| found.repositories.get(*name) != Some(sides));
    let pairs = expected.pairs.iter().filter(|pair| !found.pairs.contains(pair));
    let others = [
        (replayed.rejected > 0, "reports were rejected"),
        (replayed.discrepancies > 0, "discrepancies were opened"),
        (!replayed.is_confirmed(), "the observer did not see every two repositories agree"),
    ];
    (repositories.map(|(name, _)| format!("the results of {name}: see reports/expected.json")))
        .chain(pairs.map(|pair| format!("the confirmation of {}", pair.repositories.join(" and "))))
        .chain(others.into_iter().filter(|(is_so, _)| *is_so).map(|(_, what)| what.to_owned()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::counts::{SideResult, Sides};

    fn counts(reconciled: [bool; 2]) -> Counts {
        let mut sides = Sides::default();
        for (uti, reconciled) in ["A", "B"].into_iter().zip(reconciled) {
            sides.add(SideResult { uti, counterparty_1: "X", paired: true, reconciled, breaks: [].into() });
        }
        Counts { repositories: [("north".into(), sides)].into(), pairs: Vec::new() }
    }

    fn replayed(counts: Counts) -> Replayed {
        Replayed { counts, ..Replayed::default() }
    }

    #[test]
    fn the_right_counts_from_the_wrong_derivatives_are_a_difference() {
        let planted = counts([true, false]);
        assert!(differences(&planted, &replayed(counts([true, false]))).is_empty());
        assert_eq!(differences(&planted, &replayed(counts([false, true]))).len(), 1);
    }
}
