//! The steps that need no peer: what is in scope, the local pairs (Article 3(3)(a)), and the lookups for the rest.

use std::io;

use super::{
    Desk, Output, Run, SLICE, Seat, Stage,
    desk::{self, Pairing, Side},
};
use crate::{
    derivative::{Id, Key},
    federation::{
        Content,
        wire::{Framed, Gossip},
    },
    reconcile::{
        Outcome,
        attachment::{MAX_LOOKUPS_IN_CHUNK, can_be_looked_up, pack_lookups},
        scope::both_must_report,
    },
    values::Digest,
};

/// Our lookups while they are made.
#[derive(Default)]
pub(super) struct Lookups {
    waiting: Vec<Key>,
    chunks: Vec<Digest>,
}

impl Run {
    pub(super) fn gather(&mut self, desk: &mut dyn Desk, after: Option<Id>) -> io::Result<Stage> {
        let Seat { rulebook, reference, comparer, disclosure, day, outputs, .. } = &mut self.seat;
        let closing_day = day.previous();
        let view = rulebook.closing_view(closing_day);
        let derivatives = desk.derivatives(after.as_ref(), SLICE)?;
        let (mut rows, mut retired) = (Vec::new(), Vec::new());
        for (id, derivative) in &derivatives {
            match derivative
                .state(view, closing_day.date())
                .filter(|state| state.life.end().is_none_or(|end| rulebook.is_recent(end, closing_day)))
            {
                Some(state) if desk.is_dead(&state.key, *day) || !both_must_report(&state, reference)? => {}
                Some(mut state) => {
                    let mut alone = Outcome::unpaired(&state, comparer);
                    alone.result.both_must_report = true;
                    disclosure.apply(&mut state.record);
                    rows.push(desk::row(
                        desk::side_at(&state.key),
                        &Side { key: state.key, alone, record: state.record },
                    )?);
                }
                None if derivative.last_active().is_some_and(|last| !rulebook.is_recent(last, closing_day)) => {
                    retired.push(id.clone());
                }
                None => {}
            }
        }
        desk.put(rows)?;
        outputs.extend((!retired.is_empty()).then_some(Output::Retire(retired)));
        Ok(match derivatives.into_iter().next_back() {
            Some((last, _)) => Stage::Gathering { after: Some(last) },
            None => Stage::Pairing { after: desk::SIDES.into(), lookups: Lookups::default() },
        })
    }

    pub(super) fn pair_locally(
        &mut self,
        desk: &mut dyn Desk,
        after: &[u8],
        mut lookups: Lookups,
    ) -> io::Result<Stage> {
        // One more than a slice, so that no pair is cut in two.
        let sides = desk::sides(desk, after, SLICE + 1)?;
        let (mut rows, mut last) = (Vec::new(), None);
        let is_pair = |a: &Side, b: &Side| a.key.uti == b.key.uti && a.key.mirror().as_ref() == Some(&b.key);
        let mut done = 0;
        for together in sides.chunk_by(is_pair) {
            if done >= SLICE {
                break;
            }
            done += together.len();
            last = together.last();
            match together {
                [a, b] => {
                    for (ours, theirs) in [(a, b), (b, a)] {
                        let compared = self.seat.comparer.compare(&ours.record, &theirs.record);
                        let pairing = Pairing { repository: self.seat.name.clone(), compared };
                        rows.push(desk::row(desk::pairing_at(&ours.key), &pairing)?);
                    }
                }
                _ => lookups.waiting.extend(together.iter().map(|side| side.key.clone()).filter(can_be_looked_up)),
            }
            if lookups.waiting.len() == MAX_LOOKUPS_IN_CHUNK {
                lookups.send_chunk(&mut self.seat, desk)?;
            }
        }
        desk.put(rows)?;
        if let Some(last) = last {
            return Ok(Stage::Pairing { after: desk::side_at(&last.key), lookups });
        }
        if !lookups.waiting.is_empty() {
            lookups.send_chunk(&mut self.seat, desk)?;
        }
        let manifest = Content::Manifest { rulebook: self.seat.hello.rulebook, chunks: lookups.chunks };
        let manifest = self.manifest.insert(self.seat.sign(manifest, Vec::new()));
        self.seat.outputs.push_back(Output::Gossip(Gossip::Statement(manifest.clone())));
        Ok(Stage::Exchanging)
    }
}

impl Lookups {
    fn send_chunk(&mut self, seat: &mut Seat, desk: &mut dyn Desk) -> io::Result<()> {
        let attachment = pack_lookups(&std::mem::take(&mut self.waiting))?;
        let (chunk, digest) = (self.chunks.len().try_into().map_err(io::Error::other)?, Digest::of(&attachment));
        let parcel = seat.sign(Content::Lookups { chunk, attachment: digest }, attachment);
        self.chunks.push(digest);
        desk.put(vec![(desk::chunk_at(&seat.name, chunk), parcel.clone().into_bytes())])?;
        seat.outputs.push_back(Output::Gossip(Gossip::Statement(parcel)));
        Ok(())
    }
}
