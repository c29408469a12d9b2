//! A file on its way into the store, and its way back out of the log.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read, Seek},
    os::unix::fs::FileExt,
    path::Path,
    thread,
};

use super::{
    fact::{DocumentVerdicts, Fact, LogEntry},
    log::{AttachmentPiece, pieces},
    register::Register,
    report_history::HistoryBatch,
};
use crate::{
    access::Permits,
    iso20022::{
        self, Document, FaultKind, Located, MARGIN_REPORTS, TRADE_REPORTS,
        limits::{MAX_FAULTS, ReadBudget},
    },
    values::{Digest, EntryNumber, Lei, time::Timestamp},
    verify::{
        self, Arrival, PendingChanges, Receipt, Sender, Verdict, VerificationSettings, Verifier, rules::RuleEngine,
    },
};

/// Bytes of one file as it is sent.
pub const MAX_FILE_BYTES: u64 = 4 << 30;
/// A longer file is compressed for the log while it is read, into at most so much memory.
const PACKED_APART_FROM: u64 = 1 << 20;
const MAX_PACKED_BYTES: usize = 64 << 20;
const ANSWER_BYTES_FOR_REPORT: u64 = 450;
/// Besides its message.
const ANSWER_BYTES_FOR_RULE: u64 = 200;

/// A received file that has not been parsed yet.
///
/// It is the node's own copy, since what is logged must be what was verified.
pub struct Upload {
    pub name: String,
    /// With none, no permission will be checked.
    pub sender: Option<Lei>,
    pub digest: Digest,
    pub bytes: u64,
    pub copy: File,
}

/// A received file that has been parsed, and is still to be verified.
pub struct Submission {
    pub upload: Upload,
    documents: Vec<Document>,
    /// Its first pieces, as the log will hold them.
    packed: Vec<AttachmentPiece>,
}

/// A file that has been verified, and is still to be stored.
pub(super) struct VerifiedFile {
    pub fact: Fact,
    pub packed: Vec<AttachmentPiece>,
    pub rest: File,
    pub taken: (PendingChanges, HistoryBatch),
    pub verdicts: Vec<Verdict>,
    /// The room that the file will take in the log, and its answer in an outbox, at most.
    pub bytes_of_files: u64,
}

impl Upload {
    pub fn copy(name: &str, sender: Option<Lei>, input: impl Read, scratch_folder: &Path) -> io::Result<Self> {
        let mut copy = tempfile::tempfile_in(scratch_folder)?;
        if io::copy(&mut input.take(MAX_FILE_BYTES + 1), &mut copy)? > MAX_FILE_BYTES {
            return Err(io::Error::new(
                io::ErrorKind::FileTooLarge,
                format!("the file is over {} GiB", MAX_FILE_BYTES >> 30),
            ));
        }
        Self::of(name, sender, copy)
    }

    /// Nobody else may be able to write to `copy`.
    pub fn of(name: &str, sender: Option<Lei>, mut copy: File) -> io::Result<Self> {
        copy.rewind()?;
        let digest = blake3::Hasher::new().update_reader(&mut copy)?.finalize().into();
        // The name comes back in XML, which cannot hold these.
        let name = name.replace(|c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'), "?");
        Ok(Self { name, sender, digest, bytes: copy.stream_position()?, copy })
    }

    /// Parses the file. This is the slow part of intake, and it needs no store.
    pub fn read(mut self, budget: ReadBudget) -> io::Result<Submission> {
        self.copy.rewind()?;
        let (documents, packed) = thread::scope(|scope| {
            let mut packer = None;
            if self.bytes > PACKED_APART_FROM {
                packer = thread::Builder::new().spawn_scoped(scope, || self.pack()).ok();
            }
            let documents = verify::read_reports(&self.copy, budget);
            // What is not packed here is packed as it is logged.
            let packed = packer.and_then(|packer| packer.join().ok()).unwrap_or_default();
            (documents, packed)
        });
        Ok(Submission { documents: documents?, packed, upload: self })
    }

    fn pack(&self) -> Vec<AttachmentPiece> {
        let mut held = 0;
        let has_room = |piece: &AttachmentPiece| {
            held += piece.payload.len();
            held <= MAX_PACKED_BYTES
        };
        pieces(ReadAt(&self.copy, 0)).map_while(Result::ok).take_while(has_room).collect()
    }
}

/// A reader of a file that keeps its own offset, and leaves the file's as it is.
struct ReadAt<'a>(&'a File, u64);

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&len| self.1 += len as u64)
    }
}

impl Submission {
    /// True of any file whose end is missing.
    pub fn may_be_cut_short(&self) -> bool {
        let mut faults = self.documents.iter().filter_map(|document| document.contents.as_ref().err());
        faults.any(|faults| {
            faults.len() >= MAX_FAULTS || faults.iter().any(|fault| fault.kind == FaultKind::NotWellFormed)
        })
    }

