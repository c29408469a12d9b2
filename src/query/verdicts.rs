//! The verdicts on a file, read back from the register.

use std::io;

use super::Snapshot;
use crate::{
    store::{FileReceipt, ReportRow},
    verify::Verdict,
};

/// In the order of the file. The line of an accepted report is not kept.
pub fn verdicts_on(
    snapshot: &Snapshot,
    receipt: &FileReceipt,
) -> io::Result<impl Iterator<Item = io::Result<Verdict>> + use<>> {
    let members = snapshot.books().members(receipt.number)?;
    let (mut last_document, mut next_index) = (0, 0);
    Ok(snapshot.register().report_history().of_file(receipt.number, receipt.received_at).map(move |row| {
        let ReportRow { document: (_, document), report, verdict, .. } = row?;
        let index = if document == last_document { next_index } else { 0 };
        (last_document, next_index) = (document, index + 1);
        let member = members.get(document as usize).cloned().flatten();
        Ok(verdict.unwrap_or_else(|| match report {
            Some(report) => Verdict::on_report(member, index, None, &report),
            None => Verdict::on_document(member, Vec::new()),
        }))
    }))
}
