//! The speed of `intertr check` on one core and on two, on many files and on one large one.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::Command,
};

use intertr::internal::cli::terminal::Failure;

use crate::{
    bench::{
        forwards::{Forwards, MOST_IN_DOCUMENT, document},
        market::{Market, batches},
        node_folder::lei,
        process::{self, Usage, on_cores},
        trial::{Trial, as_planted},
        xmllint::measure_in_pairs,
    },
    generate,
};

const ALL_RULES: &str = "schema,logical,business";

/// Files of valid reports, followed by one file with a report that fails business rules. That one shows that the
/// rules were applied.
struct Input {
    files: Vec<PathBuf>,
    valid: u64,
}

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let many = Input::of_many_files(trial)?;
    measure_in_pairs(
        trial,
        &many.files,
        &[
            ("The schema only, one core", &|trial| many.check(trial, "0", "schema")),
            ("All rules, one core", &|trial| many.check(trial, "0", ALL_RULES)),
            ("All rules, two cores", &|trial| many.check(trial, "0,1", ALL_RULES)),
        ],
    )?;
    let large = Input::of_one_file(trial)?;
    let name = |cores| format!("One file of {} reports, {cores}", large.valid);
    measure_in_pairs(
        trial,
        &large.files,
        &[
            (&name("one core"), &|trial| large.check(trial, "0", ALL_RULES)),
            (&name("two cores"), &|trial| large.check(trial, "0,1", ALL_RULES)),
        ],
    )
}

impl Input {
    fn of_many_files(trial: &Trial) -> Result<Self, Failure> {
        let mut market = Market::new(trial.size())?;
        let mut input = Self { files: Vec::new(), valid: 0 };
        for trades in batches(trial.size()) {
            let batch = market.next(trades)?;
            for file in market.files(&batch.trades)?.into_iter().chain(market.files(&batch.valuations)?) {
                input.valid += file.reports;
                input.add(trial, &format!("{}.xml", input.files.len()), &file.bytes)?;
            }
        }
        input.with_faulty_report(trial)
    }

    fn of_one_file(trial: &Trial) -> Result<Self, Failure> {
        let records = Market::new(trial.size())?.next(trial.size().min(MOST_IN_DOCUMENT / 2))?.trades;
        let mut input = Self { files: Vec::new(), valid: records.len() as u64 };
        input.add(trial, "large.xml", generate::document(&records)?.as_bytes())?;
        input.with_faulty_report(trial)
    }

    fn with_faulty_report(mut self, trial: &Trial) -> Result<Self, Failure> {
        let forwards = Forwards::between(lei("BANK", 0)?, lei("FUND", 0)?);
        self.add(trial, "faulty.xml", &document(0..1, |number| forwards.faulty(number)))?;
        Ok(self)
    }

    fn add(&mut self, trial: &Trial, name: &str, bytes: &[u8]) -> Result<(), Failure> {
        let path = trial.folder().join(name);
        fs::write(&path, bytes)?;
        self.files.push(path);
        Ok(())
    }

    fn check(&self, trial: &Trial, cores: &str, categories: &str) -> Result<Usage, Failure> {
        let rejected = u64::from(categories == ALL_RULES);
        let mut command = on_cores(cores, &trial.settings().intertr);
        command.args(["check", "--only", categories]).args(&self.files);
        measure_check(&mut command, self.valid + 1 - rejected, rejected)
    }
}

/// Runs an `intertr check`, and holds the counts in its summary to those that were planted.
pub fn measure_check(command: &mut Command, accepted: u64, rejected: u64) -> Result<Usage, Failure> {
    let (usage, output) = process::measure(command.args(["--at", "reported"]), i32::from(rejected > 0))?;
    let summary =
        BufReader::new(output).lines().map_while(Result::ok).filter(|line| line.contains(" accepted, ")).last();
    let counts = Vec::from_iter(summary.unwrap_or_default().split(' ').filter_map(|word| word.parse::<u64>().ok()));
    as_planted("accepted and rejected by check", counts, vec![accepted, rejected])?;
    Ok(usage)
}
