//! The run with one peer: greet it, find the pairs in its lookups, fetch and compare its details, confirm the totals.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Output, Seat, Surroundings,
    desk::{self, Pairing, Side},
    schedule::Schedule,
};
use crate::{
    derivative::{Field, Key},
    federation::{
        Confirmation, Content, Distrust, Name, Parcel, Signed, Tally,
        wire::{Framed, Gossip, Hello, Request, Response},
    },
    reconcile::{
        Cause, Compared,
        attachment::{unpack_details, unpack_lookups},
    },
    values::{Digest, Uti, excerpt, time::Timestamp},
};

/// Chunks of one repository's lookups: room for 200 million derivatives.
const MAX_CHUNKS: usize = 20_000;
/// Bytes of one chunk, as gossip allows.
const MAX_CHUNK_BYTES: usize = 2 << 20;
/// UTIs that a discrepancy lists.
const MAX_LISTED: usize = 100;

pub(super) struct Exchange {
    pub peer: Name,
    pub schedule: Schedule,
    pub step: Step,
    manifest: Option<Vec<Digest>>,
    /// The chunks on the desk.
    held: BTreeMap<usize, Digest>,
    chunks_matched: usize,
    last_lookup: Vec<u8>,
    /// The pairs found so far. Both repositories number them alike, in the order of the lookups.
    pairs: u64,
    are_pairs_known: bool,
    compared: u64,
    reconciled: u64,
    results: blake3::Hasher,
    /// Our tally, once every pair is compared.
    tally: Option<Signed>,
    held_twice: (u64, Vec<Uti>),
    last_refusal: Option<String>,
    /// Why the exchange failed.
    pub failure: Option<String>,
}

/// What is awaited from a peer, or how the exchange ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Greeting,
    Lookups,
    Details,
    Tallies,
    Confirmed,
    Failed,
}

