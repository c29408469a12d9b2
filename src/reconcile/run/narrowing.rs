//! Where two repositories' counts or digests differ, the derivatives that they differ on (Article 3(4)). Each reads
//! the lines behind the other's digest, a page at a time, beside its own.

use std::{collections::VecDeque, io};

use serde::{Deserialize, Serialize};

use super::{Exchange, ExchangeStep, RunCore, RunOutput, WorkingSet, working_set};
use crate::{
    federation::{CaseCause, ProtocolError, Signed, SignedPayload},
    reconcile::{Discrepancy, Disputed, attachment::unpack_lines},
    values::{Digest, Uti, excerpt},
};

/// A peer that counts this many pairs more than we do is not followed to their end.
const MAX_SURPLUS: u64 = 10_000_000;

#[derive(Serialize, Deserialize)]
pub(super) struct Narrowing {
    detail: String,
    their_pairs: u64,
    /// `None` if only the pairs are in dispute, and not their results.
    their_digest: Option<Digest>,
    evidence: Vec<Signed>,
    /// After a restart it begins again.
    #[serde(skip)]
    reading: Box<Reading>,
}

#[derive(Default)]
struct Reading {
    theirs_read: u64,
    their_last_key: Vec<u8>,
    their_lines: blake3::Hasher,
    ours_read: u64,
    ours: VecDeque<Line>,
    disputed: Disputed,
}

struct Line {
    key: Vec<u8>,
    uti: Uti,
    result: String,
}

fn parse(mut text: &[u8]) -> Option<Vec<Line>> {
    let mut lines = Vec::new();
    while !text.is_empty() {
        let mut ends = memchr::memchr_iter(0, text);
        let uti = str::from_utf8(&text[..ends.next()?]).ok()?.parse().ok()?;
        let (key, rest) = text.split_at(ends.nth(1)? + 1);
        let (result, rest) = rest.split_at(memchr::memchr(b'\n', rest)?);
        let is_plain = result.iter().all(|byte| byte.is_ascii_alphanumeric() || b" .,".contains(byte));
        lines.push(Line { key: key.into(), uti, result: String::from_utf8(result.into()).ok().filter(|_| is_plain)? });
        text = &rest[1..];
    }
    Some(lines)
}

impl Narrowing {
    pub fn new(detail: String, their_pairs: u64, their_digest: Option<Digest>, evidence: Vec<Signed>) -> Self {
        Self { detail, their_pairs, their_digest, evidence, reading: Box::default() }
    }

    pub fn read(&self) -> u64 {
        self.reading.theirs_read
    }

    /// `None` if the peer lacks results that it has signed for. After a restart it may have to compare them again.
    fn take_page(&mut self, attachment: &[u8]) -> Result<Option<Vec<Line>>, ProtocolError> {
        let (text, reading) = (unpack_lines(attachment)?, &mut self.reading);
        let left = self.their_pairs - reading.theirs_read;
        let lines = parse(&text).filter(|lines| (left.min(1)..=left).contains(&(lines.len() as u64)));
        let lines = lines.ok_or("its results are not as many lines as it has pairs")?;
        if self.their_digest.is_some() && lines.iter().any(|line| line.result.is_empty()) {
            return Ok(None);
        }
        if !lines.iter().all(|line| std::mem::replace(&mut reading.their_last_key, line.key.clone()) < line.key) {
            return Err("its results are not in rising order".into());
        }
        reading.theirs_read += lines.len() as u64;
        reading.their_lines.update(&text);
        Ok(Some(lines))
    }

    fn outcome(&self) -> String {
        let is_true = self.their_digest.is_none_or(|digest| digest == self.reading.their_lines.finalize().into());
        let doubt = if is_true { "" } else { ", and its lines are not those of its signed digest" };
        format!("{}; derivatives that differ: {}{doubt}", self.detail, self.reading.disputed.count)
    }
}

impl Exchange {
    pub fn dispute_pairs(&mut self, core: &mut RunCore, theirs: u64, signed: Signed) {
        let detail = format!("it counts {theirs} pairs, and we count {}", self.matching.pairs);
        let evidence = self.matching.signed_manifest().cloned().into_iter().chain([signed]).collect();
        self.disagree(core, Narrowing::new(detail, theirs, None, evidence));
    }

