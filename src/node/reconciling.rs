//! Gives the participant its store, roster and time, carries its messages, and shows how it stands.

use std::io;

use super::{RunProgress, engine::Engine};
use crate::{
    federation::MemberRole,
    network::Command,
    reconcile::{
        reconciler::{Outgoing, Reconciler, ReconcilerContext, RunStatus, absent},
        run::ExchangeStep,
    },
    store::StoreForRun,
    values::{WorkingDay, time::Timestamp},
};

impl Engine {
    /// If the call fails, the run is given up, and the timetable begins it again.
    pub fn with_reconciler<T>(
        &mut self,
        call: impl FnOnce(&mut Reconciler, &mut ReconcilerContext<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        let (now, entries) = (self.now(), self.store.entries());
        let storage = &mut StoreForRun { store: &mut self.store, scratch: &mut self.scratch, now };
        let returned = call(&mut self.reconciler, &mut ReconcilerContext { storage, roster: &self.roster, now })
            .inspect_err(|error| self.stop_run(error))?;
        for outgoing in self.reconciler.poll_outgoing() {
            self.network.send(match outgoing {
                Outgoing::Gossip(gossip) => Command::Publish(gossip),
                Outgoing::Ask { peer, request, token } => Command::Ask { peer, request, token },
            })?;
        }
        // Whoever waits for the run's end must then find its results, and its files due.
        if self.store.entries() != entries {
            self.publish();
            self.send_what_is_due();
        }
        self.show_standing(self.store.entries() != entries)?;
        Ok(returned)
    }

    pub fn stop_run(&mut self, error: &io::Error) {
        self.reconciler.abandon_run();
        self.watched = None;
        self.status_watch
            .update(|status| (status.run, status.run_day) = (RunProgress::Failed(error.to_string()), None));
    }

    pub fn resume_run(&mut self) -> io::Result<()> {
        let (reference, now) = (self.verification.reference.clone(), self.now());
        let cut_off = self.settings.config.schedule.cut_off(WorkingDay::of(now), now);
        self.with_reconciler(|reconciler, at| reconciler.resume(at, &reference, cut_off))
    }

    pub fn begin_run(&mut self, day: WorkingDay, cut_off: Timestamp, by: Option<&str>) -> io::Result<()> {
        let today = self.now_with_updates_applied()?.date_naive();
        if today != day.date() {
            return Err(io::Error::other(format!(
                "the run of {day} can take place only on that day, and it is {today}"
            )));
        }
        match self.role().ok_or_else(|| io::Error::other(format!("{} has no key in the roster today", self.name)))? {
            MemberRole::Repository => {
                self.refresh_reference()?;
                let reference = self.verification.reference.clone();
                self.with_reconciler(|reconciler, at| reconciler.begin_run(at, &reference, day, cut_off, by))?;
            }
            MemberRole::Observer => {
                self.roster.repositories(today).for_each(|peer| self.reconciler.handle_link(peer));
                self.watched = Some((day, cut_off));
                self.status_watch.update(|status| {
                    (status.run, status.run_day) = (RunProgress::Running { peers_finished: 0, peers: 0 }, Some(day))
                });
                self.show_standing(true)?;
            }
        }
        tracing::info!(node = %self.name, %day, "the run has begun");
        Ok(())
    }

    fn show_standing(&mut self, has_news: bool) -> io::Result<()> {
        if let Some(RunStatus { day, steps, has_ended }) = self.reconciler.standing() {
            let peers_finished = steps.values().filter(|&&step| step >= ExchangeStep::Confirmed).count();
            let run =
                if has_ended { RunProgress::Over } else { RunProgress::Running { peers_finished, peers: steps.len() } };
            self.status_watch.update(|status| (status.run, status.run_day, status.steps) = (run, Some(day), steps));
        } else if let Some((day, cut_off)) = self.watched
            && (self.now() >= cut_off || (has_news && self.has_heard_all(day)?))
        {
            self.watched = None;
            self.status_watch.update(|status| status.run = RunProgress::Over);
        }
        Ok(())
    }

    fn has_heard_all(&self, day: WorkingDay) -> io::Result<bool> {
        let books = self.store.books();
        for repository in self.roster.repositories(day.date()) {
            if books.bulletin(repository, Some(day))?.is_none() {
                return Ok(false);
            }
        }
        Ok(absent(&self.roster, day, &books.confirmations(day)?).is_empty())
    }
}
