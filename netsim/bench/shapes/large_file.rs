//! The memory that one small gzip of very many reports takes, at each stage that reads it or its verdicts.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
};

use indicatif::HumanBytes;
use intertr::internal::cli::terminal::Failure;
use serde::{Deserialize, de::IgnoredAny};

use super::check::measure_check;
use crate::bench::{
    child_node::ChildNode,
    forwards::{Forwards, SIX_RULES, gzip},
    node_folder::{NodeFolder, first_day, lei},
    process,
    trial::{Trial, as_planted},
};

/// The verdicts on a file as JSON, with only the number of rules that each report failed.
#[derive(Deserialize)]
struct Verdicts {
    verdicts: Vec<FailedRules>,
}

/// One of the [`Verdicts`].
#[derive(Deserialize)]
struct FailedRules {
    rules: Vec<IgnoredAny>,
}

pub fn valid(trial: &mut Trial) -> Result<(), Failure> {
    through_each_stage(trial, Forwards::valid, trial.size())
}

pub fn rejected(trial: &mut Trial) -> Result<(), Failure> {
    through_each_stage(trial, Forwards::faulty, 0)
}

/// Each stage has a process of its own.
fn through_each_stage(trial: &mut Trial, report: fn(Forwards, u64) -> String, accepted: u64) -> Result<(), Failure> {
    let rejected = trial.size() - accepted;
    let day = first_day()?;
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let bank = folder.add_firm("BANK", 0)?;
    let forwards = Forwards::between(bank.lei, lei("FUND", 0)?);
    let file = gzip(0..trial.size(), |number| report(forwards, number))?;
    let path = trial.folder().join("reports.xml.gz");
    fs::write(&path, &file)?;

    let sent = format!("a gzip of {}", HumanBytes(file.len() as u64));
    let ((), usage) = node.measure(|| {
        node.api().submit(&bank, file, accepted, rejected)?;
        node.wait_until_idle()
    })?;
    trial.row("Intake, with its answer", usage, &sent)?;

    let node = node.restart()?;
    let ((), usage) = node.measure(|| node.end_of_day(day))?;
    as_planted("the trade states", folder.trade_states_sent(bank.lei, day)?, accepted)?;
    trial.row("The end of day", usage, "")?;
    node.stop()?;

    let (usage, _) = process::measure(&mut folder.command("rebuild"), 0)?;
    let node = ChildNode::start(&folder)?;
    // The same bytes get the first answer, from the views that were just made.
    node.api().submit(&bank, fs::read(&path)?, accepted, rejected)?;
    drop(node);
    trial.row("`rebuild`", usage, "")?;

    let usage = measure_check(trial.intertr().arg("check").arg(&path), accepted, rejected)?;
    trial.row("`check`", usage, "")
}

/// Downloads the verdicts on a file whose reports each fail six rules.
pub fn verdicts(trial: &mut Trial) -> Result<(), Failure> {
    let reports = trial.size();
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let bank = folder.add_firm("BANK", 0)?;
    let forwards = Forwards::between(bank.lei, lei("FUND", 0)?);
    let receipt = node.api().submit(&bank, gzip(0..reports, |number| forwards.faulty(number))?, 0, reports)?;
    node.wait_until_idle()?;

    let node = node.restart()?;
    let (xml, usage) = node.measure(|| node.api().verdicts(&bank, &receipt, "application/xml"))?;
    let bytes = HumanBytes(xml.metadata()?.len());
    as_planted("the failures of each rule in auth.092", failures_by_rule(xml)?, [reports; 6])?;
    trial.row("Downloading them as auth.092", usage, &bytes.to_string())?;

    let node = node.restart()?;
    let (json, usage) = node.measure(|| node.api().verdicts(&bank, &receipt, "application/json"))?;
    let bytes = HumanBytes(json.metadata()?.len());
    let Verdicts { verdicts } = serde_json::from_reader(BufReader::new(json))?;
    let with_six = verdicts.iter().filter(|verdict| verdict.rules.len() == SIX_RULES.len()).count();
    as_planted("the reports that fail six rules in JSON", with_six as u64, reports)?;
    trial.row("Downloading them as JSON", usage, &bytes.to_string())
}

fn failures_by_rule(auth_092: File) -> Result<[u64; 6], Failure> {
    let mut failures = [0; 6];
    for from_tag in BufReader::new(auth_092).split(b'<') {
        if let Some(id) = from_tag?.strip_prefix(b"Id>")
            && let Some(rule) = SIX_RULES.iter().position(|rule| rule.as_bytes() == id)
        {
            failures[rule] += 1;
        }
    }
    Ok(failures)
}
