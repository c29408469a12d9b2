//! Finds the derivatives on which two repositories differ, when their counts or digests do (Article 3(4)). Each reads
//! the lines behind the other's digest, a page at a time, beside its own.

use std::{collections::VecDeque, io};

use serde::{Deserialize, Serialize};

use super::{shared_pairs::SharedPairs, working_set};
use crate::{
    federation::{CaseCause, MemberName, ProtocolError, Signed, Tally},
    reconcile::{Discrepancy, Disputed, attachment::unpack_lines},
    values::{Digest, Uti, WorkingDay, excerpt},
};

/// The lines of a peer that counts this many pairs more than we do are not read.
const MAX_SURPLUS: u64 = 10_000_000;

/// The search for the derivatives behind a difference between a peer's totals and ours.
#[derive(Serialize, Deserialize)]
pub(super) struct Narrowing {
    /// How the totals differ, in words.
    detail: String,
    their_pairs: u64,
    /// `None` if only the pairs are in dispute, and not their results.
    their_digest: Option<Digest>,
    evidence: Vec<Signed>,
    /// It is not saved, so after a restart the reading begins again.
    #[serde(skip)]
    merge: Box<LineMerge>,
}

/// The outcome of reading one page of a peer's result lines beside ours.
pub(super) enum NarrowedPage {
    /// The peer lacks results that it has signed for. After a restart it may have to compare them again.
    NotReady,
    /// The page breaks the protocol.
    Invalid(ProtocolError),
    /// The page added nothing to the list of disputed derivatives.
    NothingListed,
    /// The page added to that list, and so is evidence.
    DisputesListed,
}

/// The position in a side-by-side reading of a peer's result lines and ours, and the differences found so far.
#[derive(Default)]
struct LineMerge {
    theirs_read: u64,
    their_last_key: Vec<u8>,
    their_hash: blake3::Hasher,
    ours_read: u64,
    /// Our lines that are read and not yet compared.
    ours: VecDeque<ResultLine>,
    disputed: Disputed,
}

/// One repository's result for one pair, parsed from the text behind its tally.
struct ResultLine {
    key: Vec<u8>,
    uti: Uti,
    result: String,
}

impl Narrowing {
    /// Begins the search when the peer counts other pairs than we do, before any tally.
    pub fn of_pair_counts(ours: u64, theirs: u64, evidence: Vec<Signed>) -> Self {
        let detail = format!("it counts {theirs} pairs, and we count {ours}");
        Self { detail, their_pairs: theirs, their_digest: None, evidence, merge: Box::default() }
    }

    /// Begins the search when the two tallies differ.
    pub fn of_tallies(ours: Tally, theirs: Tally, evidence: Vec<Signed>) -> Self {
        let detail = format!(
            "the results differ: it has {} paired and {} reconciled, and we have {} and {}",
            theirs.paired, theirs.reconciled, ours.paired, ours.reconciled
        );
        Self { detail, their_pairs: theirs.paired, their_digest: Some(theirs.results), evidence, merge: Box::default() }
    }

    /// Whether the peer's count is close enough to ours for its lines to be worth reading.
    pub fn is_credible(&self, our_pairs: u64) -> bool {
        self.their_pairs <= our_pairs + MAX_SURPLUS
    }

    /// Returns the number of the peer's lines that are read, which is also the number of the next.
    pub fn lines_read(&self) -> u64 {
        self.merge.theirs_read
    }

    pub fn has_read_all(&self) -> bool {
        self.lines_read() == self.their_pairs
    }

    /// Returns the discrepancy as it is known before the search.
    pub fn first_discrepancy(&self, day: WorkingDay, peer: &MemberName) -> Discrepancy {
        Discrepancy::new(day, peer, CaseCause::Disagreement, &self.detail, self.evidence.clone())
    }

    /// Returns the discrepancy with the derivatives that the search has found.
    pub fn into_discrepancy(self, day: WorkingDay, peer: &MemberName) -> Discrepancy {
        let is_as_signed = self.their_digest.is_none_or(|digest| digest == self.merge.their_hash.finalize().into());
        let doubt = if is_as_signed { "" } else { ", and its lines are not those of its signed digest" };
        let detail = format!("{}; derivatives that differ: {}{doubt}", self.detail, self.merge.disputed.count);
        let mut discrepancy = Discrepancy::new(day, peer, CaseCause::Disagreement, detail, self.evidence);
        discrepancy.derivatives = self.merge.disputed;
        discrepancy
    }

