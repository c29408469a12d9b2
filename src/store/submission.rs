//! A file on its way into the store, and its way back out of the log.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read, Seek},
    path::Path,
};

use super::{
    Register,
    fact::{Entry, Fact, Verified},
};
use crate::{
    derivative::Report,
    iso20022::{self, Document, TRADE_REPORTS},
    values::{Digest, time::Timestamp},
    verify::{Categories, Ledger, Receipt, Verdict},
};

/// Bytes of one file as it is sent.
const MAX_FILE_BYTES: u64 = 4 << 30;

/// A file that has been read, in a copy of our own: what is logged must be what was verified.
pub struct Submission {
    name: String,
    copy: File,
    digest: Digest,
    documents: Vec<Document>,
}

impl Submission {
    /// This is the slow part, and it needs no store.
    pub fn read(name: &str, input: impl Read, scratch_folder: &Path) -> io::Result<Self> {
        let mut copy = tempfile::tempfile_in(scratch_folder)?;
        if io::copy(&mut input.take(MAX_FILE_BYTES + 1), &mut copy)? > MAX_FILE_BYTES {
            return Err(io::Error::new(
                io::ErrorKind::FileTooLarge,
                format!("the file is over {} GiB", MAX_FILE_BYTES >> 30),
            ));
        }
        copy.rewind()?;
        let digest = blake3::Hasher::new().update_reader(&mut copy)?.finalize().into();
        Ok(Self { name: name.into(), digest, documents: documents_of(&mut copy)?, copy })
    }

    pub(super) fn verify(
        self,
        register: &Register,
        categories: &Categories,
        at: Timestamp,
    ) -> io::Result<(Fact, File, Ledger, Vec<Verdict>)> {
        let Self { name, mut copy, digest, documents } = self;
        let (mut ledger, mut verdicts, mut verified) = (Ledger::for_register(), Vec::new(), Vec::new());
        for document in documents {
            let (member, reports) = (document.member.clone(), document.contents.as_ref().map_or(0, Vec::len));
            let given = ledger.verify(register, document, categories, Receipt::At(at))?;
            let rejected = given.iter().filter(|verdict| !verdict.is_accepted()).cloned().collect();
            verified.push(Verified { member, reports, rejected });
            verdicts.extend(given);
        }
        copy.rewind()?;
        Ok((Fact::Submission { name, digest, documents: verified }, copy, ledger, verdicts))
    }
}

fn documents_of(file: &mut File) -> io::Result<Vec<Document>> {
    file.rewind()?;
    iso20022::read_file(file, &[&TRADE_REPORTS])
}

/// What a logged file changes. Its verdicts stand as they were given, whatever the rules have become since.
pub(super) fn replay(entry: &Entry, file: &mut File, register: &Register) -> io::Result<Ledger> {
    let mut ledger = Ledger::for_register();
    let Fact::Submission { documents: verified, .. } = &entry.fact else { return Ok(ledger) };
    let mut documents = documents_of(file)?.into_iter();
    for Verified { member, reports, rejected } in verified.iter().filter(|verified| verified.reports > 0) {
        let contents =
            documents.find(|document| document.member == *member).and_then(|document| document.contents.ok());
        let records = contents.filter(|records| records.len() == *reports);
        let records =
            records.ok_or_else(|| io::Error::other("the file no longer reads as it did when it was verified"))?;
        let rejected: HashSet<_> = rejected.iter().filter_map(|verdict| verdict.index).collect();
        for (_, located) in records.into_iter().enumerate().filter(|(index, _)| !rejected.contains(index)) {
            ledger.accept(register, Report::read(located).map_err(io::Error::other)?, entry.at)?;
        }
    }
    Ok(ledger)
}