    /// `entry` is the number that it will have in the log.
    pub(super) fn verify(
        self,
        (register, permits): (&Register, &Permits),
        verification: &VerificationSettings,
        rule_engine: &mut RuleEngine,
        entry: EntryNumber,
        at: Timestamp,
    ) -> io::Result<VerifiedFile> {
        let Self { upload: Upload { name, sender, mut copy, digest, bytes }, documents, packed } = self;
        let mut pending_changes = PendingChanges::default();
        let mut history_batch = HistoryBatch::new(entry, at, sender);
        let mut verdicts = Vec::new();
        let mut verified = Vec::new();
        let mut intake = Verifier { pending_changes: Some(&mut pending_changes), register, verification, rule_engine };
        let arrival = Arrival { receipt: Receipt::At(at), sender: sender.map(|lei| Sender { lei, permits }) };
        for document in documents {
            let member = document.member.clone();
            let reports = document.contents.as_ref().map_or(0, Vec::len);
            let first = verdicts.len();
            intake.verify(document, arrival, &mut |verdict, report| {
                history_batch.add(Some(&verdict), report)?;
                verdicts.push(verdict);
                Ok(())
            })?;
            history_batch.next_document();
            let rejected = verdicts[first..].iter().filter(|verdict| !verdict.is_accepted()).cloned().collect();
            verified.push(DocumentVerdicts { member, reports, rejected });
        }
        let already_packed = copy.seek(io::SeekFrom::Start(packed.iter().map(|piece| piece.bytes).sum()))?;
        let in_log = packed.iter().map(|piece| piece.payload.len() as u64).sum::<u64>() + (bytes - already_packed);
        let bytes_of_files = in_log + verdicts.iter().map(bytes_in_answer).sum::<u64>();
        let (reference, disabled_rules) = (verification.reference.digests(), verification.disabled.codes().clone());
        let fact = Fact::Submission { name, sender, digest, documents: verified, reference, disabled_rules };
        Ok(VerifiedFile { fact, packed, rest: copy, taken: (pending_changes, history_batch), verdicts, bytes_of_files })
    }
}

/// About what a verdict takes in auth.092.
fn bytes_in_answer(verdict: &Verdict) -> u64 {
    let of_rules = verdict.rules.iter().map(|rule| ANSWER_BYTES_FOR_RULE + rule.message.len() as u64);
    ANSWER_BYTES_FOR_REPORT + of_rules.sum::<u64>()
}

/// What a logged file changes. Its verdicts stand as they were given, whatever the rules have become since.
pub(super) fn replay(
    entry: &LogEntry,
    number: EntryNumber,
    file: &mut File,
    register: &Register,
) -> io::Result<Option<(PendingChanges, HistoryBatch)>> {
    let Fact::Submission { documents: verified, sender, .. } = &entry.fact else { return Ok(None) };
    let mut pending_changes = PendingChanges::default();
    let mut history_batch = HistoryBatch::new(number, entry.at, *sender);
    file.rewind()?;
    // Documents go by their place in the file, since two members of a zip archive can have names that read alike.
    let mut documents = read_valid_documents(file, verified)?.into_iter();
    for DocumentVerdicts { reports, rejected, .. } in verified {
        let records = documents.next().filter(|records| records.len() == *reports);
        if *reports == 0 {
            history_batch.add(rejected.first(), None)?;
        } else {
            let records =
                records.ok_or_else(|| io::Error::other("the file no longer reads as it did when it was verified"))?;
            let rejected: HashMap<_, _> = rejected.iter().map(|verdict| (verdict.index, verdict)).collect();
            for (index, located) in records.into_iter().enumerate() {
                let rejection = rejected.get(&Some(index)).copied();
                history_batch.add(rejection, Some(&located.record))?;
                if rejection.is_none() {
                    pending_changes.accept(register, located, entry.at)?;
                }
            }
        }
        history_batch.next_document();
    }
    Ok(Some((pending_changes, history_batch)))
}

/// The reports of each document. One that gave none at intake is not read, and no limit applies: the limits of that day
/// may have been others.
fn read_valid_documents(file: &mut File, verified: &[DocumentVerdicts]) -> io::Result<Vec<Vec<Located>>> {
    let mut documents = Vec::new();
    if verified.iter().all(|document| document.reports == 0) {
        return Ok(documents);
    }
    iso20022::each_member(file, |_, content| {
        let had_reports = verified.get(documents.len()).is_some_and(|document| document.reports > 0);
        let records = match content {
            Ok(xml) if had_reports => {
                let messages = [&*TRADE_REPORTS, &*MARGIN_REPORTS];
                iso20022::read_xml(xml, &messages, &mut ReadBudget::unlimited())?.unwrap_or_default()
            }
            _ => Vec::new(),
        };
        documents.push(records);
        Ok(())
    })?;
    Ok(documents)
}
