//! What a participant keeps, and reads again. A node keeps it in its store, and a simulation in memory.

use std::{collections::BTreeMap, io};

use crate::{
    derivative::Id,
    federation::{Confirmation, Confirmed, Name, Parcel, Posted, Summary},
    reconcile::{
        Cases, Discrepancy, Outcome,
        run::{Desk, Row},
    },
    reference::Dataset,
    values::{Digest, WorkingDay},
};

pub trait Office: Desk {
    /// It is on disk when this returns. Returns its number, which is above all before it.
    fn record(&mut self, minute: Minute, by: Option<&str>) -> io::Result<u64>;
    fn retire(&mut self, ids: &[Id]) -> io::Result<()>;
    /// All or none. A loss of power may take back the last that were put, unless they `must_last`.
    fn put(&mut self, rows: Vec<Row>, must_last: bool) -> io::Result<()>;
    fn clear_desk(&mut self) -> io::Result<()>;

    /// The day of the last run that began, unless it was missed.
    fn last_run_day(&self) -> io::Result<Option<WorkingDay>>;
    /// Whether the last run that began has not concluded.
    fn owes_results(&self) -> io::Result<bool>;
    /// Those of the last run that concluded.
    fn last_totals(&self) -> io::Result<Option<(WorkingDay, Summary)>>;
    fn cases(&self) -> &Cases;
    /// Those of two repositories, or with `None` of all.
    fn confirmations(&self, day: WorkingDay, of: Option<&[Name; 2]>) -> io::Result<Vec<(Confirmed, Confirmation)>>;
    /// An author's latest: of one day, or with `None` of any.
    fn bulletin(&self, author: &Name, day: Option<WorkingDay>) -> io::Result<Option<Posted>>;
}

/// What must last.
pub enum Minute {
    /// Its number is that of a set of results.
    Begun {
        day: WorkingDay,
        rulebook: Digest,
        reference: BTreeMap<Dataset, Digest>,
    },
    Exhibit(Parcel),
    Confirmation(Confirmed, Confirmation),
    Bulletin(Posted),
    Discrepancy(Discrepancy),
    CaseClosed {
        case: u64,
        reason: String,
    },
    Results {
        run: u64,
        outcomes: Vec<Outcome>,
    },
    Concluded {
        run: u64,
        summary: Summary,
    },
    Missed(WorkingDay),
}
