//! What a submitter hears at once: the verdicts on its file (Article 1(3)), and after a run the results of the
//! derivatives that it submitted, and of no others (Article 3(5)).

use std::io;

use super::Outbox;
use crate::{
    error::broken_invariant,
    query::{Snapshot, each_answer},
    reconcile::write_feedback,
    store::{DiskSorter, RunRecord},
    values::{EntryNumber, Lei, RunNumber},
};

pub(super) fn send_answer(snapshot: &Snapshot, entry: EntryNumber, outbox: &mut Outbox) -> io::Result<()> {
    let receipt = snapshot.books().receipt(entry)?;
    let date = receipt.received_at.date_naive();
    each_answer(snapshot, &receipt, |recipient, answer| {
        // A node makes far more entries in a second than versions of a file.
        let number = entry.0 + 100 * outbox.name_offset();
        let name = format!("{}_answer_{recipient}_{date}_{number}.xml", snapshot.sender());
        outbox.deliver(recipient, &name, |out| answer.write(date, out));
        Ok(())
    })
}

pub(super) fn send_results(snapshot: &Snapshot, run: RunNumber, outbox: &mut Outbox) -> io::Result<()> {
    let runs = snapshot.books().runs().collect::<io::Result<Vec<_>>>()?;
    let Some(&RunRecord { day, is_ordered, .. }) = runs.iter().find(|known| known.number == run) else {
        return Err(broken_invariant(format!("the results of run {run} are due, and it is unknown")));
    };
    let earlier: Vec<_> =
        runs.iter().filter(|other| other.day == day && other.number < run && other.summary.is_some()).collect();
    // A node that has lost its run's database runs the day again for its peers' sake. Clients have no use for that.
    if let Some(previous) = earlier.last()
        && !is_ordered
        && snapshot.register().have_same_results(previous.number, run)?
    {
        return Ok(());
    }
    let version = earlier.len() as u64 + 1 + outbox.name_offset();
    let mut results = snapshot.register().results_by_submitter(run).peekable();
    let mut previous_submitter = None;
    let mut part = 0;
    while let Some((submitter, first)) = results.next().transpose()? {
        snapshot.check_not_cancelled()?;
        part = if previous_submitter == Some(submitter) { part + 1 } else { 1 };
        previous_submitter = Some(submitter);
        // A row that cannot be read counts as the submitter's, and so fails its file.
        let is_theirs = |next: &io::Result<(Lei, _)>| !next.as_ref().is_ok_and(|(other, _)| *other != submitter);
        let more = std::iter::from_fn(|| results.next_if(is_theirs)).map(|next| next.map(|(_, stored)| stored));
        let mut of_part = std::iter::once(Ok(first)).chain(more).take(snapshot.records_in_file());
        let name = format!("{}_reconciliation_{submitter}_{day}_v{version}_p{part}.xml", snapshot.sender());
        let sorter = DiskSorter::new(snapshot.scratch_folder());
        outbox.deliver(submitter, &name, |out| write_feedback(of_part.by_ref(), sorter, day.date(), out));
        // If the file was not written, its rows must not go into the next part.
        for unread in of_part {
            unread?;
        }
    }
    Ok(())
}
