//! `intertr end-of-day` and `intertr dead`

use std::{io::Write, path::PathBuf};

use chrono::NaiveDate;

use super::{
    Sources,
    terminal::{Failure, about, counted},
};
use crate::{
    node::Stopped,
    reference::Reference,
    values::{Lei, WorkingDay},
};

#[derive(clap::Args)]
#[command(after_help = "Example: intertr end-of-day out/_nodes/north --day 2026-12-15 --out again")]
pub struct Arguments {
    /// The folder of a node that is not running
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The working day that the reports are of
    #[arg(long, value_name = "DATE")]
    day: WorkingDay,
    /// Where they go, in a folder for each recipient
    #[arg(long, value_name = "OUTBOX")]
    out: PathBuf,
    /// Only this party's files [default: everyone's]
    #[arg(long, value_name = "LEI")]
    recipient: Option<Lei>,
    /// The repository's config, for its thresholds
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    sources: Sources,
}

#[derive(clap::Args)]
#[command(after_help = "Example: intertr dead out/_nodes/north 529900T8BM49AURSDO55 --from 2026-12-01")]
pub struct DeadArguments {
    /// The folder of a node that is not running
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The reporting counterparty that was dissolved
    #[arg(value_name = "LEI")]
    counterparty: Lei,
    /// The first day whose closing state leaves its derivatives out [default: today]
    #[arg(long, value_name = "DATE", value_parser = super::date)]
    from: Option<NaiveDate>,
    /// Takes the flag back
    #[arg(long, conflicts_with = "from")]
    undo: bool,
}

pub fn run(
    Arguments { folder, day, out: outbox, recipient, config, sources }: &Arguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let config = super::config(config.as_deref())?;
    let reference = sources.load_over(Reference::open(folder)?)?;
    let mut node = Stopped::open(folder, chrono::Utc::now()).map_err(about(folder))?;
    let (version, files) = node.remake_day(*day, *recipient, &config, &reference, outbox)?;
    writeln!(out, "Version {version} of {day} is in {}: {}.", outbox.display(), counted(files, "file"))?;
    Ok(true)
}

pub fn dead(
    DeadArguments { folder, counterparty, from, undo }: &DeadArguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let mut node = Stopped::open(folder, chrono::Utc::now()).map_err(about(folder))?;
    let from = (!undo).then(|| from.unwrap_or(node.now.date_naive()));
    match (node.flag_dead(*counterparty, from)?, from) {
        (0, Some(_)) => return Err(about(folder)(format!("holds no derivative that {counterparty} has reported"))),
        (count, Some(from)) => writeln!(out, "Dead from {from}: {} of {counterparty}.", counted(count, "derivative"))?,
        (count, None) => writeln!(out, "No longer dead: {} of {counterparty}.", counted(count, "derivative"))?,
    }
    Ok(true)
}
