//! What every member may know: confirmations, and each repository's bulletin.

use std::io;

use super::{Outgoing, Reconciler, ReconcilerContext, RunEvent};
use crate::{
    federation::{
        Bulletin, CaseCause, Confirmation, ConfirmedTotals, Content, MemberName, Roster, RunSummary, SignedBulletin,
        Statement,
        wire::{Gossip, MAX_CONFIRMATIONS_IN_RESPONSE, Response},
    },
    reconcile::{Case, Discrepancy},
    values::WorkingDay,
};

/// Different confirmations that are kept for one day and two repositories. A run that is repeated says the same.
const MAX_CONFIRMATIONS_ALIKE: usize = 16;

/// Each two repositories of the day that are in none of these.
pub fn absent(
    roster: &Roster,
    day: WorkingDay,
    confirmations: &[(ConfirmedTotals, Confirmation)],
) -> Vec<[MemberName; 2]> {
    let names = || roster.repositories(day.date());
    let pairs =
        names().flat_map(|first| names().filter(move |second| first < *second).map(move |second| [first, second]));
    let seen: std::collections::HashSet<_> =
        confirmations.iter().map(|(confirmed, _)| confirmed.repositories.each_ref()).collect();
    let mut absent: Vec<_> =
        pairs.filter(|pair| !seen.contains(pair)).map(|pair| pair.map(MemberName::clone)).collect();
    absent.sort();
    absent
}

impl Reconciler {
    pub(super) fn keep_confirmation(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        confirmed: ConfirmedTotals,
        confirmation: Confirmation,
    ) -> io::Result<()> {
        let known = at.storage.confirmations(confirmed.day, Some(&confirmed.repositories))?;
        if known.len() >= MAX_CONFIRMATIONS_ALIKE || known.iter().any(|(other, _)| *other == confirmed) {
            return Ok(());
        }
        if self.is_observer(at) {
            self.hold_to_account(at, (&confirmed, &confirmation), known.first())?;
        }
        at.storage.record(RunEvent::Confirmation(confirmed, confirmation), None).map(drop)
    }

    /// An observer's own cases are those of repositories that tell it two things.
    fn hold_to_account(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        (confirmed, signed): (&ConfirmedTotals, &Confirmation),
        first: Option<&(ConfirmedTotals, Confirmation)>,
    ) -> io::Result<()> {
        for (side, author) in confirmed.repositories.iter().enumerate() {
            if let Some((_, first)) = first.filter(|(first, _)| first.tallies[side] != confirmed.tallies[side]) {
                let detail = format!("it has signed two different tallies with {}", confirmed.repositories[1 - side]);
                let evidence = vec![first.tallies[side].clone(), signed.tallies[side].clone()];
                self.note(at, Discrepancy::new(confirmed.day, author, CaseCause::Contradiction, detail, evidence))?;
            }
            let is_past = |case: &&Case| confirmed.agreed && case.peer == *author && case.last_day() < confirmed.day;
            let past = at.storage.cases().open().find(is_past).map(|case| case.number);
            if let Some(case) = past {
                at.storage.record(
                    RunEvent::CaseClosed { case, reason: format!("a run of {} agreed", confirmed.day) },
                    None,
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn keep_bulletin(&mut self, at: &mut ReconcilerContext<'_>, posted: SignedBulletin) -> io::Result<()> {
        match at.storage.bulletin(&posted.author, Some(posted.day))? {
            Some(known) if known.bulletin.version == posted.bulletin.version && known.bulletin != posted.bulletin => {
                let (detail, evidence) =
                    ("it has signed two different bulletins of one version", vec![known.signed, posted.signed]);
                self.note(at, Discrepancy::new(posted.day, &posted.author, CaseCause::Contradiction, detail, evidence))
            }
            Some(known) if known.bulletin.version >= posted.bulletin.version => Ok(()),
            _ => at.storage.record(RunEvent::Bulletin(posted), None).map(drop),
        }
    }

    pub(super) fn give_record(&self, at: &ReconcilerContext<'_>, day: WorkingDay) -> io::Result<Response> {
        let ours = at
            .storage
            .confirmations(day, None)?
            .into_iter()
            .filter(|(confirmed, _)| confirmed.repositories.contains(&self.terms.name));
        Ok(Response::Confirmations {
            confirmations: ours.map(|(_, confirmation)| confirmation).take(MAX_CONFIRMATIONS_IN_RESPONSE).collect(),
            bulletin: at.storage.bulletin(&self.terms.name, Some(day))?.map(|posted| posted.signed),
        })
    }

    /// A run that has yet to give its first results will have more to tell.
    pub(super) fn post_news(&mut self, at: &mut ReconcilerContext<'_>) -> io::Result<()> {
        if !self.has_news || self.run.as_ref().is_some_and(|run| !run.is_over() && !run.has_concluded()) {
            return Ok(());
        }
        let last = at.storage.bulletin(&self.terms.name, None)?.map(|last| (last.day, last.bulletin.totals));
        let of_run = at.storage.last_totals()?.map(|(day, totals)| (day, Some(totals)));
        let latest = last.into_iter().chain(of_run).max_by_key(|(day, _)| *day);
        latest.map_or(Ok(()), |(day, totals)| self.post(at, day, totals))?;
        self.has_news = false;
        Ok(())
    }

    /// With no totals, those that were last given for the day stand.
    pub(super) fn post(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        day: WorkingDay,
        totals: Option<RunSummary>,
    ) -> io::Result<()> {
        let (author, key) = (self.terms.name.clone(), &self.terms.key);
        let last = at.storage.bulletin(&author, Some(day))?.map(|last| last.bulletin);
        let totals = totals.or(last.as_ref().and_then(|last| last.totals));
        let cases: Vec<_> = at.storage.cases().open().map(Case::summary).take(Bulletin::MAX_CASES).collect();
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
        at.storage
            .record(RunEvent::Bulletin(SignedBulletin { author, day, bulletin, signed: signed.clone() }), None)?;
        self.outgoing.push(Outgoing::Gossip(Gossip::Bulletin { signed }));
        Ok(())
    }
}
