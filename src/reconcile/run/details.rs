//! A peer's details: comparing them with ours (Article 3(3)(d)), and countersigning the totals (Article 3(4)).

use std::{collections::BTreeSet, io};

use serde::{Deserialize, Serialize};

use super::{
    Desk, Exchange, Output, Seat, Step, Surroundings,
    desk::{self, Pairing, Side},
    narrowing::Narrowing,
};
use crate::{
    derivative::{Field, Key},
    federation::{Cause, Confirmation, Content, Distrust, Name, Parcel, Signed, Statement, Tally, wire::Gossip},
    reconcile::{Compared, attachment::unpack_details},
    values::Uti,
};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Comparing {
    pub compared: u64,
    reconciled: u64,
    /// Of the lines on the desk.
    #[serde(skip)]
    results: blake3::Hasher,
    /// Once every pair is compared.
    pub our_tally: Option<Signed>,
    /// The first stands.
    their_tally: Option<(Tally, Signed)>,
}

/// Breaks are named as the repository that is first by name numbers the legs, so that both digests are one.
fn line(key: &Key, compared: &Compared, are_we_first: bool) -> Vec<u8> {
    let fields = compared.breaks.iter().map(|found| if are_we_first { &found.field } else { &found.their_field });
    let fields: BTreeSet<Field> = fields.filter_map(|field| field.parse().ok()).collect();
    let fields: Vec<_> = fields.iter().map(Field::to_string).collect();
    let status = if compared.reconciled { "RECO" } else { "NREC" };
    [key.pair_bytes(), format!("{status} {} {}\n", compared.valuation.code(), fields.join(",")).into_bytes()].concat()
}

impl Exchange {
    /// Returns each derivative whose other side another peer holds too, with that peer.
    pub fn compare_details(
        &mut self,
        seat: &mut Seat,
        around: Surroundings<'_>,
        parcel: Parcel,
    ) -> io::Result<Vec<(Name, Uti)>> {
        let (first, mut rivals, mut lines) = (self.comparing.compared, Vec::new(), Vec::new());
        let pairs = match self.pair_up(around.desk, &parcel.attachment)? {
            Ok(pairs) => pairs,
            Err(distrust) => {
                self.reject(seat, distrust, parcel);
                return Ok(rivals);
            }
        };
        for (Side { key, record, .. }, theirs) in &pairs {
            let compared = seat.comparer.compare(record, theirs);
            lines.extend(line(key, &compared, seat.terms.name < self.peer));
            self.comparing.reconciled += u64::from(compared.reconciled);
            let mut pairings: Vec<Pairing> = desk::read(around.desk, &desk::pairing_at(key))?.unwrap_or_default();
            if let Some(Pairing { repository: rival, .. }) = pairings.first() {
                self.held_twice.add(key.uti.clone(), format!("{rival} holds that side too"));
                rivals.extend((pairings.len() == 1).then(|| (rival.clone(), key.uti.clone())));
            }
            pairings.push(Pairing { repository: self.peer.clone(), compared });
            seat.rows.push(desk::row(desk::pairing_at(key), &pairings)?);
        }
        self.comparing.compared += pairs.len() as u64;
        self.comparing.results.update(&lines);
        seat.rows.push(desk::row(desk::lines_at(&self.peer, first), &(pairs.len() as u64, lines))?);
        self.schedule.hurry();
        self.count_if_due(seat, around);
        Ok(rivals)
    }

    /// Our sides of the next pairs, each with the peer's details.
    fn pair_up(
        &self,
        desk: &dyn Desk,
        page: &[u8],
    ) -> io::Result<Result<Vec<(Side, crate::iso20022::Record)>, Distrust>> {
        let (first, left) = (self.comparing.compared, self.matching.pairs - self.comparing.compared);
        let records = match unpack_details(page) {
            Ok(records) if (1..=left).contains(&(records.len() as u64)) => records,
            Ok(records) => {
                return Ok(Err(Distrust(format!("it sent {} derivatives, with {left} pairs left", records.len()))));
            }
            Err(distrust) => return Ok(Err(distrust)),
        };
        let pairs: Vec<_> = desk::shared_sides(desk, &self.peer, first, records.len())
            .zip(records)
            .map(|(ours, theirs)| Ok((ours?, theirs)))
            .collect::<io::Result<_>>()?;
        Ok(match (first..).zip(&pairs).find(|(_, (ours, theirs))| Key::of(theirs) != ours.key.mirror()) {
            Some((number, _)) => Err(Distrust(format!("its details of pair {number} are of another derivative"))),
            None => Ok(pairs),
        })
    }

    pub fn rehash(&mut self, seat: &Seat, desk: &dyn Desk) -> io::Result<()> {
        let mut first = 0;
        while first < self.comparing.compared {
            let (count, lines) = self.lines(seat, desk, first)?;
            self.comparing.results.update(&lines);
            first += count;
        }
        Ok(())
    }

    /// Signs our tally once every pair is compared, and countersigns once we have the peer's too.
    pub fn count_if_due(&mut self, seat: &mut Seat, around: Surroundings<'_>) {
        let Comparing { compared: paired, reconciled, ref results, .. } = self.comparing;
        if self.step == Step::Details && paired == self.matching.pairs {
            let tally = Tally { paired, reconciled, results: results.finalize().into() };
            self.comparing.our_tally =
                Some(seat.sign(Content::Tally { with: self.peer.clone(), tally }, Vec::new()).signed);
            self.move_to(Step::Tallies);
        }
        let (Step::Tallies, Some(ours), Some((tally, theirs))) =
            (self.step, self.comparing.our_tally.clone(), self.comparing.their_tally.clone())
        else {
            return;
        };
        let confirmation =
            Confirmation { tallies: if seat.terms.name < self.peer { [ours, theirs] } else { [theirs, ours] } };
        let confirmed = match confirmation.open(around.roster) {
            Ok(confirmed) => confirmed,
            // A roster that came since has taken a key away.
            Err(distrust) => return self.fail(seat, Cause::Invalid, distrust, Vec::new()),
        };
        if confirmed.agreed {
            self.step = Step::Confirmed;
        } else {
            let detail = format!(
                "the results differ: it has {} paired and {} reconciled, and we have {paired} and {reconciled}",
                tally.paired, tally.reconciled
            );
            self.disagree(
                seat,
                Narrowing::new(detail, tally.paired, Some(tally.results), confirmation.tallies.to_vec()),
            );
        }
        seat.outputs.push_back(Output::Confirmation(confirmed, confirmation.clone()));
        seat.outputs.push_back(Output::Gossip(Gossip::Confirmation(confirmation)));
    }

    pub fn take_tally(&mut self, seat: &mut Seat, around: Surroundings<'_>, signed: Signed) -> Result<(), Distrust> {
        if self.comparing.their_tally.as_ref().is_some_and(|(_, known)| *known == signed) {
            return Ok(());
        }
        let tally = match Statement::open(&signed, around.roster)? {
            Statement { author, day, content: Content::Tally { with, tally } }
                if (&author, day, &with) == (&self.peer, seat.day, &seat.terms.name) =>
            {
                tally
            }
            _ => return Err("the statement is not its tally with us of today".into()),
        };
        match self.comparing.their_tally.get_or_insert((tally, signed.clone())) {
            (first, _) if *first == tally => self.count_if_due(seat, around),
            (_, first) => {
                let evidence = vec![first.clone(), signed];
                self.note(seat, Cause::Contradiction, "it has signed two different tallies", evidence);
            }
        }
        Ok(())
    }
}