    /// The case is opened at once, since the peer may never help to narrow it down.
    pub fn disagree(&mut self, core: &mut RunCore, narrowing: Narrowing) {
        self.note(core, CaseCause::Disagreement, &narrowing.detail, narrowing.evidence.clone());
        let is_credible = narrowing.their_pairs <= self.matching.pairs + MAX_SURPLUS;
        self.move_to(if is_credible { ExchangeStep::Narrowing } else { ExchangeStep::Disagreed });
        self.narrowing = Some(narrowing);
    }

    /// Our next lines from a pair on, and how many they are. A pair that is not compared has only its key.
    pub fn lines(&self, core: &RunCore, working_set: &dyn WorkingSet, first: u64) -> io::Result<(u64, Vec<u8>)> {
        if let Some(page) = working_set::read(working_set, &working_set::lines_at(&self.peer, first))? {
            return Ok(page);
        }
        let (count, mut lines) =
            (self.matching.pairs.saturating_sub(first).min(core.terms.batch_sizes.page as u64), Vec::new());
        for side in working_set::shared_sides(working_set, &self.peer, first, count as usize) {
            lines.extend(side?.key.pair_bytes().into_iter().chain(*b"\n"));
        }
        Ok((count, lines))
    }

    pub fn narrow(
        &mut self,
        core: &mut RunCore,
        working_set: &dyn WorkingSet,
        first: u64,
        payload: SignedPayload,
    ) -> io::Result<()> {
        let Some(mut narrowing) =
            self.narrowing.take_if(|narrowing| self.step == ExchangeStep::Narrowing && narrowing.read() == first)
        else {
            return Ok(());
        };
        let theirs = match narrowing.take_page(&payload.attachment) {
            Ok(Some(theirs)) => theirs,
            Ok(None) => {
                self.narrowing = Some(narrowing);
                return Ok(());
            }
            Err(protocol_error) => {
                self.reject(core, protocol_error, payload);
                return Ok(());
            }
        };
        let (is_last, listed) = (narrowing.read() == narrowing.their_pairs, narrowing.reading.disputed.listed.len());
        for line in theirs.into_iter().map(Some).chain(is_last.then_some(None)) {
            let ours = self.ours_up_to(core, working_set, &mut narrowing.reading, line.as_ref())?;
            let Some(Line { uti, result, .. }) = line else { break };
            let detail = match ours {
                None => "only it has this pair".into(),
                Some(ours) if ours == result || narrowing.their_digest.is_none() => continue,
                Some(ours) => format!("we have {}, and it has {}", ours.trim(), excerpt(result.trim())),
            };
            narrowing.reading.disputed.add(uti, detail);
        }
        if narrowing.reading.disputed.listed.len() > listed {
            core.outputs.push_back(RunOutput::Evidence(payload));
        }
        self.move_to(if is_last { ExchangeStep::Disagreed } else { ExchangeStep::Narrowing });
        if is_last {
            let found = Discrepancy::new(
                core.day,
                &self.peer,
                CaseCause::Disagreement,
                narrowing.outcome(),
                narrowing.evidence,
            );
            core.outputs
                .push_back(RunOutput::Discrepancy(Discrepancy { derivatives: narrowing.reading.disputed, ..found }));
        } else {
            self.narrowing = Some(narrowing);
        }
        Ok(())
    }

    /// Our result for the pair of that line. Our pairs before it, or with no line all that are left, are in dispute.
    fn ours_up_to(
        &self,
        core: &RunCore,
        working_set: &dyn WorkingSet,
        reading: &mut Reading,
        theirs: Option<&Line>,
    ) -> io::Result<Option<String>> {
        loop {
            if reading.ours.is_empty() {
                let (count, lines) = self.lines(core, working_set, reading.ours_read)?;
                reading.ours = parse(&lines).ok_or_else(working_set::damaged)?.into();
                reading.ours_read += count;
            }
            let is_due = reading.ours.front().is_some_and(|ours| theirs.is_none_or(|theirs| ours.key <= theirs.key));
            match is_due.then(|| reading.ours.pop_front()).flatten() {
                Some(ours) if theirs.is_some_and(|theirs| theirs.key == ours.key) => return Ok(Some(ours.result)),
                Some(ours) => _ = reading.disputed.add(ours.uti, "only we have this pair".into()),
                None => return Ok(None),
            }
        }
    }
}