    /// Compares the peer's next page of lines with ours.
    pub fn read_page(&mut self, shared: &SharedPairs<'_>, attachment: &[u8]) -> io::Result<NarrowedPage> {
        let their_lines = match self.unpack_page(attachment) {
            Ok(Some(lines)) => lines,
            Ok(None) => return Ok(NarrowedPage::NotReady),
            Err(error) => return Ok(NarrowedPage::Invalid(error)),
        };
        let listed_before = self.merge.disputed.listed.len();
        for theirs in their_lines {
            let detail = match self.merge.advance_to(shared, &theirs.key)? {
                None => "only it has this pair".into(),
                Some(ours) if ours == theirs.result || self.their_digest.is_none() => continue,
                Some(ours) => format!("we have {}, and it has {}", ours.trim(), excerpt(theirs.result.trim())),
            };
            self.merge.disputed.add(theirs.uti, detail);
        }
        if self.has_read_all() {
            self.merge.dispute_our_remaining(shared)?;
        }
        if self.merge.disputed.listed.len() > listed_before {
            Ok(NarrowedPage::DisputesListed)
        } else {
            Ok(NarrowedPage::NothingListed)
        }
    }

    /// Checks a page and counts it as read. Returns `None`, and does not count it, if a line lacks its result.
    fn unpack_page(&mut self, attachment: &[u8]) -> Result<Option<Vec<ResultLine>>, ProtocolError> {
        let text = unpack_lines(attachment)?;
        let left = self.their_pairs - self.merge.theirs_read;
        let allowed = left.min(1)..=left;
        let lines = match parse_lines(&text) {
            Some(lines) if allowed.contains(&(lines.len() as u64)) => lines,
            _ => return Err("its results are not as many lines as it has pairs".into()),
        };
        if self.their_digest.is_some() && lines.iter().any(|line| line.result.is_empty()) {
            return Ok(None);
        }
        for line in &lines {
            if line.key <= self.merge.their_last_key {
                return Err("its results are not in rising order".into());
            }
            self.merge.their_last_key.clone_from(&line.key);
        }
        self.merge.theirs_read += lines.len() as u64;
        self.merge.their_hash.update(&text);
        Ok(Some(lines))
    }
}

impl LineMerge {
    /// Returns our result for the pair with this key, if we have that pair. Our pairs before it are in dispute.
    fn advance_to(&mut self, shared: &SharedPairs<'_>, key: &[u8]) -> io::Result<Option<String>> {
        while let Some(ours) = self.next_of_ours(shared)? {
            if ours.key == key {
                return Ok(Some(ours.result));
            }
            if ours.key.as_slice() > key {
                self.ours.push_front(ours);
                break;
            }
            self.dispute_ours(ours);
        }
        Ok(None)
    }

    fn dispute_our_remaining(&mut self, shared: &SharedPairs<'_>) -> io::Result<()> {
        while let Some(ours) = self.next_of_ours(shared)? {
            self.dispute_ours(ours);
        }
        Ok(())
    }

    fn dispute_ours(&mut self, line: ResultLine) {
        self.disputed.add(line.uti, "only we have this pair".into());
    }

    fn next_of_ours(&mut self, shared: &SharedPairs<'_>) -> io::Result<Option<ResultLine>> {
        if self.ours.is_empty() {
            let page = shared.lines(self.ours_read)?;
            self.ours = parse_lines(&page.text).ok_or_else(working_set::damaged)?.into();
            self.ours_read += page.count;
        }
        Ok(self.ours.pop_front())
    }
}

/// Parses lines that each have a UTI and two counterparties, with a zero byte after each of the three, and then
/// a result.
fn parse_lines(mut text: &[u8]) -> Option<Vec<ResultLine>> {
    let mut lines = Vec::new();
    while !text.is_empty() {
        let mut zeros = memchr::memchr_iter(0, text);
        let uti_len = zeros.next()?;
        let key_len = zeros.nth(1)? + 1;
        let uti = str::from_utf8(&text[..uti_len]).ok()?.parse().ok()?;
        let (key, rest) = text.split_at(key_len);
        let (result, rest) = rest.split_at(memchr::memchr(b'\n', rest)?);
        if !result.iter().all(|byte| byte.is_ascii_alphanumeric() || b" .,".contains(byte)) {
            return None;
        }
        lines.push(ResultLine { key: key.into(), uti, result: str::from_utf8(result).ok()?.into() });
        text = &rest[1..];
    }
    Some(lines)
}
