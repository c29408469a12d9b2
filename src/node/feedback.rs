//! What a submitter hears at once: the verdicts on its file (Article 1(3)), and after a run the results of the
//! derivatives that it submitted, and of no others (Article 3(5)).

use std::{collections::BTreeMap, io};

use super::snapshot::Snapshot;
use crate::{
    delivery::Outbox,
    reconcile::write_feedback,
    store::{FileReceipt, ReportRow, RunRecord},
    values::{EntryNumber, Lei, RunNumber},
    verify::{Answer, AnswerLine},
};

impl Snapshot {
    /// For the sender. If there is none, each submitter that the file names gets the verdicts on its own reports.
    pub fn send_answer(&self, entry: EntryNumber, outbox: &mut Outbox) -> io::Result<()> {
        let receipt = self.books.receipt(entry)?;
        let date = receipt.received_at.date_naive();
        for (recipient, answer) in self.answers(&receipt)? {
            // A node makes far more entries in a second than versions of a file.
            let number = entry.0 + 100 * outbox.name_offset();
            let name = format!("{}_answer_{recipient}_{date}_{number}.xml", self.sender);
            outbox.deliver(recipient, &name, |out| answer.write(date, out));
        }
        Ok(())
    }

    pub fn answers(&self, receipt: &FileReceipt) -> io::Result<BTreeMap<Lei, Answer>> {
        let mut answers: BTreeMap<_, Answer> = BTreeMap::new();
        for row in self.register.report_history().of_file(receipt.number, receipt.received_at) {
            let ReportRow { document, report, verdict, .. } = row?;
            let line = AnswerLine::new(document, &receipt.name, receipt.sender, verdict, report.as_ref());
            if let Some(recipient) = receipt.sender.or(line.parties.submitter) {
                answers.entry(recipient).or_default().add(line);
            }
        }
        Ok(answers)
    }

    pub fn send_results(&self, run: RunNumber, outbox: &mut Outbox) -> io::Result<()> {
        let runs = self.books.runs().collect::<io::Result<Vec<_>>>()?;
        let Some(&RunRecord { day, is_ordered, .. }) = runs.iter().find(|known| known.number == run) else {
            return Ok(());
        };
        let earlier: Vec<_> =
            runs.iter().filter(|other| other.day == day && other.number < run && other.summary.is_some()).collect();
        // A node that has lost its scratch space runs the day again for its peers' sake. Clients have no use for that.
        if let Some(previous) = earlier.last()
            && !is_ordered
            && self.register.have_same_results(previous.number, run)?
        {
            return Ok(());
        }
        let version = earlier.len() as u64 + 1 + outbox.name_offset();
        let mut results = self.register.results_by_submitter(run).peekable();
        let mut last = None;
        while let Some((submitter, first)) = results.next().transpose()? {
            self.go_on()?;
            let is_theirs = |next: &io::Result<(Lei, _)>| !next.as_ref().is_ok_and(|(other, _)| *other != submitter);
            let more = std::iter::from_fn(|| results.next_if(is_theirs)).map(|next| next.map(|(_, outcome)| outcome));
            let mut outcomes = std::iter::once(Ok(first)).chain(more).take(self.records_in_file);
            let part = last.filter(|&(other, _)| other == submitter).map_or(1, |(_, part)| part + 1);
            last = Some((submitter, part));
            let name = format!("{}_reconciliation_{submitter}_{day}_v{version}_p{part}.xml", self.sender);
            outbox.deliver(submitter, &name, |out| write_feedback(outcomes.by_ref(), day.date(), out));
            outcomes.try_for_each(|outcome| outcome.map(drop))?;
        }
        Ok(())
    }
}
