//! `intertr check`

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::ValueEnum;
use serde::Serialize;

use super::terminal::{self, Failure, about, counted, printable};
use crate::{
    values::time,
    verify::{Category, Checker, Receipt, Verdict},
};

#[derive(clap::Args)]
#[command(after_help = "Example: intertr check monday.xml tuesday.zip --at reported")]
pub struct Arguments {
    /// auth.030 files: XML, zip or gzip. `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The categories to apply: schema, logical, business. The schema is always checked [default: all]
    #[arg(long, value_delimiter = ',', value_name = "CATEGORIES")]
    only: Vec<Category>,
    /// The time of receipt, or `reported` for each report's own reporting timestamp [default: now]
    #[arg(long, value_name = "TIME|reported", value_parser = receipt)]
    at: Option<Receipt>,
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// Each rejection, then the totals
    Text,
    /// One object a line, for each report
    Json,
}

fn receipt(text: &str) -> Result<Receipt, &'static str> {
    if text == "reported" {
        return Ok(Receipt::AsReported);
    }
    time::timestamp(text).map(Receipt::At).ok_or("give a time such as 2026-12-15T12:00:00Z, or `reported`")
}

#[derive(Serialize)]
struct Line<'a> {
    file: &'a str,
    #[serde(flatten)]
    verdict: &'a Verdict,
}

#[derive(Default)]
struct Totals {
    accepted: usize,
    rejected: usize,
    rejected_files: usize,
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let mut checker = Checker::new(arguments.at.unwrap_or_else(|| Receipt::At(chrono::Utc::now())));
    if !arguments.only.is_empty() {
        checker = checker.only(&arguments.only);
    }
    let mut totals = Totals::default();
    for path in &arguments.files {
        let file = path.to_string_lossy();
        for verdict in &checker.check(terminal::open(path)?).map_err(about(path))? {
            match (verdict.index, verdict.is_accepted()) {
                (Some(_), true) => totals.accepted += 1,
                (Some(_), false) => totals.rejected += 1,
                (None, is_accepted) => totals.rejected_files += usize::from(!is_accepted),
            }
            match arguments.format {
                Format::Text => write_rejection(out, &file, verdict)?,
                Format::Json => terminal::json_line(out, &Line { file: &file, verdict })?,
            }
        }
    }
    if matches!(arguments.format, Format::Text) {
        write!(out, "{} accepted, {} rejected", counted(totals.accepted, "report"), totals.rejected)?;
        if totals.rejected_files > 0 {
            write!(out, "; {} rejected whole", counted(totals.rejected_files, "file"))?;
        }
        writeln!(out)?;
    }
    Ok(totals.rejected + totals.rejected_files == 0)
}

fn write_rejection(out: &mut dyn Write, file: &str, verdict: &Verdict) -> io::Result<()> {
    let Some(category) = verdict.category else { return Ok(()) };
    let member = verdict.member.as_ref().map(|member| format!("({member})")).unwrap_or_default();
    let place =
        |line: Option<u64>| format!("{file}{member}{}", line.map(|line| format!(":{line}")).unwrap_or_default());
    if let Some(uti) = &verdict.uti {
        writeln!(out, "{}: rejected ({category}) {}", printable(&place(verdict.line)), printable(uti))?;
    }
    for rule in &verdict.rules {
        if verdict.uti.is_none() {
            let path = rule.path.as_deref().unwrap_or("the whole file");
            writeln!(out, "{}: rejected ({category}) {path}", printable(&place(rule.line)))?;
        }
        writeln!(out, "  {}  {}", rule.id, printable(&rule.message))?;
    }
    Ok(())
}
