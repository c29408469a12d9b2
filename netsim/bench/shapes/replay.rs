//! The speed of a whole day of a federation: `netsim replay` over four repositories and an observer.

use std::{
    cell::Cell,
    fs::{self, File},
    io::BufReader,
    path::Path,
    process::Command,
};

use intertr::internal::cli::{folders::files_in, terminal::Failure};
use serde::{Deserialize, de::DeserializeOwned};
use tempfile::TempDir;

use crate::{
    bench::{
        node_folder::first_day,
        process,
        trial::{Trial, as_planted},
        xmllint::measure_in_pairs,
    },
    counts::{Between, Counts, SideResult, Sides},
    generate::Order,
    submit::name_of,
};

/// A line of `results.jsonl`, or of `intertr compare --format json`.
#[derive(Deserialize)]
pub struct ResultLine {
    uti: String,
    counterparty_1: String,
    pub paired: bool,
    reconciled: bool,
    pub breaks: Vec<BreakLine>,
}

/// One break in a [`ResultLine`].
#[derive(Deserialize)]
pub struct BreakLine {
    pub field: String,
}

/// A line of `confirmations.jsonl`.
#[derive(Deserialize)]
struct ConfirmationLine {
    repositories: [String; 2],
    paired: u64,
    reconciled: u64,
    agreed: bool,
}

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let input = trial.folder().join("reports");
    let day = first_day()?.next();
    let planted =
        Order { trades: trial.size(), repositories: 4, day, seed: 1, has_merger: false }.write(&input)?.counts;
    // xmllint has the schema of trade reports only.
    let mut trade_files = Vec::new();
    for (name, _) in planted.repositories.iter().filter(|(_, sides)| sides.in_scope > 0) {
        trade_files.extend(files_in(&input.join(name))?.into_iter().filter(|path| !name_of(path).contains("margins")));
    }
    let has_breaks = planted.repositories.values().any(|it| it.reconciled < it.in_scope || !it.breaks.is_empty());

    let bytes_between_peers = Cell::new(0);
    let replay = |trial: &Trial| {
        let results = TempDir::new_in(trial.folder())?;
        let mut command = Command::new(trial.settings().intertr.with_file_name("netsim"));
        command.arg("replay").arg(&input).args(["--day", &day.to_string()]);
        command.arg("--ecb").arg(input.join("rates.csv")).arg("--out").arg(results.path());
        let before = loopback_bytes()?;
        let (usage, _) = process::measure(&mut command, i32::from(has_breaks))?;
        bytes_between_peers.set(loopback_bytes()?.saturating_sub(before));
        check_results(results.path(), &planted)?;
        Ok(usage)
    };
    measure_in_pairs(trial, &trade_files, &[("Four repositories, with margins", &replay)])?;

    let pairs: u64 = planted.pairs.iter().map(|between| between.paired).sum();
    let each = bytes_between_peers.get() / pairs.max(1);
    trial.figure("On loopback, with gossip and TCP", &format!("{each} bytes for each pair between two repositories"))
}

fn check_results(results: &Path, planted: &Counts) -> Result<(), Failure> {
    for (name, planted) in &planted.repositories {
        let mut found = Sides::default();
        for line in json_lines(File::open(results.join(name).join("results.jsonl"))?) {
            let ResultLine { uti, counterparty_1, paired, reconciled, breaks } = line?;
            let breaks = breaks.iter().filter_map(|found| found.field.parse().ok()).collect();
            found.add(SideResult { uti: &uti, counterparty_1: &counterparty_1, paired, reconciled, breaks });
        }
        as_planted(&format!("the results of {name}"), &found, planted)?;
        let rejections = fs::read_to_string(results.join(name).join("rejections.jsonl"))?;
        as_planted(&format!("the rejections of {name}"), rejections.lines().count(), 0)?;
    }
    let mut agreed_totals = Vec::new();
    for line in json_lines(File::open(results.join("confirmations.jsonl"))?) {
        let ConfirmationLine { repositories, paired, reconciled, agreed } = line?;
        if agreed {
            agreed_totals.push(Between { repositories, paired, reconciled });
        }
    }
    agreed_totals.sort_by(|a, b| a.repositories.cmp(&b.repositories));
    as_planted("the agreed confirmations", &agreed_totals, &planted.pairs)
}

pub fn json_lines<T: DeserializeOwned>(file: File) -> impl Iterator<Item = serde_json::Result<T>> {
    serde_json::Deserializer::from_reader(BufReader::new(file)).into_iter()
}

/// All that any process has sent on loopback, with TCP's and TLS's own bytes.
fn loopback_bytes() -> Result<u64, Failure> {
    let table = fs::read_to_string("/proc/net/dev")?;
    let count = table.lines().find_map(|line| line.trim().strip_prefix("lo:")?.split_whitespace().next());
    Ok(count.ok_or("there is no loopback")?.parse()?)
}
