//! Reconciliation with no node: two firms' files, compared as their repositories would compare them.

use std::{
    collections::HashMap,
    io::{self, Read, Seek, Write},
};

use chrono::NaiveDate;

use super::{
    Comparer, Mismatch, NearMiss, Reconciliation, Rulebook, StoredResult, near_miss::UnmatchedSides,
    scope::both_must_report, write_feedback,
};
use crate::{
    derivative::{Derivative, Key, Report, State, View},
    iso20022::{self, Document, TRADE_REPORTS, TRADE_STATES},
    reference::Reference,
    values::time,
};

/// One party's derivatives, each with all its reports in a file.
#[derive(Debug, Default)]
pub struct Portfolio {
    derivatives: Vec<Derivative>,
    places: HashMap<Key, usize>,
    /// All that are left are known to need both reports.
    is_scoped: bool,
}

/// Why a file gives no [`Portfolio`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The file could not be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file is not a valid message.
    #[error("{}", .faults.join("\n"))]
    #[non_exhaustive]
    Invalid {
        /// Each names a place and a cause.
        faults: Vec<String>,
    },
}

impl Portfolio {
    /// Reads trade reports (auth.030) or trade states (auth.107), which may be zipped or gzipped.
    /// Only the schema is checked, so a derivative need not begin with a new report.
    ///
    /// # Errors
    /// If the file cannot be read, or any document in it fails its schema.
    pub fn read(file: impl Read + Seek) -> Result<Self, ReadError> {
        let mut portfolio = Self::default();
        portfolio.add_file(file).map(|()| portfolio)
    }

    /// Its reports come after those that are there.
    pub(crate) fn add_file(&mut self, file: impl Read + Seek) -> Result<(), ReadError> {
        let mut faults = Vec::new();
        for Document { member, contents } in iso20022::read_file(file, &[&TRADE_REPORTS, &TRADE_STATES])? {
            let place = member.map(|member| format!("{member}: ")).unwrap_or_default();
            let added = contents.map(|records| {
                records.into_iter().try_for_each(|located| Report::read(located).map(|report| self.add(report)))
            });
            match added {
                Ok(added) => faults.extend(added.err().map(|fault| format!("{place}{fault}"))),
                Err(found) => faults.extend(found.iter().map(|fault| format!("{place}{fault}"))),
            }
        }
        if faults.is_empty() { Ok(()) } else { Err(ReadError::Invalid { faults }) }
    }

    /// Leaves out the derivatives that only one counterparty must report, as a repository with this data would.
    ///
    /// # Errors
    /// If the reference data cannot be read.
    pub fn in_scope(self, reference: &Reference) -> io::Result<Self> {
        let mut scoped = Self { is_scoped: true, ..Self::default() };
        for derivative in self.derivatives {
            if derivative
                .state(View::LATEST, NaiveDate::MAX)
                .map_or(Ok(false), |state| both_must_report(&state, reference))?
            {
                scoped.places.insert(derivative.key.clone(), scoped.derivatives.len());
                scoped.derivatives.push(derivative);
            }
        }
        Ok(scoped)
    }

    fn alone(&self, state: &State, comparer: &Comparer) -> StoredResult {
        let mut outcome = StoredResult::unpaired(state, comparer);
        outcome.result.both_must_report |= self.is_scoped;
        outcome
    }

    fn add(&mut self, report: Report) {
        let place = *self.places.entry(report.key.clone()).or_insert_with(|| {
            self.derivatives.push(Derivative::new(report.key.clone()));
            self.derivatives.len() - 1
        });
        let received_at = time::start_of(report.event_date);
        self.derivatives[place].accept(report, received_at);
    }

    fn states(&self, day: NaiveDate) -> impl Iterator<Item = State> {
        self.derivatives.iter().filter_map(move |derivative| derivative.state(View::LATEST, day))
    }

    fn other_side(&self, state: &State, day: NaiveDate) -> Option<State> {
        self.derivatives[*self.places.get(&state.key.mirror()?)?].state(View::LATEST, day)
    }

    /// Compares the last state of each derivative that is not errored with its other side in `theirs`.
    /// `day` picks the fields in force and the period of each schedule.
    ///
    /// ```no_run
    /// use std::fs::File;
    /// use intertr::{Portfolio, Rulebook};
    ///
    /// let ours = Portfolio::read(File::open("ours.xml")?)?;
    /// let theirs = Portfolio::read(File::open("theirs.zip")?)?;
    /// let comparison = ours.compare(&theirs, &Rulebook::default(), "2026-12-16".parse()?);
    /// for result in comparison.ours().filter(|result| !result.reconciled) {
    ///     println!("{}: {} breaks", result.uti, result.breaks.len());
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compare(&self, theirs: &Self, rulebook: &Rulebook, day: NaiveDate) -> Comparison {
        let comparer = Comparer::new(rulebook, day);
        let ours = self.states(day).map(|state| {
            let outcome = self.alone(&state, &comparer);
            match theirs.other_side(&state, day) {
                Some(other) => outcome.paired(comparer.compare(&state.record, &other.record)),
                None => outcome,
            }
        });
        let only_theirs = theirs.states(day).filter(|state| self.other_side(state, day).is_none());
        let only_theirs: Vec<_> = only_theirs.map(|state| theirs.alone(&state, &comparer)).collect();
        let mut ours: Vec<_> = ours.collect();
        add_near_misses(&mut ours, &only_theirs);
        Comparison { day, ours, only_theirs }
    }
}

fn add_near_misses(ours: &mut [StoredResult], only_theirs: &[StoredResult]) {
    let (mut utis, mut reporters) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
    for Reconciliation { uti, counterparty_1, counterparty_2, .. } in only_theirs.iter().map(|outcome| &outcome.result)
    {
        utis.entry((counterparty_2.clone(), counterparty_1.clone())).or_default().push(uti.clone());
        reporters.insert((counterparty_2.clone(), uti.clone()), counterparty_1);
    }
    let unmatched: HashMap<_, _> =
        utis.into_iter().map(|(parties, utis)| (parties.clone(), UnmatchedSides::new(&parties.1, utis))).collect();
    for result in ours.iter_mut().map(|outcome| &mut outcome.result).filter(|result| !result.paired) {
        let (firm, uti) = (result.counterparty_1.clone(), result.uti.clone());
        result.near_miss = match reporters.get(&(firm.clone(), uti.clone())) {
            Some(&reporter) => Some(NearMiss { uti, counterparty_1: reporter.clone(), differs_by: Mismatch::Entity }),
            None => unmatched.get(&(firm, result.counterparty_2.clone())).and_then(|unmatched| unmatched.nearest(&uti)),
        };
    }
}

/// The results of [`Portfolio::compare`].
#[derive(Debug)]
pub struct Comparison {
    day: NaiveDate,
    ours: Vec<StoredResult>,
    only_theirs: Vec<StoredResult>,
}

impl Comparison {
    /// A result for each of our derivatives, in the order of our file.
    pub fn ours(&self) -> impl Iterator<Item = &Reconciliation> {
        self.ours.iter().map(|outcome| &outcome.result)
    }

    /// An unpaired result for each of their derivatives that we lack, in the order of their file.
    pub fn only_theirs(&self) -> impl Iterator<Item = &Reconciliation> {
        self.only_theirs.iter().map(|outcome| &outcome.result)
    }

    /// Writes all the results as one auth.091.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_xml(&self, mut out: impl Write) -> io::Result<()> {
        write_feedback(self.ours.iter().chain(&self.only_theirs).map(Ok), self.day, &mut out)
    }
}
