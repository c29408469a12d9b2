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
    iso20022::{self, Document, SchemaViolation, TRADE_REPORTS, TRADE_STATES},
    reference::Reference,
    values::time,
};

/// One party's derivatives, each with all its reports in a file.
#[derive(Debug, Default)]
pub struct Portfolio {
    derivatives: Vec<Derivative>,
    places: HashMap<Key, usize>,
    /// Whether only derivatives that both counterparties must report are left.
    is_scoped: bool,
}

/// The reason why a file cannot be read as a [`Portfolio`].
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
        portfolio.add_file(file)?;
        Ok(portfolio)
    }

    /// Adds a file's reports after those that are there.
    pub(crate) fn add_file(&mut self, file: impl Read + Seek) -> Result<(), ReadError> {
        let mut faults = Vec::new();
        for Document { member, contents } in iso20022::read_file(file, &[&TRADE_REPORTS, &TRADE_STATES])? {
            let place = member.map(|member| format!("{member}: ")).unwrap_or_default();
            match contents {
                Ok(records) => {
                    for located in records {
                        match Report::read(located) {
                            Ok(report) => self.add(report),
                            Err(fault) => {
                                faults.push(format!("{place}{fault}"));
                                break;
                            }
                        }
                    }
                }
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
            if let Some(state) = derivative.state(View::LATEST, NaiveDate::MAX)
                && both_must_report(&state, reference)?
            {
                scoped.places.insert(derivative.key().clone(), scoped.derivatives.len());
                scoped.derivatives.push(derivative);
            }
        }
        Ok(scoped)
    }

    fn unpaired_result(&self, state: &State, comparer: &Comparer) -> StoredResult {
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
        let mut ours = Vec::new();
        let mut criteria_error = None;
        for state in self.states(day) {
            let unpaired = self.unpaired_result(&state, &comparer);
            let Some(other) = theirs.other_side(&state, day) else {
                ours.push(unpaired);
                continue;
            };
            let compared = match comparer.compare(&state.record, &other.record) {
                Ok(compared) => compared,
                Err(error) => {
                    criteria_error = Some(error);
                    let (without_criteria, _) = comparer.compare_fields(&state.record, &other.record);
                    without_criteria
                }
            };
            ours.push(unpaired.paired(compared));
        }
        let only_theirs = theirs.states(day).filter(|state| self.other_side(state, day).is_none());
        let only_theirs: Vec<_> = only_theirs.map(|state| theirs.unpaired_result(&state, &comparer)).collect();
        add_near_misses(&mut ours, &only_theirs);
        Comparison { day, ours, only_theirs, criteria_error }
    }
}

fn add_near_misses(ours: &mut [StoredResult], only_theirs: &[StoredResult]) {
    // The keys of both maps begin with the firm that was reported against.
    let mut utis_by_reporter: HashMap<(String, String), Vec<String>> = HashMap::new();
    let mut reporter_by_uti = HashMap::new();
    for theirs in only_theirs {
        let Reconciliation { uti, counterparty_1: reporter, counterparty_2: firm, .. } = &theirs.result;
        utis_by_reporter.entry((firm.clone(), reporter.clone())).or_default().push(uti.clone());
        reporter_by_uti.insert((firm.clone(), uti.clone()), reporter);
    }
    let mut unmatched = HashMap::new();
    for ((firm, reporter), utis) in utis_by_reporter {
        let sides = UnmatchedSides::new(&reporter, utis);
        unmatched.insert((firm, reporter), sides);
    }
    for result in ours.iter_mut().map(|outcome| &mut outcome.result).filter(|result| !result.paired) {
        let firm = result.counterparty_1.clone();
        let uti = result.uti.clone();
        if let Some(&reporter) = reporter_by_uti.get(&(firm.clone(), uti.clone())) {
            result.near_miss = Some(NearMiss { uti, counterparty_1: reporter.clone(), differs_by: Mismatch::Entity });
        } else if let Some(sides) = unmatched.get(&(firm, result.counterparty_2.clone())) {
            result.near_miss = sides.nearest(&uti);
        }
    }
}

/// The reconciliation results of two counterparties' files, from [`Portfolio::compare`].
#[derive(Debug)]
pub struct Comparison {
    day: NaiveDate,
    ours: Vec<StoredResult>,
    only_theirs: Vec<StoredResult>,
    /// Why a result lacks its auth.091 criteria. Only the XML needs those.
    criteria_error: Option<SchemaViolation>,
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
    /// If `out` fails, or the results cannot be put in auth.091.
    pub fn write_xml(&self, mut out: impl Write) -> io::Result<()> {
        if let Some(error) = &self.criteria_error {
            return Err(error.clone().into());
        }
        write_feedback(self.ours.iter().chain(&self.only_theirs).map(Ok), Vec::new(), self.day, &mut out)
    }
}
