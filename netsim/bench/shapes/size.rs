//! One node that holds both sides of a whole market's trades, through one day. The size is the number of derivatives.

use intertr::internal::{
    cli::terminal::Failure,
    derivative::{Parties, field},
};
use serde::Serialize;

use super::{console::slowest_page, waits_for_others::BulkLoad};
use crate::{
    bench::{
        child_node::ChildNode,
        market::{Market, batches},
        node_folder::{NodeFolder, first_day},
        process::{Usage, output_of},
        trial::{Trial, as_planted},
        waits::{SmallSender, at_once},
    },
    generate::REPORTS_IN_FILE,
};

/// The times, memory and disk space that one node needed at one size. Times are in seconds.
#[derive(Serialize)]
pub struct Measured {
    reports: u64,
    intake: f64,
    run: f64,
    end_of_day: f64,
    peak_mib: u64,
    log_bytes: u64,
    views_bytes: u64,
    /// The longest wait of a small file, during a run and a bulk load.
    answer: f64,
    /// The slowest page of the console.
    pages: (f64, String),
}

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    measure(trial).map(drop)
}

pub fn measure(trial: &mut Trial) -> Result<Measured, Failure> {
    let day = first_day()?;
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let trades = trial.size().div_ceil(2);
    let mut market = Market::new(trades)?;
    let agents = market.onboard_agents(&folder)?;

    let mut reports = 0;
    let mut intake = Usage::default();
    let mut dealers_side = None;
    for trades in batches(trades) {
        let batch = market.next(trades)?;
        market.give_mandates(&folder)?;
        for records in [&batch.trades, &batch.valuations, &batch.margins] {
            reports += records.len() as u64;
            let files = market.files(records)?;
            let (_, usage) = node.measure(|| {
                at_once(files, |file| node.api().submit(&agents[file.agent], file.bytes, file.reports, 0))?;
                node.wait_until_idle()
            })?;
            intake = intake.then(usage);
        }
        folder.collect_large_files()?;
        dealers_side = dealers_side.or(batch.trades.into_iter().next());
    }
    trial.row("Intake, with its answers", intake, &format!("{reports} reports"))?;

    let ((), end_of_day) = node.measure(|| node.end_of_day(day))?;
    let states = agents.iter().map(|agent| folder.trade_states_sent(agent.lei, day)).sum::<Result<u64, _>>()?;
    as_planted("the agents' trade states", states, market.planted().in_scope)?;
    trial.row("The end of day", end_of_day, "")?;
    let ((), run) = node.measure(|| node.run(day.next(), market.planted()))?;
    trial.row("The run, with its results", run, "")?;

    let all = intake.then(end_of_day).then(run);
    let log_bytes = folder.log_bytes();
    let views_bytes = folder.views_bytes();
    let each = format!(
        "for each report {:.0} µs, {} bytes of log and {} of databases",
        1e6 * all.seconds / reports as f64,
        log_bytes / reports.max(1),
        views_bytes / reports.max(1)
    );
    trial.row("All three", all, &each)?;

    let dealers_side = dealers_side.ok_or("there are no trades")?;
    let dealer = Parties::of(&dealers_side).counterparty_1.ok_or("a generated report has no counterparty")?;
    let pages = slowest_page(&node, dealer, &field::UTI.text(&dealers_side).unwrap_or_default())?;
    trial.figure("The slowest page of the console", &format!("{:.0} ms: {}", 1e3 * pages.0, pages.1))?;

    let small = SmallSender::onboard(&folder, 0)?;
    let load = BulkLoad::prepare(&folder, trial.settings().scaled(REPORTS_IN_FILE as u64))?;
    let (waits, usage) = node.measure(|| {
        small.send_during(node.api(), || {
            output_of(&mut folder.command("reconcile"))?;
            load.send(&node)?;
            node.await_run(day.next(), market.planted())
        })
    })?;
    trial.row("The run again, with a bulk load", usage, &waits.to_string())?;

    Ok(Measured {
        reports,
        intake: intake.seconds,
        run: run.seconds,
        end_of_day: end_of_day.seconds,
        peak_mib: all.peak_mib as u64,
        log_bytes,
        views_bytes,
        answer: waits.percentile(100),
        pages,
    })
}
