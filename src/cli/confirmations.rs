//! `intertr confirmation` and `intertr rates`

use std::{io::Write, path::PathBuf};

use chrono::NaiveDate;
use serde_json::json;

use super::{
    Folder, Format,
    roster::read_signed,
    terminal::{Failure, about, json_line, read_text, remark},
};
use crate::{
    admin::AdminQuery,
    federation::{ConfirmedTotals, MemberName, PublicKey, Roster},
    query::{Confirmations, Rates, SignedConfirmation},
    values::WorkingDay,
};

/// The subcommands of `intertr confirmation`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a day's countersigned totals, and which are absent
    #[command(
        after_help = "Example: intertr confirmation list watch --day 2026-12-16\nIt exits 1 if one is absent or not agreed."
    )]
    List {
        #[command(flatten)]
        day: OfDay,
        /// The form of the output
        #[arg(long, value_enum, default_value = "text")]
        format: Format,
    },
    /// Print a day's confirmations with their signatures, one a line
    #[command(after_help = "Example: intertr confirmation export watch --day 2026-12-16 --of north > north.jsonl")]
    Export(OfDay),
    /// Check exported confirmations, with no node
    #[command(after_help = "Example: intertr confirmation verify north.jsonl --roster roster.json --registrar KEY")]
    Verify {
        /// What `intertr confirmation export` printed
        file: PathBuf,
        /// The signed roster, of that day or any later one
        #[arg(long, value_name = "FILE")]
        roster: PathBuf,
        /// The key that must have signed the roster. Without it, the one that has is printed
        #[arg(long, value_name = "KEY")]
        registrar: Option<PublicKey>,
    },
}

/// The arguments that select one day's countersigned totals at a node.
#[derive(clap::Args)]
pub struct OfDay {
    #[command(flatten)]
    folder: Folder,
    /// The day of the run [default: today]
    #[arg(long, value_name = "DATE")]
    day: Option<WorkingDay>,
    /// Only those of this repository. Give it twice for those of two with each other
    #[arg(long, value_name = "NAME")]
    of: Vec<MemberName>,
}

/// The arguments of `intertr rates`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr rates watch --from 2026-12-01 --format csv > rates.csv")]
pub struct RatesArguments {
    #[command(flatten)]
    folder: Folder,
    /// The first day [default: 30 days in all]
    #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
    from: Option<NaiveDate>,
    /// The last day [default: today]
    #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
    until: Option<NaiveDate>,
    /// The form of the output
    #[arg(long, value_enum, default_value = "text")]
    format: TableFormat,
}

/// The output formats of `intertr rates`.
#[derive(Clone, Copy, clap::ValueEnum)]
enum TableFormat {
    Text,
    /// One object a line
    Json,
    Csv,
}

impl OfDay {
    fn read(&self) -> Result<Confirmations, Failure> {
        let mut all: Confirmations = self.folder.act(AdminQuery::Confirmations(self.day))?;
        let is_wanted = |names: &[MemberName; 2]| self.of.iter().all(|name| names.contains(name));
        all.confirmations.retain(|vouched| is_wanted(&vouched.confirmed.repositories));
        all.absent.retain(is_wanted);
        if all.confirmations.is_empty() {
            remark(&format!("The node has no such confirmation of {}.", all.day));
        }
        Ok(all)
    }
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<bool, Failure> {
    match command {
        Command::List { day, format } => {
            let Confirmations { day, confirmations, absent } = day.read()?;
            confirmations
                .iter()
                .try_for_each(|vouched| format.write_as(out, "confirmation", &vouched.confirmed, in_words))?;
            for names in &absent {
                let line = json!({"day": day, "repositories": names});
                format.write_as(out, "absent", &line, |_| format!("{day}  {} & {}: ABSENT", names[0], names[1]))?;
            }
            Ok(absent.is_empty() && confirmations.iter().all(|vouched| vouched.confirmed.agreed))
        }
        Command::Export(day) => {
            let confirmations = day.read()?.confirmations;
            confirmations.iter().try_for_each(|vouched| json_line(out, vouched))?;
            Ok(!confirmations.is_empty())
        }
        Command::Verify { file, roster: path, registrar } => {
            let signed = read_signed(&path)?;
            let roster = Roster::open(&signed, registrar.unwrap_or(signed.key)).map_err(about(&path))?;
            let text = read_text(&file)?;
            let mut is_well = true;
            let all =
                serde_json::Deserializer::from_str(&text).into_iter().collect::<Result<Vec<SignedConfirmation>, _>>();
            let all =
                all.map_err(|error| about(&file)(format!("is not what `confirmation export` prints: {error}")))?;
            if all.is_empty() {
                return Err(about(&file)("holds no confirmation"));
            }
            writeln!(out, "Roster {}, signed by {}", roster.number, signed.key)?;
            for SignedConfirmation { confirmed, signed } in all {
                let fault = match signed.open(&roster) {
                    Ok(proved) => (proved != confirmed).then(|| "that is not what was signed".into()),
                    Err(protocol_error) => Some(protocol_error.0),
                };
                is_well &= fault.is_none();
                writeln!(
                    out,
                    "{}: {}",
                    in_words(&confirmed),
                    fault.map_or("both signatures hold".into(), |fault| format!("NOT PROVED, {fault}"))
                )?;
            }
            Ok(is_well)
        }
    }
}

fn in_words(
    ConfirmedTotals { day, repositories: [first, second], agreed, tallies: [ours, theirs], .. }: &ConfirmedTotals,
) -> String {
    let counts = format!("{day}  {first} & {second}: {} paired, {} reconciled", ours.paired, ours.reconciled);
    if *agreed {
        counts + ", agreed"
    } else {
        format!("{counts} against {} and {}, NOT AGREED", theirs.paired, theirs.reconciled)
    }
}

pub fn rates(
    RatesArguments { folder, from, until, format }: RatesArguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let all: Vec<Rates> = folder.act(AdminQuery::Rates { from, until })?;
    match format {
        TableFormat::Json => all.iter().try_for_each(|rates| json_line(out, rates))?,
        TableFormat::Csv => Rates::write_csv(&all, out)?,
        TableFormat::Text => {
            let width = all.iter().map(|rates| rates.repository.as_str().chars().count()).fold(10, usize::max);
            writeln!(
                out,
                "Day         {:<width$}    In scope  Local pairs    Unpaired       Stale   Paired  Reconciled",
                "Repository"
            )?;
            for Rates { day, repository, totals, pairing_rate, reconciliation_rate } in &all {
                let [paired, reconciled] = [pairing_rate, reconciliation_rate]
                    .map(|rate| rate.map_or("-".into(), |rate| format!("{:.1}%", 100.0 * rate)));
                let counts = format!(
                    "{:>11} {:>12} {:>11} {:>11}",
                    totals.in_scope, totals.local_pairs, totals.unpaired, totals.stale
                );
                writeln!(out, "{day}  {repository:<width$} {counts} {paired:>8} {reconciled:>11}")?;
            }
        }
    }
    Ok(true)
}
