//! Verification with no node: files go in one after the other, and all that is accepted stays in memory.

use std::{
    fmt,
    io::{self, Read, Seek},
    sync::mpsc,
    thread,
};

use super::{
    Arrival, Categories, Category, DisabledRules, PendingChanges, Receipt, Unchecked, Verdict, VerificationSettings,
    Verifier, rules::RuleEngine,
};
use crate::{
    iso20022::{self, Document, MARGIN_REPORTS, Piece, Record, TRADE_REPORTS, TRADE_STATES},
    reference::{Dataset, Reference},
    values::InvalidValue,
};

/// Pieces of a file, of about half a MiB each, that are read and wait to be verified.
const MAX_PIECES: usize = 64;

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
    pub(crate) verification: VerificationSettings,
    pending_changes: PendingChanges,
    rule_engine: RuleEngine,
}

impl fmt::Debug for Checker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checker").field("receipt", &self.receipt).finish_non_exhaustive()
    }
}

impl Checker {
    /// A checker that applies every rule, has no reference data and knows no derivative yet.
    /// It checks no permission, since only a repository knows its mandates.
    pub fn new(receipt: Receipt) -> Self {
        Self {
            receipt,
            verification: VerificationSettings::default(),
            pending_changes: PendingChanges::default(),
            rule_engine: RuleEngine::default(),
        }
    }

    /// Applies only these categories. The schema is always checked.
    #[must_use]
    pub fn with_categories(mut self, categories: &[Category]) -> Self {
        self.verification.categories = Categories::only(categories);
        self
    }

    /// Switches off the rules with these codes.
    ///
    /// # Errors
    /// If one is not the code of a Logical or Business rule.
    pub fn with_disabled_rules(mut self, codes: &[&str]) -> Result<Self, InvalidValue> {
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
                self.pending_changes.accept(&(), state, received_at)?;
            }
        }
        Ok(())
    }

    /// The verdicts on a file of trade reports (auth.030) or margin reports (auth.108), which may be zipped or gzipped.
    ///
    /// # Errors
    /// Only if `file` or the reference data cannot be read. Whatever is wrong with its content is a verdict.
    pub fn check(&mut self, file: impl Read + Seek) -> io::Result<Vec<Verdict>> {
        Ok(self.judge(file, false)?.into_iter().map(|(verdict, _)| verdict).collect())
    }

    /// Each verdict, with its report if `gives_reports` is set. With a second core, reports are verified while later
    /// ones are read.
    pub(crate) fn judge(
        &mut self,
        file: impl Read + Seek,
        gives_reports: bool,
    ) -> io::Result<Vec<(Verdict, Option<Record>)>> {
        let mut file_check =
            FileCheck { checker: self, gives_reports, member: None, verdicts: Vec::new(), first: 0, gaps: Vec::new() };
        let messages = [&*TRADE_REPORTS, &*MARGIN_REPORTS];
        let outcome = if rayon::current_num_threads() == 1 {
            iso20022::stream_file(file, &messages, &mut |piece| file_check.take(piece))
        } else {
            thread::scope(|scope| {
                let (pieces, queue) = mpsc::sync_channel(MAX_PIECES);
                let file_check = &mut file_check;
                let verifier = thread::Builder::new()
                    .spawn_scoped(scope, move || queue.into_iter().try_for_each(|piece| file_check.take(piece)))?;
                let read = iso20022::stream_file(file, &messages, &mut move |piece| {
                    pieces.send(piece).map_err(|_| io::ErrorKind::BrokenPipe.into())
                });
                verifier.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(read)
            })
        };
        if let Err(error) = outcome {
            file_check.checker.pending_changes.roll_back();
            return Err(error);
        }
        Ok(file_check.verdicts)
    }

    /// The rules that applied to some report so far and could not be checked, each once.
    pub fn unchecked(&self) -> Vec<Unchecked> {
        self.verification.unchecked(&self.rule_engine)
    }
}

/// The progress of a [`Checker`] through one file.
/// A fault may come at a document's very end, so what its reports did can be rolled back.
struct FileCheck<'a> {
    checker: &'a mut Checker,
    gives_reports: bool,
    verdicts: Vec<(Verdict, Option<Record>)>,
    /// The name of the document that is being read.
    member: Option<String>,
    /// The index of that document's first verdict.
    first: usize,
    /// The rule engine's gaps as they were before that document.
    gaps: Vec<Option<Dataset>>,
}

impl FileCheck<'_> {
    fn take(&mut self, piece: Piece) -> io::Result<()> {
        let Checker { receipt, verification, pending_changes, rule_engine } = self.checker;
        match piece {
            Piece::Begin(member) => {
                self.member = member;
                self.first = self.verdicts.len();
                self.gaps = rule_engine.gaps.clone();
                pending_changes.set_savepoint();
            }
            Piece::Records(records) => {
                let mut verifier = Verifier {
                    pending_changes: verification.applies_rules().then_some(pending_changes),
                    register: &(),
                    verification,
                    rule_engine,
                };
                let arrival = Arrival { receipt: *receipt, sender: None };
                let index = self.verdicts.len() - self.first;
                verifier.verify_reports(&self.member, index, records, arrival, &mut |verdict, report| {
                    self.verdicts.push((verdict, report.filter(|_| self.gives_reports).cloned()));
                    Ok(())
                })?;
            }
            Piece::End(faults) if faults.is_empty() && self.verdicts.len() > self.first => {
                pending_changes.release_savepoint()
            }
            Piece::End(faults) => {
                pending_changes.roll_back();
                for (rule, gap) in rule_engine.gaps.iter_mut().enumerate() {
                    *gap = self.gaps.get(rule).copied().flatten();
                }
                self.verdicts.truncate(self.first);
                self.verdicts.push((Verdict::on_document(self.member.take(), faults), None));
            }
        }
        Ok(())
    }
}
