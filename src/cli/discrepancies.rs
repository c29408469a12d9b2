//! `intertr discrepancies`

use std::io::Write;

use super::{
    Folder, Format,
    terminal::{Failure, printable, remark},
};
use crate::{
    admin::{AdminCommand, AdminQuery},
    query::{CaseFile, ReportedCase},
    reconcile::{Case, Closure},
    values::{CaseNumber, label},
};

/// The arguments of `intertr discrepancies`.
#[derive(clap::Args)]
#[command(
    after_help = "Example: intertr discrepancies north 42 --close 'south has withdrawn its copy'\nIt exits 1 if it shows a case that is open."
)]
pub struct Arguments {
    #[command(flatten)]
    folder: Folder,
    /// Show this case, with its UTIs. As JSON it has the signed evidence too
    case: Option<CaseNumber>,
    /// Close the case, for this reason
    #[arg(long, value_name = "REASON", requires = "case")]
    close: Option<String>,
    /// List the closed cases too
    #[arg(long, conflicts_with = "case")]
    all: bool,
    /// The form of the output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

pub fn run(Arguments { folder, case, close, all, format }: Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let mut admin = folder.admin()?;
    if let Some(case) = case {
        if let Some(reason) = close {
            admin.act::<()>(AdminCommand::CloseCase { case, reason })?;
        }
        let file: CaseFile = admin.act(AdminQuery::CaseFile(case))?;
        format.write(out, &file, file_in_words)?;
        return Ok(file.case.closed.is_some());
    }
    let (cases, reported): (Vec<Case>, Vec<ReportedCase>) = admin.act(AdminQuery::Cases { with_closed: all })?;
    cases.iter().try_for_each(|case| format.write_as(out, "case", case, in_words))?;
    for reported in &reported {
        format.write_as(out, "reported", reported, |ReportedCase { repository, case }| {
            let count = if case.count > 0 { format!(", on {} derivatives", case.count) } else { String::new() };
            format!("{repository} with {}: {} since {}{count}", case.peer, label(&case.cause), case.since)
        })?;
    }
    let is_well = reported.is_empty() && cases.iter().all(|case| case.closed.is_some());
    if is_well && format == Format::Text {
        remark("No case is open.");
    }
    Ok(is_well)
}

fn in_words(case: &Case) -> String {
    let Case { number, peer, cause, since, days, detail, closed, .. } = case;
    let again =
        if days.len() > 1 { format!(", on {} days up to {}", days.len(), case.last_day()) } else { String::new() };
    let end = closed.as_ref().map(|Closure { at, by, reason }| {
        format!(
            "  closed at {} by {}: {}",
            at.format("%F %T UTC"),
            by.as_deref().unwrap_or("itself"),
            printable(reason)
        )
    });
    format!(
        "{number}: {} with {peer}, since {since}{again}\n  {}\n{}",
        label(cause),
        printable(detail),
        end.unwrap_or_default()
    )
}

fn file_in_words(CaseFile { case, findings }: &CaseFile) -> String {
    let mut text = in_words(case).trim_end().to_owned();
    for found in findings {
        text += &format!("\n{}: {} (signed statements: {})", found.day, printable(&found.detail), found.evidence.len());
        for dispute in &found.derivatives.listed {
            text += &format!("\n  {}  {}", printable(dispute.uti.as_str()), dispute.detail);
        }
    }
    text
}
