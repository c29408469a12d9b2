//! The steps that need no peer: what is in scope, the local pairs (Article 3(3)(a)), and the lookups for the rest.

use std::{collections::BTreeSet, io};

use serde::{Deserialize, Serialize};

use super::{
    Run, RunConfig, RunCore, RunOutput, RunStage, WorkingSet,
    working_set::{self, Pairing, RunSide},
};
use crate::{
    derivative::{Id, Key},
    federation::{
        Content, MemberName,
        wire::{Framed, Gossip},
    },
    iso20022::Record,
    reconcile::{
        Compared, StoredResult,
        attachment::{can_be_looked_up, pack_lookups},
        scope::both_must_report,
    },
    values::Digest,
};

/// Our lookups while they are made.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Lookups {
    /// The last side that is dealt with.
    after: Vec<u8>,
    /// The last side before the first that waits for its chunk.
    sent_up_to: Vec<u8>,
    #[serde(skip)]
    waiting: Vec<Key>,
    chunks: Vec<Digest>,
}

impl Run {
    pub(super) fn gather(&mut self, working_set: &dyn WorkingSet, after: Option<Id>) -> io::Result<RunStage> {
        let RunCore {
            terms: RunConfig { name, rulebook, batch_sizes, .. },
            reference,
            comparer,
            disclosure,
            day,
            outputs,
            rows,
            ..
        } = &mut self.core;
        let closing_day = day.previous();
        let view = rulebook.closing_view(closing_day);
        let derivatives = working_set.derivatives(after.as_ref(), batch_sizes.slice)?;
        let (mut retired, mut sides) = (Vec::new(), Vec::new());
        for (id, derivative) in &derivatives {
            match derivative
                .state(view, closing_day.date())
                .filter(|state| state.end_dates.end().is_none_or(|end| rulebook.is_recent(end, closing_day)))
            {
                Some(state) if working_set.is_dead(&state.key, *day) || !both_must_report(&state, reference)? => {}
                Some(mut state) => {
                    let mut alone = StoredResult::unpaired(&state, comparer);
                    alone.result.both_must_report = true;
                    disclosure.apply(&mut state.record);
                    sides.push(RunSide { key: state.key, outcome: alone, record: state.record });
                }
                None if derivative.last_active().is_some_and(|last| !rulebook.is_recent(last, closing_day)) => {
                    retired.push(id.clone());
                }
                None => {}
            }
        }
        // Nearly every local pair comes together here, and then neither record need go on the desk.
        let mut sides = sides.into_iter().peekable();
        while let Some(side) = sides.next() {
            let together = match sides.next_if(|next| is_pair(&side, next)) {
                Some(other) => {
                    let [ours, theirs] =
                        [(&side, &other), (&other, &side)].map(|(a, b)| comparer.compare(&a.record, &b.record));
                    [Some(side.at_home(name, ours)), Some(other.at_home(name, theirs))]
                }
                None => [Some(side), None],
            };
            for side in together.iter().flatten() {
                rows.push(working_set::row(working_set::side_at(&side.key), side)?);
            }
        }
        outputs.extend((!retired.is_empty()).then_some(RunOutput::Retire(retired)));
        Ok(match derivatives.into_iter().next_back() {
            Some((last, _)) => RunStage::Gathering { after: Some(last) },
            None => RunStage::Pairing(Lookups {
                after: working_set::SIDES.into(),
                sent_up_to: working_set::SIDES.into(),
                ..Lookups::default()
            }),
        })
    }

    pub(super) fn pair_locally(&mut self, working_set: &dyn WorkingSet, mut lookups: Lookups) -> io::Result<RunStage> {
        let (core, mut done) = (&mut self.core, 0);
        // One more than a slice, so that no pair is cut in two.
        let sides = working_set::sides(working_set, &lookups.after, core.terms.batch_sizes.slice + 1)?;
        for together in sides.chunk_by(is_pair) {
            if done >= core.terms.batch_sizes.slice {
                break;
            }
            done += together.len();
            match together {
                [a, _] if a.outcome.result.paired => {}
                [a, b] => {
                    for (ours, theirs) in [(a, b), (b, a)] {
                        let compared = core.comparer.compare(&ours.record, &theirs.record);
                        let pairing = Pairing { repository: core.terms.name.clone(), compared };
                        core.rows.push(working_set::row(working_set::pairing_at(&ours.key), &vec![pairing])?);
                    }
                }
                _ => lookups.waiting.extend(together.iter().map(|side| side.key.clone()).filter(can_be_looked_up)),
            }
            lookups.after = working_set::side_at(&sides[done - 1].key);
            if lookups.waiting.len() == core.terms.batch_sizes.chunk {
                lookups.send_chunk(core)?;
            }
            if lookups.waiting.is_empty() {
                lookups.sent_up_to.clone_from(&lookups.after);
            }
        }
        if done > 0 {
            return Ok(RunStage::Pairing(lookups));
        }
        if !lookups.waiting.is_empty() {
            lookups.send_chunk(core)?;
        }
        let manifest =
            core.sign(Content::Manifest { rulebook: core.hello.rulebook, chunks: lookups.chunks }, Vec::new());
        self.state.manifest = Some(manifest.signed.clone());
        core.outputs.push_back(RunOutput::Gossip(Gossip::Statement(manifest)));
        Ok(RunStage::Exchanging)
    }
}

fn is_pair(a: &RunSide, b: &RunSide) -> bool {
    a.key.uti == b.key.uti && a.key.mirror().as_ref() == Some(&b.key)
}

impl RunSide {
    fn at_home(self, us: &MemberName, compared: Compared) -> Self {
        let mut outcome = self.outcome.paired(compared);
        (outcome.result.two_sided, outcome.result.repository) = (true, Some(us.to_string()));
        Self { key: self.key, outcome, record: Record::default() }
    }
}

impl Lookups {
    /// After a restart, which has lost those that were waiting.
    pub fn rewind(&mut self) {
        self.after.clone_from(&self.sent_up_to);
    }

    fn send_chunk(&mut self, core: &mut RunCore) -> io::Result<()> {
        let keys = std::mem::take(&mut self.waiting);
        let attachment = pack_lookups(&keys)?;
        let (chunk, digest) = (self.chunks.len().try_into().map_err(io::Error::other)?, Digest::of(&attachment));
        let payload = core.sign(Content::Lookups { chunk, attachment: digest }, attachment);
        self.chunks.push(digest);
        let firms = BTreeSet::from_iter(keys.iter().map(|key| key.counterparty_1));
        core.rows.extend(firms.iter().map(|firm| (working_set::firm_at(firm.as_str()), Vec::new())));
        core.rows.push(working_set::row(working_set::keys_at(chunk), &keys)?);
        core.rows.push((working_set::chunk_at(&core.terms.name, chunk), payload.clone().into_bytes()));
        core.outputs.push_back(RunOutput::Gossip(Gossip::Statement(payload)));
        Ok(())
    }
}
