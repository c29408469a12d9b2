//! What every member may know: confirmations, and each repository's bulletin of its totals and open cases.

use std::{collections::HashSet, io};

use super::{
    context::{Outgoing, ReconcilerContext},
    storage::RunEvent,
};
use crate::{
    federation::{
        Bulletin, CaseCause, Confirmation, ConfirmedTotals, Content, MemberName, Roster, RunSummary, SecretKey,
        SignedBulletin, Statement,
        wire::{Gossip, MAX_CONFIRMATIONS_IN_RESPONSE, Response},
    },
    reconcile::{Case, Discrepancy, run::Run},
    values::WorkingDay,
};

/// Different confirmations that are kept for one day and two repositories.
/// Honest ones make one, however often they run.
const MAX_CONFIRMATIONS_ALIKE: usize = 16;

/// Returns each two repositories of the day that have none of these confirmations between them.
pub fn absent(
    roster: &Roster,
    day: WorkingDay,
    confirmations: &[(ConfirmedTotals, Confirmation)],
) -> Vec<[MemberName; 2]> {
    let confirmed: HashSet<_> = confirmations.iter().map(|(totals, _)| totals.repositories.each_ref()).collect();
    let mut absent = Vec::new();
    for first in roster.repositories(day.date()) {
        for second in roster.repositories(day.date()) {
            if first < second && !confirmed.contains(&[first, second]) {
                absent.push([first.clone(), second.clone()]);
            }
        }
    }
    absent.sort();
    absent
}

/// The writer of a member's confirmations, cases and bulletins, which knows when a new bulletin is due.
pub(super) struct PublicRecord {
    name: MemberName,
    key: SecretKey,
    /// Whether the totals or the cases may have changed since our last bulletin.
    has_changed: bool,
}

impl PublicRecord {
    pub fn new(name: MemberName, key: SecretKey) -> Self {
        // The process may have stopped between a change and its bulletin.
        Self { name, key, has_changed: true }
    }

    /// Takes note that our bulletin may be out of date.
    pub fn mark_changed(&mut self) {
        self.has_changed = true;
    }

    /// Records a discrepancy, which opens a case or adds to one, unless a case has it already.
    pub fn record_discrepancy(
        &mut self,
        context: &mut ReconcilerContext<'_>,
        discrepancy: Discrepancy,
    ) -> io::Result<()> {
        if !context.storage.cases().has(&discrepancy) {
            context.storage.record(RunEvent::Discrepancy(discrepancy), None)?;
            self.mark_changed();
        }
        Ok(())
    }

    /// Closes the cases that the run has resolved. It waits for the run's results, since only then is it known which
    /// sides are held twice.
    pub fn close_resolved_cases(&mut self, context: &mut ReconcilerContext<'_>, run: &Run) -> io::Result<()> {
        if !run.is_up_to_date() {
            return Ok(());
        }
        // A run that is resumed after an outage says nothing of the days since.
        let is_resolved = |case: &&Case| case.last_day() <= run.day() && run.has_resolved(&case.peer, case.cause);
        let resolved: Vec<_> = context.storage.cases().open().filter(is_resolved).map(|case| case.number).collect();
        for case in resolved {
            let reason = format!("the run of {} agreed", run.day());
            context.storage.record(RunEvent::CaseClosed { case, reason }, None)?;
            self.mark_changed();
        }
        Ok(())
    }

    /// Records that a day was missed. A repository also opens a case with each peer that it had not agreed with, and
    /// publishes a bulletin.
    pub fn record_missed_day(
        &mut self,
        context: &mut ReconcilerContext<'_>,
        outgoing: &mut Vec<Outgoing>,
        day: WorkingDay,
    ) -> io::Result<()> {
        let roster = context.roster;
        if !roster.repositories(day.date()).any(|name| *name == self.name) {
            context.storage.record(RunEvent::Missed(day), None)?;
            return Ok(());
        }
        let confirmations = context.storage.confirmations(day, None)?;
        for peer in roster.repositories(day.date()) {
            let has_agreed = confirmations.iter().any(|(totals, _)| {
                totals.agreed && totals.repositories.contains(peer) && totals.repositories.contains(&self.name)
            });
            if *peer != self.name && !has_agreed {
                let detail = "this node had not finished the day's run at midnight";
                self.record_discrepancy(context, Discrepancy::new(day, peer, CaseCause::Missed, detail, Vec::new()))?;
            }
        }
        context.storage.record(RunEvent::Missed(day), None)?;
        self.publish(context, outgoing, day, None)
    }

    /// Records a confirmation, unless it is known or the two repositories have made too many that day.
    pub fn keep_confirmation(
        &mut self,
        context: &mut ReconcilerContext<'_>,
        totals: ConfirmedTotals,
        confirmation: Confirmation,
    ) -> io::Result<()> {
        let known = context.storage.confirmations(totals.day, Some(&totals.repositories))?;
        if known.len() >= MAX_CONFIRMATIONS_ALIKE || known.iter().any(|(other, _)| *other == totals) {
            return Ok(());
        }
        if context.is_observer(&self.name) {
            self.update_observer_cases(context, &totals, &confirmation, known.first())?;
        }
        context.storage.record(RunEvent::Confirmation(totals, confirmation), None)?;
        Ok(())
    }

