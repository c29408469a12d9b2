//! Verification with no node: files go in one after the other, and all that is accepted stays in memory.

use std::io::{self, Read, Seek};

use chrono::{DateTime, Utc};

use super::{
    Arrival, Categories, Category, DisabledRules, Intake, Ledger, Sink, Unchecked, Verdict, Verification, read_reports,
    rules::Examiner,
};
use crate::{
    derivative::{either, field, field::margin},
    iso20022::{self, Document, Record, TRADE_STATES},
    reference::Reference,
    values::{InvalidValue, time},
};

/// When the repository is taken to have received a report.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Receipt {
    /// At this moment.
    At(DateTime<Utc>),
    /// At the report's own reporting timestamp, field 1.1. This suits files from the past.
    AsReported,
}

impl Receipt {
    pub(super) fn of(self, report: &Record) -> DateTime<Utc> {
        match self {
            Self::At(moment) => moment,
            Self::AsReported => {
                let reported =
                    either(report, field::REPORTING_TIMESTAMP, margin::REPORTING_TIMESTAMP).timestamp(report);
                reported.unwrap_or_else(|| {
                    time::start_of(
                        either(report, field::EVENT_DATE, margin::EVENT_DATE).date(report).unwrap_or_default(),
                    )
                })
            }
        }
    }
}

/// Verifies files in the order given, as one repository would.
///
/// ```
/// use intertr::{Category, Checker, Receipt};
///
/// let mut checker = Checker::new(Receipt::AsReported);
/// let verdicts = checker.check(std::io::Cursor::new("<Document/>"))?;
/// assert_eq!(verdicts[0].category, Some(Category::Schema));
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Checker {
    receipt: Receipt,
    pub(crate) verification: Verification,
    ledger: Ledger,
    examiner: Examiner,
}

impl Checker {
    /// A checker that applies every rule, has no reference data and knows no derivative yet.
    /// It checks no permission, since only a repository knows its mandates.
    pub fn new(receipt: Receipt) -> Self {
        Self {
            receipt,
            verification: Verification::default(),
            ledger: Ledger::default(),
            examiner: Examiner::default(),
        }
    }

    /// Applies only these categories. The schema is always checked.
    #[must_use]
    pub fn only(mut self, categories: &[Category]) -> Self {
        self.verification.categories = Categories::only(categories);
        self
    }

    /// Switches off the rules with these codes.
    ///
    /// # Errors
    /// If one is not the code of a Logical or Business rule.
    pub fn without_rules(mut self, codes: &[&str]) -> Result<Self, InvalidValue> {
        self.verification.disabled = DisabledRules::of(codes)?;
        Ok(self)
    }

    /// Checks the rules that need this data.
    #[must_use]
    pub fn with_reference(mut self, reference: Reference) -> Self {
        self.verification.reference = reference;
        self
    }

    /// Takes the derivatives of a trade state report (auth.107) as already reported.
    ///
    /// # Errors
    /// If `file` cannot be read, or is not a valid auth.107 whose states each name a UTI and both counterparties.
    pub fn start_from(&mut self, file: impl Read + Seek) -> io::Result<()> {
        for Document { member, contents } in iso20022::read_file(file, &[&TRADE_STATES])? {
            let place = member.map(|member| format!("{member}: ")).unwrap_or_default();
            let faults =
                |faults: Vec<_>| faults.iter().map(|fault| format!("{place}{fault}")).collect::<Vec<_>>().join("\n");
            for state in contents.map_err(|found| io::Error::new(io::ErrorKind::InvalidData, faults(found)))? {
                let received_at = Receipt::AsReported.of(&state.record);
                self.ledger.accept(&(), state, received_at)?;
            }
        }
        Ok(())
    }

    /// The verdicts on a file of trade reports (auth.030) or margin reports (auth.108), which may be zipped or gzipped.
    ///
    /// # Errors
    /// Only if `file` or the reference data cannot be read. Whatever is wrong with its content is a verdict.
    pub fn check(&mut self, file: impl Read + Seek) -> io::Result<Vec<Verdict>> {
        let mut verdicts = Vec::new();
        self.check_each(file, &mut |verdict, _| {
            verdicts.push(verdict);
            Ok(())
        })?;
        Ok(verdicts)
    }

    pub(crate) fn check_each(&mut self, file: impl Read + Seek, sink: Sink<'_>) -> io::Result<()> {
        let Self { receipt, verification, ledger, examiner } = self;
        let mut intake =
            Intake { ledger: verification.applies_rules().then_some(ledger), register: &(), verification, examiner };
        let arrival = Arrival { receipt: *receipt, sender: None };
        read_reports(file, Default::default())?
            .into_iter()
            .try_for_each(|document| intake.verify(document, arrival, sink))
    }

    /// The rules that applied to some report so far and could not be checked, each once.
    pub fn unchecked(&self) -> Vec<Unchecked> {
        self.verification.unchecked(&self.examiner)
    }
}
