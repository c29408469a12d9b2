//! The rate at which a node answers files of one report, from one client and from sixteen.

use intertr::internal::cli::terminal::Failure;

use crate::bench::{
    child_node::ChildNode,
    node_folder::NodeFolder,
    trial::Trial,
    waits::{SmallSender, Waits, at_once},
};

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let of_one = rate(trial, 1)?;
    let of_sixteen = rate(trial, 16)?;
    trial.figure("16 clients against 1", &format!("{:.2} times the rate", of_sixteen / of_one))
}

/// Returns the files that a new node answers in a second.
fn rate(trial: &mut Trial, clients: u64) -> Result<f64, Failure> {
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let senders = (0..clients).map(|number| SmallSender::onboard(&folder, number)).collect::<Result<Vec<_>, _>>()?;
    let files_each = trial.size().div_ceil(clients);

    let (waits, usage) = node.measure(|| at_once(&senders, |sender| sender.send(node.api(), files_each)))?;
    let rate = (files_each * clients) as f64 / usage.seconds;
    let figures = format!("{rate:.0} files a second; {}", Waits::from_iter(waits));
    trial.row(&format!("Files from {clients} at once"), usage, &figures)?;

    let ((), usage) = node.measure(|| node.wait_until_idle())?;
    trial.row("Then, until every answer is in its outbox", usage, "")?;
    Ok(rate)
}