    /// Opens an observer's case with a repository whose tally differs from the one in the day's `first` confirmation
    /// of the same two. An agreement on a later day closes it.
    fn update_observer_cases(
        &mut self,
        context: &mut ReconcilerContext<'_>,
        totals: &ConfirmedTotals,
        confirmation: &Confirmation,
        first: Option<&(ConfirmedTotals, Confirmation)>,
    ) -> io::Result<()> {
        for (place, author) in totals.repositories.iter().enumerate() {
            if let Some((first_totals, first_confirmation)) = first
                && first_totals.tallies[place] != totals.tallies[place]
            {
                let detail = format!("it has signed two different tallies with {}", totals.repositories[1 - place]);
                let evidence = vec![first_confirmation.tallies[place].clone(), confirmation.tallies[place].clone()];
                let discrepancy = Discrepancy::new(totals.day, author, CaseCause::Contradiction, detail, evidence);
                self.record_discrepancy(context, discrepancy)?;
            }
            let is_resolved = |case: &&Case| totals.agreed && case.peer == *author && case.last_day() < totals.day;
            let resolved = context.storage.cases().open().find(is_resolved).map(|case| case.number);
            if let Some(case) = resolved {
                let reason = format!("a run of {} agreed", totals.day);
                context.storage.record(RunEvent::CaseClosed { case, reason }, None)?;
            }
        }
        Ok(())
    }

    /// Records a repository's bulletin at an observer, if it is newer than the one that is known.
    pub fn keep_bulletin(&mut self, context: &mut ReconcilerContext<'_>, new: SignedBulletin) -> io::Result<()> {
        if let Some(known) = context.storage.bulletin(&new.author, Some(new.day))? {
            if known.bulletin.version == new.bulletin.version && known.bulletin != new.bulletin {
                let detail = "it has signed two different bulletins of one version";
                let evidence = vec![known.signed, new.signed];
                let discrepancy = Discrepancy::new(new.day, &new.author, CaseCause::Contradiction, detail, evidence);
                return self.record_discrepancy(context, discrepancy);
            }
            if known.bulletin.version >= new.bulletin.version {
                return Ok(());
            }
        }
        context.storage.record(RunEvent::Bulletin(new), None)?;
        Ok(())
    }

    /// Answers a request for our own confirmations and bulletin of a day.
    pub fn answer(&self, context: &ReconcilerContext<'_>, day: WorkingDay) -> io::Result<Response> {
        let all = context.storage.confirmations(day, None)?;
        let ours = all.into_iter().filter(|(totals, _)| totals.repositories.contains(&self.name));
        let confirmations = ours.map(|(_, confirmation)| confirmation).take(MAX_CONFIRMATIONS_IN_RESPONSE).collect();
        let bulletin = context.storage.bulletin(&self.name, Some(day))?.map(|bulletin| bulletin.signed);
        Ok(Response::Confirmations { confirmations, bulletin })
    }

    /// Publishes a bulletin for the latest day that has results or a bulletin, if something may have changed.
    pub fn publish_if_changed(
        &mut self,
        context: &mut ReconcilerContext<'_>,
        outgoing: &mut Vec<Outgoing>,
    ) -> io::Result<()> {
        if !self.has_changed {
            return Ok(());
        }
        let last_bulletin = context.storage.bulletin(&self.name, None)?;
        match (context.storage.last_totals()?, last_bulletin) {
            (Some((day, totals)), last) if last.as_ref().is_none_or(|last| last.day <= day) => {
                self.publish(context, outgoing, day, Some(totals))?;
            }
            (_, Some(last)) => self.publish(context, outgoing, last.day, last.bulletin.totals)?,
            (_, None) => {}
        }
        self.has_changed = false;
        Ok(())
    }

    /// Signs, records and gossips the next version of a day's bulletin, unless it would say nothing new.
    /// With no `totals`, those of the day's last bulletin stand.
    fn publish(
        &self,
        context: &mut ReconcilerContext<'_>,
        outgoing: &mut Vec<Outgoing>,
        day: WorkingDay,
        totals: Option<RunSummary>,
    ) -> io::Result<()> {
        let cases = context.storage.cases().open().map(Case::summary).take(Bulletin::MAX_CASES).collect();
        let mut bulletin = Bulletin { version: 1, totals, cases };
        if let Some(SignedBulletin { bulletin: last, .. }) = context.storage.bulletin(&self.name, Some(day))? {
            bulletin.version = last.version + 1;
            bulletin.totals = totals.or(last.totals);
            if bulletin.totals == last.totals && bulletin.cases == last.cases {
                return Ok(());
            }
        }
        let has_readers = context.roster.members.len() > 1;
        let is_key_valid = context.roster.holder(self.key.public(), day.date()).is_some();
        if !has_readers || !is_key_valid || bulletin.version > Bulletin::MAX_VERSION {
            return Ok(());
        }
        let statement = Statement { author: self.name.clone(), day, content: Content::Bulletin(bulletin.clone()) };
        let signed = statement.sign(&self.key);
        let recorded = SignedBulletin { author: statement.author, day, bulletin, signed: signed.clone() };
        context.storage.record(RunEvent::Bulletin(recorded), None)?;
        outgoing.push(Outgoing::Gossip(Gossip::Bulletin { signed }));
        Ok(())
    }
}
