//! Article 3(5): after a run, each submitter gets the results of the derivatives that it submitted, and no others.

use std::io;

use super::engine::Engine;
use crate::{
    reconcile::{MAX_RESULTS_IN_FILE, write_feedback},
    store::{Fact, Outbox, RunRecord},
};

/// Sends the last run's results unless they are sent. After a crash it writes the same files again.
pub(super) fn send_what_is_due(engine: &mut Engine) -> io::Result<()> {
    let Some(run) = engine.store.books().last_concluded_run()?.filter(|run| run.files.is_none()) else { return Ok(()) };
    let files = write_files(engine, &run)?;
    engine.record(Fact::ResultsSent { run: run.number, files }).map(drop)
}

fn write_files(engine: &Engine, run: &RunRecord) -> io::Result<Vec<String>> {
    let runs = engine.store.books().runs().collect::<io::Result<Vec<_>>>()?;
    let version = runs.iter().filter(|other| other.day == run.day && other.summary.is_some()).count();
    let sender = engine.name.as_str().replace([' ', '_', '.'], "-");
    let outbox = Outbox::new(engine.settings.outbox.clone());
    let mut results = engine.store.register().results_by_submitter(run.number).peekable();
    let (mut files, mut last) = (Vec::new(), None);
    while let Some((submitter, first)) = results.next().transpose()? {
        let mut outcomes = vec![first];
        while outcomes.len() < MAX_RESULTS_IN_FILE
            && let Some(next) = results.next_if(|next| next.as_ref().is_ok_and(|(other, _)| *other == submitter))
        {
            outcomes.push(next?.1);
        }
        let part = last.filter(|&(other, _)| other == submitter).map_or(1, |(_, part)| part + 1);
        last = Some((submitter, part));
        let name = format!("{sender}_reconciliation_{submitter}_{}_v{version}_p{part}.xml", run.day);
        files.push(
            outbox.deliver(submitter, &name, |out| write_feedback(outcomes.iter().collect(), run.day.date(), out))?,
        );
    }
    Ok(files)
}
