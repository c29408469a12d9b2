//! `intertr compare`

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    io::{self, Write},
    path::{Path, PathBuf},
};

use chrono::NaiveDate;
use clap::ValueEnum;
use serde::Serialize;

use super::{
    Sources, folders,
    terminal::{self, Failure, about, counted, printable},
};
use crate::{
    derivative::{Field, field::VALUATION_AMOUNT},
    reconcile::{Break, Comparison, NearMiss, Portfolio, Reconciliation, Valuation},
    reference::Dataset,
    values::{cell, label},
};

/// The arguments of `intertr compare`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr compare ours.xml theirs.zip --format csv > breaks.csv")]
pub struct Arguments {
    /// Our reports (auth.030) or trade states (auth.107): XML, zip or gzip, or a folder of them
    ours: PathBuf,
    /// The counterparty's
    theirs: PathBuf,
    /// The day that picks the fields in force and the period of each schedule [default: today]
    #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
    day: Option<NaiveDate>,
    /// Tolerances and start dates other than the built-in ones
    #[arg(long, value_name = "FILE")]
    rulebook: Option<PathBuf>,
    /// The form of the output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    #[command(flatten)]
    sources: Sources,
}

/// The output formats of `intertr compare`.
#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// Each break with both values, then a summary by field
    Text,
    /// One object a line, for each derivative
    Json,
    /// One row for each break, and one for each derivative that has none
    Csv,
    /// One auth.091
    Xml,
}

/// One line of JSON output: a reconciliation result, and which of the two files it is about.
#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    result: &'a Reconciliation,
    side: &'static str,
}

fn lines(comparison: &Comparison) -> impl Iterator<Item = Line<'_>> {
    let ours = comparison.ours().map(|result| Line { result, side: "ours" });
    ours.chain(comparison.only_theirs().map(|result| Line { result, side: "theirs" }))
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let reference = arguments.sources.load()?;
    let rulebook = super::rulebook(arguments.rulebook.as_deref())?.adding_markets(reference.regulated_markets()?);
    let day = arguments.day.unwrap_or_else(|| chrono::Utc::now().date_naive());
    if let Some(first) = rulebook.start_of_phase(1).filter(|&first| day < first) {
        return Err(format!("no field is reconciled on {day}: the first phase begins on {first}").into());
    }
    let read = |path: &Path| {
        let mut portfolio = Portfolio::default();
        for path in &folders::expand(&[path.into()])? {
            portfolio.add_file(terminal::open(path)?).map_err(about(path))?;
        }
        if reference.has(Dataset::Gleif) { portfolio.in_scope(&reference) } else { Ok(portfolio) }
            .map_err(Failure::from)
    };
    let comparison = read(&arguments.ours)?.compare(&read(&arguments.theirs)?, &rulebook, day);
    match arguments.format {
        Format::Text => write_text(out, &comparison)?,
        Format::Json => lines(&comparison).try_for_each(|line| terminal::json_line(out, &line))?,
        Format::Csv => write_csv(out, &comparison)?,
        Format::Xml => comparison.write_xml(out)?,
    }
    Ok(lines(&comparison).all(|line| line.result.is_clean()))
}

fn write_text(out: &mut dyn Write, comparison: &Comparison) -> io::Result<()> {
    let mut by_field: BTreeMap<Field, usize> = BTreeMap::new();
    for Line { result, side } in lines(comparison).filter(|line| !line.result.is_clean()) {
        let status = match (result.paired, result.reconciled) {
            (false, _) => format!("unpaired, only in {side}"),
            (true, false) => "not reconciled".into(),
            (true, true) if result.breaks.is_empty() => "reconciled, but neither side is valued".into(),
            (true, true) => "reconciled, but the valuations are not".into(),
        };
        let uti = printable(&result.uti);
        let other = printable(&result.counterparty_2);
        writeln!(out, "{uti} ({} with {other}): {status}", result.counterparty_1)?;
        write_breaks(out, &result.breaks)?;
        if let Some(NearMiss { uti, counterparty_1, differs_by }) = &result.near_miss {
            writeln!(out, "  near miss: {} of {counterparty_1} {}", printable(uti), differs_by.in_words())?;
        }
        for field in result.breaks.iter().filter_map(|found| found.field.parse().ok()).collect::<BTreeSet<_>>() {
            *by_field.entry(field).or_default() += 1;
        }
    }
    if !by_field.is_empty() {
        writeln!(out, "\nDerivatives with a break, by field:")?;
        let mut by_field: Vec<_> = by_field.into_iter().collect();
        by_field.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        by_field.into_iter().try_for_each(|(field, count)| writeln!(out, "{count:>8}  {}", field.title()))?;
        writeln!(out)?;
    }
    write_totals(out, comparison)
}

