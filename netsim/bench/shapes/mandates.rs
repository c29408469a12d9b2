//! One agent with the mandates of many clients: the cost of recording them, of using them, and of only having them.

use std::{thread, time::Duration};

use intertr::internal::cli::terminal::Failure;

use crate::bench::{
    child_node::ChildNode,
    forwards::{Forwards, gzip},
    node_folder::{NodeFolder, lei},
    trial::Trial,
};

/// How long an idle node is watched, before the scale.
const IDLE_MILLISECONDS: u64 = 5_000;

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let agent = folder.add_firm("AGENT", 0)?;
    // The last of these gives no mandate.
    let firms = (0..=trial.size()).map(|number| lei("CLIENT", number)).collect::<Result<Vec<_>, _>>()?;
    let clients = &firms[..firms.len() - 1];

    let ((), usage) = node.measure(|| clients.iter().try_for_each(|client| folder.give_mandate(*client, agent.lei)))?;
    trial.row("A mandate from each client", usage, "")?;
    watch_idle(trial, &node, "Idle, with the mandates")?;

    let report = |number| Forwards::between(firms[number as usize], agent.lei).submitted_by(agent.lei).valid(number);
    let file = gzip(0..firms.len() as u64, report)?;
    let (_, usage) = node.measure(|| node.api().submit(&agent, file, trial.size(), 1))?;
    trial.row("A file with a report for each", usage, "")?;

    let ((), usage) =
        node.measure(|| clients.iter().try_for_each(|client| folder.add_account(*client, "firm").map(drop)))?;
    trial.row("An account for each client", usage, "")?;
    watch_idle(trial, &node, "Idle, with the accounts too")
}

fn watch_idle(trial: &mut Trial, node: &ChildNode, work: &str) -> Result<(), Failure> {
    node.wait_until_idle()?;
    let ((), usage) = node.measure(|| {
        thread::sleep(Duration::from_millis(trial.settings().scaled(IDLE_MILLISECONDS)));
        Ok(())
    })?;
    trial.row(work, usage, &format!("{:.3} cores", usage.cpu_seconds / usage.seconds))
}
