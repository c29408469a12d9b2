//! How far a node has come with its daily work, as its books have it.

use std::io;

use crate::{
    config::Config,
    end_of_day::ClosingOrder,
    error::{NodeError, NodeResult},
    federation::MemberName,
    schedule::{self, LegalDeadline, RunOnRecord, ScheduleState},
    store::{Books, PendingDelivery, Store},
    values::{WorkingDay, time::Timestamp},
};

/// `begun` is the day whose run this process has begun or resumed.
pub fn schedule_state(books: &Books, begun: Option<WorkingDay>, now: Timestamp) -> io::Result<ScheduleState> {
    let first_receipt = books.receipts().next().transpose()?.map(|receipt| receipt.received_at.date_naive());
    let first_run = books.runs().next().transpose()?.map(|run| run.day.date());
    let last_run = books.runs().next_back().transpose()?;
    Ok(ScheduleState {
        first: [first_receipt, first_run].into_iter().flatten().min().unwrap_or(now.date_naive()),
        last_closed: books.closings(None).next_back().transpose()?.map(|closing| closing.day),
        last_run: last_run.map(|run| RunOnRecord { day: run.day, has_ended: run.summary.is_some() || run.is_missed }),
        begun,
    })
}

/// By when the law wants these files out, if it sets a time of day for them.
pub fn deadline_of(due: PendingDelivery, books: &Books) -> io::Result<Option<(LegalDeadline, Timestamp)>> {
    Ok(match due {
        PendingDelivery::Answer(entry) => {
            Some((LegalDeadline::Answer, schedule::answer_due_by(books.receipt(entry)?.received_at)))
        }
        PendingDelivery::Results { at, .. } => Some((LegalDeadline::Results, schedule::results_due_by(at))),
        PendingDelivery::Day { day, version: 1, .. } => {
            Some((LegalDeadline::EndOfDay, schedule::end_of_day_due_by(day)))
        }
        PendingDelivery::Day { .. }
        | PendingDelivery::InstrumentFile(_)
        | PendingDelivery::Notices { .. }
        | PendingDelivery::Restored(_) => None,
    })
}

/// The order for a day's next version. It gives the results that the first did, or else the latest up to the next day's.
pub fn next_closing(
    store: &Store,
    repository: MemberName,
    has_event_lag: bool,
    config: &Config,
    day: WorkingDay,
    now: Timestamp,
) -> NodeResult<ClosingOrder> {
    if day >= WorkingDay::of(store.not_before_the_past(now)?) {
        return Err(NodeError::refused(format!("{day} closes only when the next working day begins")));
    }
    let last = store.books().closings(Some(day)).next_back().transpose()?;
    let runs = store.books().runs().collect::<io::Result<Vec<_>>>()?;
    let latest = runs.iter().rfind(|run| run.summary.is_some() && run.day <= day.next()).map(|run| run.number);
    Ok(ClosingOrder {
        repository,
        day,
        version: last.as_ref().map_or(1, |last| last.version + 1),
        has_event_lag,
        takes_late_reports: false,
        run: last.and_then(|last| last.run).or(latest),
        recipient: None,
        thresholds: config.end_of_day.thresholds.in_full(),
    })
}
