//! A peer's lookups: keeping them as they come, and finding the pairs in them (Article 3(3)(b)).

use std::{
    collections::{BTreeMap, HashMap, hash_map::Entry},
    io,
};

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::{Exchange, ExchangeStep, RunContext, RunCore, RunOutput, unmatched, working_set};
use crate::{
    derivative::Key,
    federation::{
        CaseCause, Content, ProtocolError, Signed, SignedPayload,
        wire::{Framed, Hello, MAX_CHUNKS},
    },
    reconcile::attachment::unpack_lookups,
    values::Digest,
};

/// Bytes of one chunk, as gossip allows.
const MAX_CHUNK_BYTES: usize = 2 << 20;
/// Of all one peer's chunks: over 20 bytes for each lookup that a manifest has room for.
const MAX_LOOKUP_BYTES: usize = 4_000 << 20;
/// While a peer's gossip keeps coming, what is missing is probably on its way.
const GOSSIP_GRACE: TimeDelta = TimeDelta::milliseconds(500);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Matching {
    /// The first stands.
    manifest: Option<(Vec<Digest>, Signed)>,
    /// The chunks on the desk that are yet to be matched.
    held: BTreeMap<u32, Digest>,
    bytes: usize,
    matched: u32,
    last_lookup: Vec<u8>,
    /// The pairs found so far. Both repositories number them alike, in the order of the lookups.
    pub pairs: u64,
    is_done: bool,
}

impl Matching {
    /// The number of pairs that we share, once all the peer's lookups are matched.
    pub fn all_pairs(&self) -> Option<u64> {
        self.is_done.then_some(self.pairs)
    }

    pub fn signed_manifest(&self) -> Option<&Signed> {
        self.manifest.as_ref().map(|(_, signed)| signed)
    }

    pub fn has_all(&self) -> bool {
        self.manifest.is_some() && self.missing_chunk().is_none()
    }

    /// The first of the manifest's that we lack.
    pub fn missing_chunk(&self) -> Option<u32> {
        let mut listed = (0..).zip(&self.manifest.as_ref()?.0).skip(self.matched as usize);
        listed.find(|(chunk, digest)| self.held.get(chunk) != Some(digest)).map(|(chunk, _)| chunk)
    }

    /// Rising order gives both repositories the same numbering, and keeps a key from being claimed twice.
    fn in_order(&mut self, keys: Vec<Key>) -> Result<Vec<Key>, ProtocolError> {
        for key in &keys {
            if std::mem::replace(&mut self.last_lookup, key.pair_bytes()) >= self.last_lookup {
                return Err("its lookups are not in rising order".into());
            }
        }
        Ok(keys)
    }
}

impl Exchange {
    pub fn hear(&mut self, core: &mut RunCore, context: RunContext<'_>, content: Content, payload: SignedPayload) {
        if self.keep_lookups(core, content, payload) && self.step == ExchangeStep::Lookups {
            self.backoff.pause_until(context.now + GOSSIP_GRACE);
        }
    }

    /// True if this brought something new. After the manifest, only its own chunks count.
    pub fn keep_lookups(&mut self, core: &mut RunCore, content: Content, payload: SignedPayload) -> bool {
        if let Some((chunks, signed)) = &self.matching.manifest {
            let is_other = match &content {
                Content::Lookups { chunk, attachment } => chunks.get(*chunk as usize) != Some(attachment),
                _ => signed.text != payload.signed.text,
            };
            if is_other {
                let (detail, evidence) =
                    ("it has signed two different sets of lookups", vec![signed.clone(), payload.signed]);
                if self.step <= ExchangeStep::Lookups && !self.matching.has_all() {
                    self.fail(core, CaseCause::Contradiction, detail, evidence);
                } else {
                    self.note(core, CaseCause::Contradiction, detail, evidence);
                }
                return false;
            }
        }
        match content {
            _ if self.step > ExchangeStep::Lookups => return false,
            Content::Manifest { .. } if self.matching.manifest.is_some() => return false,
            Content::Manifest { rulebook, .. } if rulebook != core.hello.rulebook => {
                self.take_hello(core, Hello { rulebook, ..core.hello }, vec![payload.signed]);
                return false;
            }
            Content::Manifest { chunks, .. } if chunks.len() <= MAX_CHUNKS => {
                self.matching.manifest = Some((chunks, payload.signed));
            }
            Content::Lookups { chunk, attachment }
                if (chunk as usize) < MAX_CHUNKS
                    && payload.attachment.len() <= MAX_CHUNK_BYTES
                    && self.matching.bytes <= MAX_LOOKUP_BYTES =>
            {
                let Matching { manifest, held, bytes, matched, .. } = &mut self.matching;
                if chunk < *matched || held.get(&chunk).is_some_and(|held| manifest.is_none() || *held == attachment) {
                    return false;
                }
                held.insert(chunk, attachment);
                *bytes += payload.attachment.len();
                core.rows.push((working_set::chunk_at(&self.peer, chunk), payload.into_bytes()));
            }
            _ => {
                self.fail(core, CaseCause::Invalid, "its lookups are over the limits", vec![payload.signed]);
                return false;
            }
        }
        true
    }

    /// Matches the peer's next chunk against our sides, which must all be on the desk. False if there is none yet.
    pub fn match_lookups(&mut self, core: &mut RunCore, context: RunContext<'_>) -> io::Result<bool> {
        let Some((chunks, _)) = self.matching.manifest.as_ref().filter(|_| self.step == ExchangeStep::Lookups) else {
            return Ok(false);
        };
        let chunk = self.matching.matched;
        let Some(next) = chunks.get(chunk as usize) else {
            self.matching.is_done = true;
            self.move_to(ExchangeStep::Details);
            self.count_if_due(core, context);
            return Ok(true);
        };
        if self.matching.held.get(&chunk) != Some(next) {
            return Ok(false);
        }
        let stored = context.working_set.get(&working_set::chunk_at(&self.peer, chunk))?.unwrap_or_default();
        let payload = SignedPayload::from_bytes(&stored).map_err(io::Error::other)?;
        let keys = match unpack_lookups(&payload.attachment).and_then(|keys| self.matching.in_order(keys)) {
            Ok(keys) => keys,
            Err(protocol_error) => {
                self.reject(core, protocol_error, payload);
                return Ok(true);
            }
        };
        let before = (self.matching.pairs, self.held_twice.count);
        let mut firms = HashMap::new();
        for key in keys {
            let Some(mirror) = key.mirror() else { continue };
            let is_against_ours = match firms.entry(mirror.counterparty_1) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => {
                    *new.insert(context.working_set.has(&working_set::firm_at(mirror.counterparty_1.as_str()))?)
                }
            };
            let ours = working_set::side_at(&mirror);
            if mirror != key && context.working_set.has(&working_set::side_at(&key))? {
                self.held_twice.add(key.uti, "we hold that side too".into());
            } else if is_against_ours && context.working_set.has(&ours)? {
                core.rows.push((working_set::shared_at(&self.peer, self.matching.pairs), ours));
                self.matching.pairs += 1;
            } else if is_against_ours {
                core.rows.extend(unmatched::rows(&key));
            }
        }
        core.outputs
            .extend((before != (self.matching.pairs, self.held_twice.count)).then_some(RunOutput::Evidence(payload)));
        self.matching.held.remove(&chunk);
        self.matching.matched += 1;
        Ok(true)
    }
}
