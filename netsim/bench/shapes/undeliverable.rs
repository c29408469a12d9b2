//! What one firm's answers that cannot be delivered add to the cost of another firm's files.

use std::fs;

use intertr::internal::cli::terminal::Failure;

use crate::bench::{
    child_node::{ChildNode, wait_for},
    node_folder::NodeFolder,
    trial::{Trial, as_planted},
    waits::SmallSender,
};

/// The other firm's files in each measurement, before the scale.
const FILES: u64 = 500;

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let blocked = SmallSender::onboard(&folder, 0)?;
    let other = SmallSender::onboard(&folder, 1)?;
    let before = cpu_seconds_of_files(trial, &node, &other, "Another firm's files, before")?;
    node.stop()?;

    // A file in the folder's place stops root too, which a change of mode would not.
    let outbox = folder.outbox(blocked.account().lei);
    if outbox.exists() {
        fs::remove_dir_all(&outbox)?;
    }
    fs::create_dir_all(outbox.parent().ok_or("an outbox has no parent")?)?;
    fs::write(&outbox, "")?;
    let node = ChildNode::start(&folder)?;
    blocked.send(node.api(), trial.size())?;

    let after = cpu_seconds_of_files(trial, &node, &other, "The same, beside the undeliverable answers")?;
    as_planted("the trouble `outbox`", node.status()?.troubles.contains_key("outbox"), true)?;
    trial.figure("After against before", &format!("{:.2} times the CPU time", after / before))
}

/// Sends files until their answers are in the sender's outbox, and prints the cost.
fn cpu_seconds_of_files(trial: &mut Trial, node: &ChildNode, sender: &SmallSender, work: &str) -> Result<f64, Failure> {
    let files = trial.settings().scaled(FILES);
    let answers = || node.folder().files_sent(sender.account().lei, "_answer_").len() as u64;
    let answers_before = answers();
    let (waits, usage) = node.measure(|| {
        let waits = sender.send(node.api(), files)?;
        wait_for("the other firm's answers", || Ok(answers() >= answers_before + files))?;
        Ok(waits)
    })?;
    trial.row(work, usage, &waits.to_string())?;
    Ok(usage.cpu_seconds)
}
