//! A peer's details: comparing them with ours (Article 3(3)(d)), and countersigning the totals (Article 3(4)).

use std::{collections::BTreeSet, io};

use serde::{Deserialize, Serialize};

use super::{
    Exchange, ExchangeStep, RunContext, RunCore, RunOutput, WorkingSet,
    narrowing::Narrowing,
    working_set::{self, Pairing, RunSide},
};
use crate::{
    derivative::{Field, Key},
    federation::{
        CaseCause, Confirmation, Content, MemberName, ProtocolError, Signed, SignedPayload, Statement, Tally,
        wire::Gossip,
    },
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
        core: &mut RunCore,
        context: RunContext<'_>,
        payload: SignedPayload,
    ) -> io::Result<Vec<(MemberName, Uti)>> {
        let (first, mut rivals, mut lines) = (self.comparing.compared, Vec::new(), Vec::new());
        let pairs = match self.pair_up(context.working_set, &payload.attachment)? {
            Ok(pairs) => pairs,
            Err(protocol_error) => {
                self.reject(core, protocol_error, payload);
                return Ok(rivals);
            }
        };
        for (RunSide { key, record, .. }, theirs) in &pairs {
            let compared = core.comparer.compare(record, theirs);
            lines.extend(line(key, &compared, core.terms.name < self.peer));
            self.comparing.reconciled += u64::from(compared.reconciled);
            let mut pairings: Vec<Pairing> =
                working_set::read(context.working_set, &working_set::pairing_at(key))?.unwrap_or_default();
            if let Some(Pairing { repository: rival, .. }) = pairings.first() {
                self.held_twice.add(key.uti.clone(), format!("{rival} holds that side too"));
                rivals.extend((pairings.len() == 1).then(|| (rival.clone(), key.uti.clone())));
            }
            pairings.push(Pairing { repository: self.peer.clone(), compared });
            core.rows.push(working_set::row(working_set::pairing_at(key), &pairings)?);
        }
        self.comparing.compared += pairs.len() as u64;
        self.comparing.results.update(&lines);
        core.rows.push(working_set::row(working_set::lines_at(&self.peer, first), &(pairs.len() as u64, lines))?);
        self.backoff.hurry();
        self.count_if_due(core, context);
        Ok(rivals)
    }

    /// Our sides of the next pairs, each with the peer's details.
    fn pair_up(
        &self,
        working_set: &dyn WorkingSet,
        page: &[u8],
    ) -> io::Result<Result<Vec<(RunSide, crate::iso20022::Record)>, ProtocolError>> {
        let (first, left) = (self.comparing.compared, self.matching.pairs - self.comparing.compared);
        let records = match unpack_details(page) {
            Ok(records) if (1..=left).contains(&(records.len() as u64)) => records,
            Ok(records) => {
                return Ok(Err(ProtocolError(format!(
                    "it sent {} derivatives, with {left} pairs left",
                    records.len()
                ))));
            }
            Err(protocol_error) => return Ok(Err(protocol_error)),
        };
        let pairs: Vec<_> = working_set::shared_sides(working_set, &self.peer, first, records.len())
            .zip(records)
            .map(|(ours, theirs)| Ok((ours?, theirs)))
            .collect::<io::Result<_>>()?;
        Ok(match (first..).zip(&pairs).find(|(_, (ours, theirs))| Key::of(theirs) != ours.key.mirror()) {
            Some((number, _)) => Err(ProtocolError(format!("its details of pair {number} are of another derivative"))),
            None => Ok(pairs),
        })
    }

    pub fn rehash(&mut self, core: &RunCore, working_set: &dyn WorkingSet) -> io::Result<()> {
        let mut first = 0;
        while first < self.comparing.compared {
            let (count, lines) = self.lines(core, working_set, first)?;
            self.comparing.results.update(&lines);
            first += count;
        }
        Ok(())
    }

    /// Signs our tally once every pair is compared, and countersigns once we have the peer's too.
    pub fn count_if_due(&mut self, core: &mut RunCore, context: RunContext<'_>) {
        let Comparing { compared: paired, reconciled, ref results, .. } = self.comparing;
        if self.step == ExchangeStep::Details && paired == self.matching.pairs {
            let tally = Tally { paired, reconciled, results: results.finalize().into() };
            self.comparing.our_tally =
                Some(core.sign(Content::Tally { with: self.peer.clone(), tally }, Vec::new()).signed);
            self.move_to(ExchangeStep::Tallies);
        }
        let (ExchangeStep::Tallies, Some(ours), Some((tally, theirs))) =
            (self.step, self.comparing.our_tally.clone(), self.comparing.their_tally.clone())
        else {
            return;
        };
        let confirmation =
            Confirmation { tallies: if core.terms.name < self.peer { [ours, theirs] } else { [theirs, ours] } };
        let confirmed = match confirmation.open(context.roster) {
            Ok(confirmed) => confirmed,
            // A roster that came since has taken a key away.
            Err(protocol_error) => return self.fail(core, CaseCause::Invalid, protocol_error, Vec::new()),
        };
        if confirmed.agreed {
            self.step = ExchangeStep::Confirmed;
        } else {
            let detail = format!(
                "the results differ: it has {} paired and {} reconciled, and we have {paired} and {reconciled}",
                tally.paired, tally.reconciled
            );
            self.disagree(
                core,
                Narrowing::new(detail, tally.paired, Some(tally.results), confirmation.tallies.to_vec()),
            );
        }
        core.outputs.push_back(RunOutput::Confirmation(confirmed, confirmation.clone()));
        core.outputs.push_back(RunOutput::Gossip(Gossip::Confirmation(confirmation)));
    }

    pub fn take_tally(
        &mut self,
        core: &mut RunCore,
        context: RunContext<'_>,
        signed: Signed,
    ) -> Result<(), ProtocolError> {
        if self.comparing.their_tally.as_ref().is_some_and(|(_, known)| *known == signed) {
            return Ok(());
        }
        let tally = match Statement::open(&signed, context.roster)? {
            Statement { author, day, content: Content::Tally { with, tally } }
                if (&author, day, &with) == (&self.peer, core.day, &core.terms.name) =>
            {
                tally
            }
            _ => return Err("the statement is not its tally with us of today".into()),
        };
        match self.comparing.their_tally.get_or_insert((tally, signed.clone())) {
            (first, _) if *first == tally => self.count_if_due(core, context),
            (_, first) => {
                let evidence = vec![first.clone(), signed];
                self.note(core, CaseCause::Contradiction, "it has signed two different tallies", evidence);
            }
        }
        Ok(())
    }
}
