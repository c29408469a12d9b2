//! A node as it ages under daily valuations: what each adds to the disk, and whether the run, a start and `rebuild`
//! cost more with a longer history. The size is the number of days.

use intertr::internal::{cli::terminal::Failure, derivative::field, iso20022::Record};

use crate::bench::{
    api::Account,
    child_node::ChildNode,
    market::Market,
    node_folder::{NodeFolder, first_day},
    process::{self, Usage},
    trial::Trial,
};

/// Before the scale. Most have two sides.
const TRADES: u64 = 10_000;
/// Ten years.
const MAX_DAYS: u64 = 2_550;
/// A day's cost is the median of so many days up to it, since one run is too short to time well.
const DAYS_IN_MEDIAN: usize = 3;

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let days = trial.size();
    if days > MAX_DAYS {
        return Err(format!("too few generated trades last longer than {MAX_DAYS} working days").into());
    }
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let trades = trial.settings().scaled(TRADES);
    let mut market = Market::new(trades)?;
    let agents = market.onboard_agents(&folder)?;
    // A derivative that expired would take no valuation, and would leave the runs, so that later days had less work.
    let last_day = (0..days).fold(first_day()?, |day, _| day.next()).date();
    let lasts = |new: &Record| field::EXPIRATION_DATE.date(new).is_some_and(|end| end > last_day);
    let batch = market.next_where(trades, lasts)?;
    market.give_mandates(&folder)?;
    send(&node, &market, &agents, &batch.trades)?;
    let first_valuations = batch.valuations;
    node.stop()?;
    let bytes_before = [folder.views_bytes(), folder.log_bytes()];

    let node = ChildNode::start(&folder)?;
    let mut day = first_day()?;
    let mut ends_of_day = Vec::new();
    let mut runs = Vec::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let amount = field::slot("CtrPtySpcfcData/Valtn/CtrctVal/Amt");
    for _ in 0..days {
        market.trading().go_to(day);
        // A market moves, and amounts that stayed the same would compress too well. Both sides move alike, so the
        // planted results hold.
        let movement = 0.9 + 0.2 * rng.f64();
        let mut valuations = first_valuations.clone();
        for valuation in &mut valuations {
            market.trading().revalue(valuation);
            let old: f64 = valuation.text(amount).ok_or("a valuation has no amount")?.parse()?;
            valuation.set(amount, &format!("{:.2}", old * movement));
        }
        send(&node, &market, &agents, &valuations)?;
        ends_of_day.push(node.measure(|| node.end_of_day(day))?.1);
        day = day.next();
        runs.push(node.measure(|| node.run(day, market.planted()))?.1);
        folder.collect_large_files()?;
    }
    node.stop()?;
    print_early_and_late(trial, "The run", &runs)?;
    print_early_and_late(trial, "The end of day", &ends_of_day)?;

    let count = days * first_valuations.len() as u64;
    let each = |now: u64, before: u64| (now as f64 - before as f64) / count as f64;
    let views = each(folder.views_bytes(), bytes_before[0]);
    let log = each(folder.log_bytes(), bytes_before[1]);
    let growth = format!("{views:.0} bytes of databases, {log:.0} of log");
    trial.figure(&format!("Growth for each of {count} valuations, with its result"), &growth)?;

    let node = ChildNode::start(&folder)?;
    trial.row("A start", node.usage_since_start()?, "")?;
    node.stop()?;

    let (usage, _) = process::measure(&mut folder.command("rebuild"), 0)?;
    // Another day's run shows that the new views hold every derivative as it was.
    let node = ChildNode::start(&folder)?;
    node.run(day.next(), market.planted())?;
    trial.row("`rebuild`", usage, "")
}

fn send(node: &ChildNode, market: &Market, agents: &[Account], records: &[Record]) -> Result<(), Failure> {
    for file in market.files(records)? {
        node.api().submit(&agents[file.agent], file.bytes, file.reports, 0)?;
    }
    node.wait_until_idle()
}

/// Prints the cost of daily work a tenth of the way through the days, and on the last.
fn print_early_and_late(trial: &mut Trial, work: &str, by_day: &[Usage]) -> Result<(), Failure> {
    let on_day = |day: usize| Usage::median(&by_day[day.saturating_sub(DAYS_IN_MEDIAN)..day]);
    let early_day = by_day.len().div_ceil(10);
    let early = on_day(early_day);
    let late = on_day(by_day.len());
    trial.row(&format!("{work} on day {early_day}"), early, "")?;
    let ratio = format!("{:.2} times the CPU time of day {early_day}", late.cpu_seconds / early.cpu_seconds);
    trial.row(&format!("{work} on day {}", by_day.len()), late, &ratio)
}
