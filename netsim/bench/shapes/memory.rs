//! The memory of `intertr check` and `intertr compare` on a dealer's whole book.

use std::{fs, path::PathBuf};

use intertr::internal::cli::terminal::Failure;

use super::{
    check::measure_check,
    replay::{ResultLine, json_lines},
};
use crate::bench::{
    forwards::{Forwards, by_document, gzip},
    node_folder::{first_day, lei},
    process,
    trial::{Trial, as_planted},
};

pub fn of_check(trial: &mut Trial) -> Result<(), Failure> {
    let forwards = Forwards::between(lei("BANK", 0)?, lei("FUND", 0)?);
    let book = write_book(trial, "book", |number| forwards.valid(number))?;
    let usage = measure_check(trial.intertr().arg("check").arg(book), trial.size(), 0)?;
    trial.row("`check` on new reports", usage, "")
}

/// The size is the number of pairs, and each has a break.
pub fn of_compare(trial: &mut Trial) -> Result<(), Failure> {
    let bank = lei("BANK", 0)?;
    let fund = lei("FUND", 0)?;
    let ours = write_book(trial, "ours", |number| Forwards::between(bank, fund).valid(number))?;
    let theirs = write_book(trial, "theirs", |number| Forwards::between(fund, bank).with_break(number))?;
    let mut command = trial.intertr();
    command.arg("compare").args([ours, theirs]).args(["--format", "json", "--day", &first_day()?.next().to_string()]);
    let (usage, output) = process::measure(&mut command, 1)?;

    let mut broken = 0;
    for line in json_lines::<ResultLine>(output) {
        let line = line?;
        let fields = Vec::from_iter(line.breaks.iter().map(|found| found.field.as_str()));
        as_planted("a result's pairing and breaks", (line.paired, fields), (true, vec!["2.55"]))?;
        broken += 1;
    }
    as_planted("the broken pairs", broken, trial.size())?;
    trial.row("`compare` on broken pairs", usage, "")
}

/// Returns a folder of files with as many reports as the trial's size.
fn write_book(trial: &Trial, name: &str, report: impl Fn(u64) -> String) -> Result<PathBuf, Failure> {
    let folder = trial.folder().join(name);
    fs::create_dir(&folder)?;
    for numbers in by_document(0..trial.size()) {
        fs::write(folder.join(format!("{:012}.xml.gz", numbers.start)), gzip(numbers, &report)?)?;
    }
    Ok(folder)
}
