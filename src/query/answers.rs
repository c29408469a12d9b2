//! The verdicts on a file, as Article 1(3) has them sent.

use std::io;

use super::Snapshot;
use crate::{
    store::{DiskSorter, FileReceipt, ReportRow, Spool},
    values::Lei,
    verify::{Answer, AnswerLine, AnswerPlace},
};

/// An auth.092 whose lines wait in scratch files, so that it takes the same memory at any length.
pub type AnswerOnDisk = Answer<DiskSorter<AnswerPlace, AnswerLine>>;

/// Gives `take` the sender's answer. If the file has no sender, each submitter that it names gets the verdicts on its
/// own reports.
pub fn each_answer(
    snapshot: &Snapshot,
    receipt: &FileReceipt,
    mut take: impl FnMut(Lei, AnswerOnDisk) -> io::Result<()>,
) -> io::Result<()> {
    let lines = snapshot.register().report_history().of_file(receipt.number, receipt.received_at).map(|row| {
        let ReportRow { document, report, verdict, .. } = row?;
        io::Result::Ok(AnswerLine::new(document, &receipt.name, receipt.sender, verdict, report.as_ref()))
    });
    if let Some(sender) = receipt.sender {
        return take(sender, answer_of(snapshot, lines)?);
    }
    let mut by_submitter = Spool::new(snapshot.scratch_folder())?;
    for line in lines {
        let line = line?;
        by_submitter.push(line.parties().submitter, &line)?;
    }
    for submitter in by_submitter.keys() {
        take(*submitter, answer_of(snapshot, by_submitter.items(submitter))?)?;
    }
    Ok(())
}

/// Puts an auth.092 together from its lines.
pub fn answer_of(snapshot: &Snapshot, lines: impl Iterator<Item = io::Result<AnswerLine>>) -> io::Result<AnswerOnDisk> {
    let mut answer = Answer::new(DiskSorter::new(snapshot.scratch_folder()));
    for line in lines {
        answer.add(line?)?;
    }
    Ok(answer)
}
