//! The steps that need no peer: what is in scope, the local pairs (Article 3(3)(a)), and the lookups for the rest.

use std::{collections::BTreeSet, io};

use serde::{Deserialize, Serialize};

use super::{
    Desk, Output, Run, Seat, Stage, Terms,
    desk::{self, Pairing, Side},
};
use crate::{
    derivative::{Id, Key},
    federation::{
        Content, Name,
        wire::{Framed, Gossip},
    },
    iso20022::Record,
    reconcile::{
        Compared, Outcome,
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
    pub(super) fn gather(&mut self, desk: &dyn Desk, after: Option<Id>) -> io::Result<Stage> {
        let Seat {
            terms: Terms { name, rulebook, portions, .. },
            reference,
            comparer,
            disclosure,
            day,
            outputs,
            rows,
            ..
        } = &mut self.seat;
        let closing_day = day.previous();
        let view = rulebook.closing_view(closing_day);
        let derivatives = desk.derivatives(after.as_ref(), portions.slice)?;
        let (mut retired, mut sides) = (Vec::new(), Vec::new());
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
                    sides.push(Side { key: state.key, outcome: alone, record: state.record });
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
                rows.push(desk::row(desk::side_at(&side.key), side)?);
            }
        }
        outputs.extend((!retired.is_empty()).then_some(Output::Retire(retired)));
        Ok(match derivatives.into_iter().next_back() {
            Some((last, _)) => Stage::Gathering { after: Some(last) },
            None => Stage::Pairing(Lookups {
                after: desk::SIDES.into(),
                sent_up_to: desk::SIDES.into(),
                ..Lookups::default()
            }),
        })
    }

    pub(super) fn pair_locally(&mut self, desk: &dyn Desk, mut lookups: Lookups) -> io::Result<Stage> {
        let (seat, mut done) = (&mut self.seat, 0);
        // One more than a slice, so that no pair is cut in two.
        let sides = desk::sides(desk, &lookups.after, seat.terms.portions.slice + 1)?;
        for together in sides.chunk_by(is_pair) {
            if done >= seat.terms.portions.slice {
                break;
            }
            done += together.len();
            match together {
                [a, _] if a.outcome.result.paired => {}
                [a, b] => {
                    for (ours, theirs) in [(a, b), (b, a)] {
                        let compared = seat.comparer.compare(&ours.record, &theirs.record);
                        let pairing = Pairing { repository: seat.terms.name.clone(), compared };
                        seat.rows.push(desk::row(desk::pairing_at(&ours.key), &vec![pairing])?);
                    }
                }
                _ => lookups.waiting.extend(together.iter().map(|side| side.key.clone()).filter(can_be_looked_up)),
            }
            lookups.after = desk::side_at(&sides[done - 1].key);
            if lookups.waiting.len() == seat.terms.portions.chunk {
                lookups.send_chunk(seat)?;
            }
            if lookups.waiting.is_empty() {
                lookups.sent_up_to.clone_from(&lookups.after);
            }
        }
        if done > 0 {
            return Ok(Stage::Pairing(lookups));
        }
        if !lookups.waiting.is_empty() {
            lookups.send_chunk(seat)?;
        }
        let manifest =
            seat.sign(Content::Manifest { rulebook: seat.hello.rulebook, chunks: lookups.chunks }, Vec::new());
        self.state.manifest = Some(manifest.signed.clone());
        seat.outputs.push_back(Output::Gossip(Gossip::Statement(manifest)));
        Ok(Stage::Exchanging)
    }
}

fn is_pair(a: &Side, b: &Side) -> bool {
    a.key.uti == b.key.uti && a.key.mirror().as_ref() == Some(&b.key)
}

impl Side {
    fn at_home(self, us: &Name, compared: Compared) -> Self {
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

    fn send_chunk(&mut self, seat: &mut Seat) -> io::Result<()> {
        let keys = std::mem::take(&mut self.waiting);
        let attachment = pack_lookups(&keys)?;
        let (chunk, digest) = (self.chunks.len().try_into().map_err(io::Error::other)?, Digest::of(&attachment));
        let parcel = seat.sign(Content::Lookups { chunk, attachment: digest }, attachment);
        self.chunks.push(digest);
        let firms = BTreeSet::from_iter(keys.iter().map(|key| key.counterparty_1));
        seat.rows.extend(firms.iter().map(|firm| (desk::firm_at(firm.as_str()), Vec::new())));
        seat.rows.push(desk::row(desk::keys_at(chunk), &keys)?);
        seat.rows.push((desk::chunk_at(&seat.terms.name, chunk), parcel.clone().into_bytes()));
        seat.outputs.push_back(Output::Gossip(Gossip::Statement(parcel)));
        Ok(())
    }
}
