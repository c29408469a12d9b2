//! `intertr end-of-day` and `intertr dead`

use std::{io::Write, path::PathBuf};

use chrono::NaiveDate;

use super::{
    Folder, Sources,
    terminal::{Failure, about, counted},
};
use crate::{
    admin::{AdminCommand, LiveRequest},
    delivery::Outboxes,
    reference::Reference,
    service::AdminClient,
    values::{Lei, WorkingDay},
};

/// The arguments of `intertr end-of-day`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr end-of-day north --day 2026-12-15")]
pub struct Arguments {
    #[command(flatten)]
    folder: Folder,
    /// The working day that the reports are of
    #[arg(long, value_name = "DATE")]
    day: WorkingDay,
    /// For a stopped node: where they go, in a folder for each recipient [default: the outboxes]
    #[arg(long, value_name = "OUTBOX")]
    out: Option<PathBuf>,
    /// Only this party's files [default: everyone's]
    #[arg(long, value_name = "LEI", value_parser = super::parse::lei)]
    recipient: Option<Lei>,
    /// For a stopped node: another config than its own, for the thresholds
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    sources: Sources,
}

/// The arguments of `intertr dead`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr dead north 529900T8BM49AURSDO55 --from 2026-12-01")]
pub struct DeadArguments {
    #[command(flatten)]
    folder: Folder,
    /// The reporting counterparty that was dissolved
    #[arg(value_name = "LEI", value_parser = super::parse::lei)]
    counterparty: Lei,
    /// The first day whose closing state leaves its derivatives out [default: today]
    #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
    from: Option<NaiveDate>,
    /// Takes the flag back
    #[arg(long, conflicts_with = "from")]
    undo: bool,
}

pub fn run(
    Arguments { folder, day, out: outbox, recipient, config, sources }: &Arguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let node_dir = folder.node()?;
    let AdminClient::Stopped(mut node) = folder.admin()? else {
        if outbox.is_some() || config.is_some() || !sources.load()?.digests().is_empty() {
            return Err(about(folder.path())("a running node uses its own outboxes, config and reference data"));
        }
        let version: u32 = folder.act(LiveRequest::RemakeDay { day: *day, recipient: *recipient })?;
        writeln!(out, "Version {version} of {day} is on its way to the outboxes.")?;
        return Ok(true);
    };
    let config = if config.is_some() { super::config(config.as_deref())? } else { node_dir.config().clone() };
    let reference = sources.load_over(Reference::open(folder.path())?)?;
    let outboxes = outbox.clone().map_or(node_dir.outboxes(), Outboxes::Plain);
    let place = outbox.clone().unwrap_or(node_dir.drop_folder());
    let (version, files) = node.remake_day(&AdminClient::user(), (*day, *recipient), &config, &reference, outboxes)?;
    writeln!(out, "Version {version} of {day} is in {}: {}.", place.display(), counted(files, "file"))?;
    Ok(true)
}

pub fn dead(
    DeadArguments { folder, counterparty, from, undo }: &DeadArguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    match folder.act::<(usize, Option<NaiveDate>)>(AdminCommand::FlagDead {
        counterparty: *counterparty,
        from: *from,
        undo: *undo,
    })? {
        (count, Some(from)) => writeln!(out, "Dead from {from}: {} of {counterparty}.", counted(count, "derivative"))?,
        (count, None) => writeln!(out, "No longer dead: {} of {counterparty}.", counted(count, "derivative"))?,
    }
    Ok(true)
}
