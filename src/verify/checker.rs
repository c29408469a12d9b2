//! Verification with no node: files go in one after the other, and all that is accepted stays in memory.

use std::io::{self, Read, Seek};

use chrono::{DateTime, Utc};

use super::{Categories, Category, Ledger, Verdict};
use crate::{
    derivative::{Report, field::REPORTING_TIMESTAMP},
    iso20022::{self, TRADE_REPORTS},
    values::time,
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
    pub(super) fn of(self, report: &Report) -> DateTime<Utc> {
        match self {
            Self::At(moment) => moment,
            Self::AsReported => {
                REPORTING_TIMESTAMP.timestamp(&report.record).unwrap_or_else(|| time::start_of(report.event_date))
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
    categories: Categories,
    ledger: Ledger,
}

impl Checker {
    /// A checker that applies every category and knows no derivative yet.
    pub fn new(receipt: Receipt) -> Self {
        Self { receipt, categories: Categories::default(), ledger: Ledger::default() }
    }

    /// Applies only these categories. The schema is always checked.
    #[must_use]
    pub fn only(self, categories: &[Category]) -> Self {
        Self { categories: Categories::only(categories), ..self }
    }

    /// The verdicts on a file of trade reports (auth.030), which may be zipped or gzipped.
    ///
    /// # Errors
    /// Only if `file` cannot be read. Whatever is wrong with its content is a verdict.
    pub fn check(&mut self, file: impl Read + Seek) -> io::Result<Vec<Verdict>> {
        let mut verdicts = Vec::new();
        for document in iso20022::read_file(file, &[&TRADE_REPORTS])? {
            verdicts.append(&mut self.ledger.verify(&(), document, &self.categories, self.receipt)?);
        }
        Ok(verdicts)
    }
}
