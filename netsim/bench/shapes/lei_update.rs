//! A merger that changes every derivative of one firm, and how long another firm's small files wait meanwhile.

use intertr::internal::cli::terminal::Failure;
use serde_json::{Value, json};

use crate::bench::{
    child_node::{ChildNode, wait_for},
    forwards::{Forwards, by_document, gzip},
    node_folder::{NodeFolder, first_day, lei},
    trial::{Trial, as_planted},
    waits::SmallSender,
};

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let derivatives = trial.size();
    let day = first_day()?;
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let small = SmallSender::onboard(&folder, 0)?;
    let bank = folder.add_firm("BANK", 0)?;
    let forwards = Forwards::between(bank.lei, lei("FUND", 0)?);
    for numbers in by_document(0..derivatives) {
        let reports = numbers.end - numbers.start;
        node.api().submit(&bank, gzip(numbers, |number| forwards.valid(number))?, reports, 0)?;
    }
    let node = node.restart()?;
    let api = node.api();

    let successor = lei("SUCCESSOR", 0)?;
    let request = json!({"old": [bank.lei], "new": successor, "date": day, "evidence": "A made-up merger"});
    let mut impact = Value::Null;
    let (waits, usage) = node.measure(|| {
        small.send_during(api, || {
            impact = api.post(&bank, "/v1/lei-updates", serde_json::to_vec(&request)?)?;
            Ok(())
        })
    })?;
    as_planted("the derivatives to change", impact["to_change"].as_u64(), Some(derivatives))?;
    trial.row("The request", usage, &waits.to_string())?;

    let update = format!("/v1/lei-updates/{}", impact["number"]);
    let (waits, usage) = node.measure(|| {
        small.send_during(api, || {
            api.post::<Value>(node.operator(), &format!("{update}/approval"), Vec::new())?;
            wait_for("the bank's notice", || Ok(!folder.files_sent(bank.lei, "_lei-update-approved_").is_empty()))
        })
    })?;
    trial.row("The approval, until the first notice is out", usage, &waits.to_string())?;

    let (waits, usage) = node.measure(|| small.send_during(api, || node.end_of_day(day)))?;
    let applied: Value = api.get(node.operator(), &update)?;
    as_planted("the derivatives changed", applied["derivatives"].as_u64(), Some(derivatives))?;
    as_planted("the successor's trade states", folder.trade_states_sent(successor, day)?, derivatives)?;
    trial.row("Applying it, and the end of day", usage, &waits.to_string())
}