fn write_totals(out: &mut dyn Write, comparison: &Comparison) -> io::Result<()> {
    let count = |holds: fn(&Reconciliation) -> bool| comparison.ours().filter(|result| holds(result)).count();
    writeln!(
        out,
        "{} paired: {} reconciled, {} not. Valuations: {} reconciled, {} not. Unpaired: {} only in ours, {} only in theirs.",
        counted(count(|result| result.paired), "derivative"),
        count(|result| result.reconciled),
        count(|result| result.paired && !result.reconciled),
        count(|result| result.valuation == Valuation::Reconciled),
        count(|result| result.paired && result.valuation == Valuation::NotReconciled),
        count(|result| !result.paired),
        comparison.only_theirs().count(),
    )?;
    let unpaired: HashSet<_> = comparison.only_theirs().map(|result| (&result.uti, &result.counterparty_1)).collect();
    let same_side =
        comparison.ours().filter(|result| unpaired.contains(&(&result.uti, &result.counterparty_1))).count();
    if same_side > 0 {
        let derivatives = counted(same_side, "derivative");
        writeln!(out, "Both files report {derivatives} from the same side. A pair needs the counterparties crossed.")?;
    }
    Ok(())
}

/// Writes each break on a line: the field's number and name, then both values, in columns.
pub fn write_breaks(out: &mut dyn Write, breaks: &[Break]) -> io::Result<()> {
    let shown = |value: &Option<String>| printable(value.as_deref().unwrap_or("(none)")).into_owned();
    let name_width = breaks.iter().map(|found| found.field_name().len()).max().unwrap_or(0);
    let value_width = breaks.iter().map(|found| shown(&found.ours).chars().count()).max().unwrap_or(0).min(30);
    for found in breaks {
        let field = &found.field;
        let name = found.field_name();
        let ours = shown(&found.ours);
        let theirs = shown(&found.theirs);
        let crossed =
            if found.their_field == *field { String::new() } else { format!(" (their {})", found.their_field) };
        let advice = match found.ours.as_ref().zip(found.theirs.as_ref()) {
            Some((a, b)) if field.parse() == Ok(VALUATION_AMOUNT) && a.starts_with('-') == b.starts_with('-') => {
                " (the signs must be opposite)".into()
            }
            Some((a, b)) if a == b => " (must be opposite)".into(),
            _ => String::new(),
        };
        let advice =
            advice + &found.likely_cause.map(|cause| format!(" (likely: {})", cause.name())).unwrap_or_default();
        writeln!(
            out,
            "  {field:<5} {name:<name_width$}  ours: {ours:<value_width$}  theirs: {theirs}{crossed}{advice}"
        )?;
    }
    Ok(())
}

fn write_csv(out: &mut dyn Write, comparison: &Comparison) -> csv::Result<()> {
    let mut table = csv::Writer::from_writer(out);
    let keys = ["uti", "counterparty_1", "counterparty_2", "side", "paired", "reconciled", "valuation"];
    table.write_record(keys.into_iter().chain(["field", "field_name", "ours", "theirs", "likely_cause"]))?;
    for Line { result, side } in lines(comparison) {
        let paired = result.paired.to_string();
        let reconciled = result.reconciled.to_string();
        let start = [
            &result.uti,
            &result.counterparty_1,
            &result.counterparty_2,
            side,
            &paired,
            &reconciled,
            result.valuation.code(),
        ];
        let causes = Vec::from_iter(result.breaks.iter().map(|found| label(&found.likely_cause)));
        let ends = result.breaks.iter().zip(&causes).map(|(found, cause)| {
            let [ours, theirs] = [&found.ours, &found.theirs].map(|value| value.as_deref().unwrap_or_default());
            [found.field.as_str(), found.field_name(), ours, theirs, cause.as_str()]
        });
        for end in ends.chain(result.breaks.is_empty().then_some([""; 5])) {
            table.write_record(start.into_iter().chain(end).map(|text| cell(text).into_owned()))?;
        }
    }
    Ok(table.flush()?)
}