impl Exchange {
    pub fn new(peer: Name) -> Self {
        Self {
            peer,
            schedule: Schedule::new(),
            step: Step::Greeting,
            manifest: None,
            held: BTreeMap::new(),
            chunks_matched: 0,
            last_lookup: Vec::new(),
            pairs: 0,
            are_pairs_known: false,
            compared: 0,
            reconciled: 0,
            results: blake3::Hasher::new(),
            tally: None,
            held_twice: (0, Vec::new()),
            last_refusal: None,
            failure: None,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.step >= Step::Confirmed
    }

    /// The number of pairs that we share, once all the peer's lookups are matched.
    pub fn pairs(&self) -> Option<u64> {
        self.are_pairs_known.then_some(self.pairs)
    }

    /// Our signed tally, once every pair is compared.
    pub fn tally(&self) -> Option<&Signed> {
        self.tally.as_ref()
    }

    pub fn next_request_at(&self) -> Option<Timestamp> {
        let has_request = !self.is_settled() && (self.step != Step::Lookups || self.missing_chunk() != Some(None));
        self.schedule.due().filter(|_| has_request)
    }

    /// `None` with no manifest; else the first chunk that we lack, if any.
    fn missing_chunk(&self) -> Option<Option<usize>> {
        let manifest = self.manifest.as_ref()?;
        Some((self.chunks_matched..manifest.len()).find(|chunk| self.held.get(chunk) != manifest.get(*chunk)))
    }

    pub fn ask_if_due(&mut self, seat: &mut Seat, now: Timestamp) {
        if self.next_request_at().is_none_or(|due| now < due) {
            return;
        }
        let day = seat.day;
        let request = match (self.step, &self.tally, self.missing_chunk().flatten()) {
            (Step::Greeting, ..) => Request::Hello(seat.hello),
            (Step::Lookups, _, None) => Request::Manifest { day },
            (Step::Lookups, _, Some(chunk)) => Request::Lookups { day, chunk: chunk.try_into().unwrap_or(u32::MAX) },
            (_, None, _) => Request::Details { day, first: self.compared },
            (_, Some(signed), _) => Request::Tally { day, signed: signed.clone() },
        };
        self.schedule.asked();
        seat.outputs.push_back(Output::Ask(self.peer.clone(), request));
    }

    pub fn take_response(
        &mut self,
        seat: &mut Seat,
        around: &mut Surroundings<'_>,
        response: Option<Response>,
    ) -> io::Result<()> {
        self.schedule.answered(around.now);
        match response.filter(|_| !self.is_settled()) {
            Some(Response::Hello(hello)) if self.step == Step::Greeting => self.take_hello(seat, hello),
            Some(Response::Refused { reason }) => self.last_refusal = Some(excerpt(&reason)),
            Some(Response::Ended { reason }) => {
                self.fail(
                    seat,
                    Cause::EndedByPeer,
                    Distrust(format!("it ended the exchange with {:?}", excerpt(&reason))),
                );
            }
            Some(Response::Statement(parcel)) => match parcel.open(around.roster) {
                Ok(statement) if statement.author == self.peer && statement.day == seat.day => {
                    self.take_statement(seat, around, statement.content, parcel)?;
                }
                Ok(_) => {
                    self.fail(seat, Cause::Invalid, "it answered with a statement of another author or day".into())
                }
                Err(distrust) => self.fail(seat, Cause::Invalid, distrust),
            },
            _ => {}
        }
        Ok(())
    }

    fn take_hello(&mut self, seat: &mut Seat, theirs: Hello) {
        if theirs.protocol != seat.hello.protocol {
            let detail = format!("it speaks protocol {}, and we speak {}", theirs.protocol, seat.hello.protocol);
            self.fail(seat, Cause::OtherProtocol, Distrust(detail));
        } else if self.shares_rulebook(seat, theirs.rulebook) {
            self.move_to(Step::Lookups);
        }
    }

    fn shares_rulebook(&mut self, seat: &mut Seat, theirs: Digest) -> bool {
        let ours = seat.hello.rulebook;
        if theirs != ours {
            self.fail(seat, Cause::OtherRulebook, Distrust(format!("its rulebook is {theirs}, and ours is {ours}")));
        }
        theirs == ours
    }

    /// Gossip may have overtaken a response, so a statement counts for what it is, not for what was asked.
    fn take_statement(
        &mut self,
        seat: &mut Seat,
        around: &mut Surroundings<'_>,
        content: Content,
        parcel: Parcel,
    ) -> io::Result<()> {
        match content {
            Content::Lookups { .. } | Content::Manifest { .. } => {
                if self.keep_lookups(seat, around, content, parcel)? {
                    self.schedule.hurry();
                }
            }
            Content::Details { to, pairs, first, .. } if self.step == Step::Details => {
                if (&to, pairs, first) == (&seat.name, self.pairs, self.compared) {
                    return self.compare_details(seat, around, &parcel.attachment);
                }
                let detail = format!(
                    "it sent details for {to} from pair {first} of {pairs}, and we asked from pair {} of {}",
                    self.compared, self.pairs
                );
                self.fail(seat, Cause::Invalid, Distrust(detail));
            }
            Content::Tally { .. } => {
                if let Err(distrust) = self.take_tally(seat, around, parcel.signed) {
                    self.fail(seat, Cause::Invalid, distrust);
                }
            }
            Content::Details { .. } | Content::Notice(_) => {}
        }
        Ok(())
    }

    pub fn hear(
        &mut self,
        seat: &mut Seat,
        around: &mut Surroundings<'_>,
        content: Content,
        parcel: Parcel,
    ) -> io::Result<()> {
        if self.keep_lookups(seat, around, content, parcel)? && self.step == Step::Lookups {
            self.schedule.heard_gossip(around.now);
        }
        Ok(())
    }

    /// True if this brought something new. The first manifest stands, and after it only its own chunks count.
    fn keep_lookups(
        &mut self,
        seat: &mut Seat,
        around: &mut Surroundings<'_>,
        content: Content,
        parcel: Parcel,
    ) -> io::Result<bool> {
        match content {
            _ if self.step > Step::Lookups => Ok(false),
            Content::Manifest { rulebook, chunks } if self.manifest.is_none() => {
                if chunks.len() > MAX_CHUNKS {
                    self.fail(seat, Cause::Invalid, Distrust(format!("its manifest lists over {MAX_CHUNKS} chunks")));
                } else if self.shares_rulebook(seat, rulebook) {
                    self.manifest = Some(chunks);
                }
                Ok(self.manifest.is_some())
            }
            Content::Lookups { chunk, attachment } => {
                let place = chunk as usize;
                let is_listed = self.manifest.as_ref().is_none_or(|manifest| manifest.get(place) == Some(&attachment));
                if !is_listed || parcel.attachment.len() > MAX_CHUNK_BYTES {
                    let detail = format!("its chunk {chunk} is not the manifest's, or is over {MAX_CHUNK_BYTES} bytes");
                    self.fail(seat, Cause::Invalid, Distrust(detail));
                    return Ok(false);
                }
                let is_wanted = match &self.manifest {
                    Some(_) => self.held.get(&place) != Some(&attachment),
                    None => place < MAX_CHUNKS && !self.held.contains_key(&place),
                };
                if is_wanted {
                    around.desk.put(vec![(desk::chunk_at(&self.peer, chunk), parcel.into_bytes())])?;
                    self.held.insert(place, attachment);
                }
                Ok(is_wanted)
            }
            _ => Ok(false),
        }
    }

    /// Matches the peer's next chunk against our sides, which must all be on the desk. False if there is none yet.
    pub fn match_lookups(&mut self, seat: &mut Seat, around: &mut Surroundings<'_>) -> io::Result<bool> {
        let Some(manifest) = self.manifest.as_ref().filter(|_| self.step == Step::Lookups) else { return Ok(false) };
        let Some(next) = manifest.get(self.chunks_matched) else {
            self.are_pairs_known = true;
            self.move_to(Step::Details);
            self.sign_tally_if_done(seat);
            return Ok(true);
        };
        if self.held.get(&self.chunks_matched) != Some(next) {
            return Ok(false);
        }
        let at = desk::chunk_at(&self.peer, self.chunks_matched.try_into().map_err(io::Error::other)?);
        let parcel = Parcel::from_bytes(&around.desk.get(&at)?.unwrap_or_default()).map_err(io::Error::other)?;
        let keys = match unpack_lookups(&parcel.attachment).and_then(|keys| self.in_order(keys)) {
            Ok(keys) => keys,
            Err(distrust) => {
                self.fail(seat, Cause::Invalid, distrust);
                return Ok(true);
            }
        };
        let mut rows = Vec::new();
        for key in keys {
            let Some(mirror) = key.mirror() else { continue };
            let ours = desk::side_at(&mirror);
            if mirror != key && around.desk.get(&desk::side_at(&key))?.is_some() {
                self.note_held_twice(key.uti);
            } else if around.desk.get(&ours)?.is_some() {
                rows.push((desk::shared_at(&self.peer, self.pairs), ours));
                self.pairs += 1;
            }
        }
        seat.outputs.extend((!rows.is_empty()).then_some(Output::Claim(parcel)));
        around.desk.put(rows)?;
        self.chunks_matched += 1;
        Ok(true)
    }

    /// Rising order gives both repositories the same numbering, and keeps a key from being claimed twice.
    fn in_order(&mut self, keys: Vec<Key>) -> Result<Vec<Key>, Distrust> {
        for key in &keys {
            if std::mem::replace(&mut self.last_lookup, key.pair_bytes()) >= self.last_lookup {
                return Err("its lookups are not in rising order".into());
            }
        }
        Ok(keys)
    }

    fn compare_details(&mut self, seat: &mut Seat, around: &mut Surroundings<'_>, attachment: &[u8]) -> io::Result<()> {
        let records = unpack_details(attachment).and_then(|records| match records.len() as u64 {
            len if (1..=self.pairs - self.compared).contains(&len) => Ok(records),
            len => Err(Distrust(format!("it sent {len} derivatives, with {} pairs left", self.pairs - self.compared))),
        });
        let records = match records {
            Ok(records) => records,
            Err(distrust) => {
                self.fail(seat, Cause::Invalid, distrust);
                return Ok(());
            }
        };
        let mut rows = Vec::new();
        for theirs in records {
            let Side { key, record, .. } = desk::shared_side(around.desk, &self.peer, self.compared)?;
            if Key::of(&theirs) != key.mirror() {
                self.fail(
                    seat,
                    Cause::Invalid,
                    Distrust(format!("its details of pair {} are of another derivative", self.compared)),
                );
                break;
            }
            let compared = seat.comparer.compare(&record, &theirs);
            self.count(&key, &compared, seat.name < self.peer);
            // If two repositories hold the other side, the first by name gives the result, whichever answered first.
            let rival: Option<Pairing> = desk::read(around.desk, &desk::pairing_at(&key))?;
            if rival.as_ref().is_none_or(|rival| self.peer < rival.repository) {
                rows.push(desk::row(desk::pairing_at(&key), &Pairing { repository: self.peer.clone(), compared })?);
            }
            if rival.is_some() {
                self.note_held_twice(key.uti);
            }
        }
        around.desk.put(rows)?;
        self.schedule.hurry();
        self.sign_tally_if_done(seat);
        Ok(())
    }

    /// Breaks are named as the repository that is first by name numbers the legs, so that both digests are one.
    fn count(&mut self, key: &Key, compared: &Compared, are_we_first: bool) {
        let fields = compared.breaks.iter().map(|found| if are_we_first { &found.field } else { &found.their_field });
        let fields: BTreeSet<Field> = fields.filter_map(|field| field.parse().ok()).collect();
        let fields: Vec<_> = fields.iter().map(Field::to_string).collect();
        let status = if compared.reconciled { "RECO" } else { "NREC" };
        self.results.update(&key.pair_bytes());
        self.results.update(format!("{status} {} {}\n", compared.valuation.code(), fields.join(",")).as_bytes());
        self.compared += 1;
        self.reconciled += u64::from(compared.reconciled);
    }

    fn sign_tally_if_done(&mut self, seat: &Seat) {
        if self.step == Step::Details && self.compared == self.pairs {
            let tally =
                Tally { paired: self.pairs, reconciled: self.reconciled, results: self.results.finalize().into() };
            self.tally = Some(seat.sign(Content::Tally { with: self.peer.clone(), tally }, Vec::new()).signed);
            self.move_to(Step::Tallies);
        }
    }

    /// Puts the peer's tally beside ours, and tells everyone.
    pub fn take_tally(&mut self, seat: &mut Seat, around: &Surroundings<'_>, theirs: Signed) -> Result<(), Distrust> {
        let Some(ours) = self.tally.clone().filter(|_| self.step == Step::Tallies) else { return Ok(()) };
        let are_we_first = seat.name < self.peer;
        let confirmation = Confirmation { tallies: if are_we_first { [ours, theirs] } else { [theirs, ours] } };
        let confirmed = confirmation.open(around.roster)?;
        if !confirmed.agreed {
            let Tally { paired, reconciled, .. } = confirmed.tallies[usize::from(are_we_first)];
            let detail = format!(
                "the results differ: it has {paired} paired and {reconciled} reconciled, and we have {} and {}",
                self.pairs, self.reconciled
            );
            seat.open_discrepancy(&self.peer, Cause::Disagreement, detail, Vec::new());
        }
        seat.outputs.push_back(Output::Confirmation(confirmed, confirmation.clone()));
        seat.outputs.push_back(Output::Gossip(Gossip::Confirmation(confirmation)));
        self.step = Step::Confirmed;
        Ok(())
    }

    /// Ends the exchange, and opens a discrepancy for what is unfinished or contested.
    pub fn give_up(&mut self, seat: &mut Seat) {
        let awaited = match self.step {
            Step::Greeting => Some("greeting"),
            Step::Lookups => Some("lookups"),
            Step::Details => Some("details"),
            Step::Tallies => Some("tally"),
            Step::Confirmed | Step::Failed => None,
        };
        if let Some(awaited) = awaited {
            let refusal =
                self.last_refusal.take().map(|reason| format!("; it refused with {reason:?}")).unwrap_or_default();
            self.fail(
                seat,
                Cause::Unreachable,
                Distrust(format!("its {awaited} had not come at the cut-off{refusal}")),
            );
        }
        if let (count @ 1.., utis) = std::mem::take(&mut self.held_twice) {
            let detail = format!("sides that it holds are also held here or at a third repository: {count}");
            seat.open_discrepancy(&self.peer, Cause::HeldTwice, detail, utis);
        }
    }

    fn note_held_twice(&mut self, uti: Uti) {
        let (count, utis) = &mut self.held_twice;
        *count += 1;
        utis.extend((utis.len() < MAX_LISTED).then_some(uti));
    }

    fn move_to(&mut self, step: Step) {
        self.step = step;
        self.schedule.hurry();
    }

    fn fail(&mut self, seat: &mut Seat, cause: Cause, Distrust(detail): Distrust) {
        (self.step, self.failure) = (Step::Failed, Some(detail.clone()));
        seat.open_discrepancy(&self.peer, cause, detail, Vec::new());
    }
}
