//! The verdicts on a file, as Article 1(3) has them sent.

use std::{collections::BTreeMap, io};

use super::Snapshot;
use crate::{
    store::{FileReceipt, ReportRow},
    values::Lei,
    verify::{Answer, AnswerLine},
};

/// The sender's answer. If the file has no sender, each submitter that it names gets the verdicts on its own reports.
pub fn answers(snapshot: &Snapshot, receipt: &FileReceipt) -> io::Result<BTreeMap<Lei, Answer>> {
    let mut answers: BTreeMap<_, Answer> = BTreeMap::new();
    for row in snapshot.register.report_history().of_file(receipt.number, receipt.received_at) {
        let ReportRow { document, report, verdict, .. } = row?;
        let line = AnswerLine::new(document, &receipt.name, receipt.sender, verdict, report.as_ref());
        if let Some(recipient) = receipt.sender.or(line.parties.submitter) {
            answers.entry(recipient).or_default().add(line);
        }
    }
    Ok(answers)
}
