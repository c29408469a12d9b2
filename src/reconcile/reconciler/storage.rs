//! What a participant keeps, and reads again. A node keeps it in its store, and a simulation in memory.

use std::{collections::BTreeMap, io};

use crate::{
    derivative::Id,
    federation::{Confirmation, ConfirmedTotals, MemberName, RunSummary, SignedBulletin, SignedPayload},
    reconcile::{
        Cases, Discrepancy, StoredResult,
        run::{Row, WorkingSet},
    },
    reference::Dataset,
    values::{CaseNumber, Digest, EntryNumber, RunNumber, WorkingDay},
};

pub trait RunStorage: WorkingSet {
    /// It is on disk when this returns. Returns its number, which is above all before it.
    fn record(&mut self, event: RunEvent, by: Option<&str>) -> io::Result<EntryNumber>;
    fn retire(&mut self, ids: &[Id]) -> io::Result<()>;
    /// All or none. A loss of power may take back the last that were put, unless they `must_last`.
    fn put(&mut self, rows: Vec<Row>, must_last: bool) -> io::Result<()>;
    fn clear_working_set(&mut self) -> io::Result<()>;

    /// The day of the last run that began, unless it was missed.
    fn last_run_day(&self) -> io::Result<Option<WorkingDay>>;
    /// Whether the last run that began has not concluded.
    fn owes_results(&self) -> io::Result<bool>;
    /// Those of the last run that concluded.
    fn last_totals(&self) -> io::Result<Option<(WorkingDay, RunSummary)>>;
    fn cases(&self) -> &Cases;
    /// Those of two repositories, or with `None` of all.
    fn confirmations(
        &self,
        day: WorkingDay,
        of: Option<&[MemberName; 2]>,
    ) -> io::Result<Vec<(ConfirmedTotals, Confirmation)>>;
    /// An author's latest: of one day, or with `None` of any.
    fn bulletin(&self, author: &MemberName, day: Option<WorkingDay>) -> io::Result<Option<SignedBulletin>>;
}

/// What must last.
pub enum RunEvent {
    /// Its number is that of a set of results.
    Begun {
        day: WorkingDay,
        rulebook: Digest,
        reference: BTreeMap<Dataset, Digest>,
    },
    Evidence(SignedPayload),
    Confirmation(ConfirmedTotals, Confirmation),
    Bulletin(SignedBulletin),
    Discrepancy(Discrepancy),
    CaseClosed {
        case: CaseNumber,
        reason: String,
    },
    Results {
        run: RunNumber,
        outcomes: Vec<StoredResult>,
    },
    Concluded {
        run: RunNumber,
        summary: RunSummary,
    },
    Missed(WorkingDay),
}
