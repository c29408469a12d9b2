//! What every member may know: confirmations, and each repository's bulletin.

use std::io;

use super::{Minute, Outgoing, Participant, Setting};
use crate::{
    federation::{
        Bulletin, Cause, Confirmation, Confirmed, Content, Name, Posted, Roster, Statement, Summary,
        wire::{Gossip, MAX_CONFIRMATIONS_IN_RESPONSE, Response},
    },
    reconcile::{Case, Discrepancy},
    values::WorkingDay,
};

/// Different confirmations that are kept for one day and two repositories. A run that is repeated says the same.
const MAX_CONFIRMATIONS_ALIKE: usize = 16;

/// Each two repositories of the day that are in none of these.
pub fn absent(roster: &Roster, day: WorkingDay, confirmations: &[(Confirmed, Confirmation)]) -> Vec<[Name; 2]> {
    let names = || roster.repositories(day.date());
    let pairs =
        names().flat_map(|first| names().filter(move |second| first < *second).map(move |second| [first, second]));
    let seen: std::collections::HashSet<_> =
        confirmations.iter().map(|(confirmed, _)| confirmed.repositories.each_ref()).collect();
    let mut absent: Vec<_> = pairs.filter(|pair| !seen.contains(pair)).map(|pair| pair.map(Name::clone)).collect();
    absent.sort();
    absent
}

impl Participant {
    pub(super) fn keep_confirmation(
        &mut self,
        at: &mut Setting<'_>,
        confirmed: Confirmed,
        confirmation: Confirmation,
    ) -> io::Result<()> {
        let known = at.office.confirmations(confirmed.day, Some(&confirmed.repositories))?;
        if known.len() >= MAX_CONFIRMATIONS_ALIKE || known.iter().any(|(other, _)| *other == confirmed) {
            return Ok(());
        }
        if self.is_observer(at) {
            self.hold_to_account(at, (&confirmed, &confirmation), known.first())?;
        }
        at.office.record(Minute::Confirmation(confirmed, confirmation), None).map(drop)
    }

    /// An observer's own cases are those of repositories that tell it two things.
    fn hold_to_account(
        &mut self,
        at: &mut Setting<'_>,
        (confirmed, signed): (&Confirmed, &Confirmation),
        first: Option<&(Confirmed, Confirmation)>,
    ) -> io::Result<()> {
        for (side, author) in confirmed.repositories.iter().enumerate() {
            if let Some((_, first)) = first.filter(|(first, _)| first.tallies[side] != confirmed.tallies[side]) {
                let detail = format!("it has signed two different tallies with {}", confirmed.repositories[1 - side]);
                let evidence = vec![first.tallies[side].clone(), signed.tallies[side].clone()];
                self.note(at, Discrepancy::new(confirmed.day, author, Cause::Contradiction, detail, evidence))?;
            }
            let is_past = |case: &&Case| confirmed.agreed && case.peer == *author && case.last_day() < confirmed.day;
            let past = at.office.cases().open().find(is_past).map(|case| case.number);
            if let Some(case) = past {
                at.office
                    .record(Minute::CaseClosed { case, reason: format!("a run of {} agreed", confirmed.day) }, None)?;
            }
        }
        Ok(())
    }

    pub(super) fn keep_bulletin(&mut self, at: &mut Setting<'_>, posted: Posted) -> io::Result<()> {
        match at.office.bulletin(&posted.author, Some(posted.day))? {
            Some(known) if known.bulletin.version == posted.bulletin.version && known.bulletin != posted.bulletin => {
                let (detail, evidence) =
                    ("it has signed two different bulletins of one version", vec![known.signed, posted.signed]);
                self.note(at, Discrepancy::new(posted.day, &posted.author, Cause::Contradiction, detail, evidence))
            }
            Some(known) if known.bulletin.version >= posted.bulletin.version => Ok(()),
            _ => at.office.record(Minute::Bulletin(posted), None).map(drop),
        }
    }

    pub(super) fn give_record(&self, at: &Setting<'_>, day: WorkingDay) -> io::Result<Response> {
        let ours = at
            .office
            .confirmations(day, None)?
            .into_iter()
            .filter(|(confirmed, _)| confirmed.repositories.contains(&self.terms.name));
        Ok(Response::Confirmations {
            confirmations: ours.map(|(_, confirmation)| confirmation).take(MAX_CONFIRMATIONS_IN_RESPONSE).collect(),
            bulletin: at.office.bulletin(&self.terms.name, Some(day))?.map(|posted| posted.signed),
        })
    }

    /// A run that has yet to give its first results will have more to tell.
    pub(super) fn post_news(&mut self, at: &mut Setting<'_>) -> io::Result<()> {
        if !self.has_news || self.run.as_ref().is_some_and(|run| !run.is_over() && !run.has_concluded()) {
            return Ok(());
        }
        let last = at.office.bulletin(&self.terms.name, None)?.map(|last| (last.day, last.bulletin.totals));
        let of_run = at.office.last_totals()?.map(|(day, totals)| (day, Some(totals)));
        let latest = last.into_iter().chain(of_run).max_by_key(|(day, _)| *day);
        latest.map_or(Ok(()), |(day, totals)| self.post(at, day, totals))?;
        self.has_news = false;
        Ok(())
    }

    /// With no totals, those that were last given for the day stand.
    pub(super) fn post(&mut self, at: &mut Setting<'_>, day: WorkingDay, totals: Option<Summary>) -> io::Result<()> {
        let (author, key) = (self.terms.name.clone(), &self.terms.key);
        let last = at.office.bulletin(&author, Some(day))?.map(|last| last.bulletin);
        let totals = totals.or(last.as_ref().and_then(|last| last.totals));
        let cases: Vec<_> = at.office.cases().open().map(Case::summary).take(Bulletin::MAX_CASES).collect();
        let version = last.as_ref().map_or(1, |last| last.version + 1);
        let is_heard = at.roster.members.len() > 1 && at.roster.holder(key.public(), day.date()).is_some();
        if !is_heard
            || version > Bulletin::MAX_VERSION
            || last.is_some_and(|last| (last.totals, &last.cases) == (totals, &cases))
        {
            return Ok(());
        }
        let bulletin = Bulletin { version, totals, cases };
        let signed = Statement { author: author.clone(), day, content: Content::Bulletin(bulletin.clone()) }.sign(key);
        at.office.record(Minute::Bulletin(Posted { author, day, bulletin, signed: signed.clone() }), None)?;
        self.outgoing.push(Outgoing::Gossip(Gossip::Bulletin { signed }));
        Ok(())
    }
}
