//! Measuring in pairs with xmllint. Machines differ and are noisy, so a speed is given as a multiple of the speed at
//! which xmllint, just before, checked the same files against the schema.

use std::path::PathBuf;

use intertr::internal::cli::terminal::{Failure, counted};

use super::{
    process::{self, Usage, on_cores, percentile},
    trial::Trial,
};

/// A row's name, and the work that it measures.
pub type Contender<'a> = (&'a str, &'a dyn Fn(&Trial) -> Result<Usage, Failure>);

/// Runs xmllint on `files` and then each contender, `--pairs` times over, and prints the medians. Without a schema
/// it runs only the contenders.
pub fn measure_in_pairs(trial: &mut Trial, files: &[PathBuf], contenders: &[Contender]) -> Result<(), Failure> {
    let mut of_xmllint = Vec::new();
    let mut of_contenders = vec![Vec::new(); contenders.len()];
    for _ in 0..trial.settings().pairs {
        if let Some(schema) = &trial.settings().schema {
            let mut xmllint = on_cores("0", "xmllint");
            xmllint.args(["--noout", "--stream", "--schema"]).arg(schema).args(files);
            of_xmllint.push(process::measure(&mut xmllint, 0)?.0);
        }
        for ((_, work), usages) in contenders.iter().zip(&mut of_contenders) {
            usages.push(work(trial)?);
        }
    }
    if !of_xmllint.is_empty() {
        trial.row(&format!("xmllint on {}", counted(files.len(), "file")), Usage::median(&of_xmllint), "")?;
    }
    for ((name, _), usages) in contenders.iter().zip(&of_contenders) {
        trial.row(name, Usage::median(usages), &speed(&of_xmllint, usages))?;
    }
    Ok(())
}

fn speed(of_xmllint: &[Usage], ours: &[Usage]) -> String {
    if of_xmllint.is_empty() {
        return String::new();
    }
    let ratios = of_xmllint.iter().zip(ours).map(|(xmllint, ours)| xmllint.seconds / ours.seconds);
    let [least, median, most] = [0, 50, 100].map(|percent| percentile(ratios.clone(), percent));
    format!("{median:.2} times xmllint's speed ({least:.2} to {most:.2})")
}
