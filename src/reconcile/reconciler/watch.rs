//! An observer fetches what gossip has not brought. It goes round each repository's days, from the first whose record
//! may still change up to today.

use std::{collections::BTreeMap, io};

use chrono::TimeDelta;

use super::{Outgoing, Reconciler, ReconcilerContext, WATCH_TOKEN};
use crate::{
    federation::{
        Member, MemberName, MemberRole,
        wire::{Gossip, Request, Response, VerifiedGossip},
    },
    reconcile::run::Backoff,
    values::{WorkingDay, time::Timestamp},
};

/// After a start it looks at so many working days, or as far back as it has had no bulletin.
const DAYS_AT_START: usize = 30;
const FIRST_PAUSE: TimeDelta = TimeDelta::seconds(5);
const LAST_PAUSE: TimeDelta = TimeDelta::hours(1);

#[derive(Default)]
pub(super) struct ObserverPolling(BTreeMap<MemberName, PollRound>);

struct PollRound {
    /// Where the next round begins.
    first: WorkingDay,
    /// What this one asks for next.
    day: WorkingDay,
    pause: TimeDelta,
    backoff: Backoff,
}

impl ObserverPolling {
    pub fn hurry(&mut self, peer: &MemberName) {
        if let Some(round) = self.0.get_mut(peer) {
            round.pause = FIRST_PAUSE;
            round.backoff.hurry();
        }
    }
}

impl PollRound {
    fn of(at: &ReconcilerContext<'_>, member: &Member) -> io::Result<Self> {
        let recent = (0..DAYS_AT_START).fold(WorkingDay::of(at.now), |day, _| day.previous());
        let joined = member.keys.iter().map(|key| WorkingDay::on_or_before(key.from)).min().unwrap_or(recent);
        let last_heard = at.storage.bulletin(&member.name, None)?.map_or(recent, |last| last.day);
        let first = recent.min(last_heard).max(joined).min(WorkingDay::of(at.now));
        Ok(Self { first, day: first, pause: FIRST_PAUSE, backoff: Backoff::default() })
    }
}

impl Reconciler {
    pub(super) fn keep_watch(&mut self, at: &ReconcilerContext<'_>) -> io::Result<Option<Timestamp>> {
        let mut next = None;
        let is_due = |member: &&Member| {
            member.role == MemberRole::Repository && member.keys_on(at.now.date_naive()).next().is_some()
        };
        for member in at.roster.members.iter().filter(is_due) {
            let round = match self.watch.0.get_mut(&member.name) {
                Some(round) => round,
                None => self.watch.0.entry(member.name.clone()).or_insert(PollRound::of(at, member)?),
            };
            if round.backoff.due().is_some_and(|due| due <= at.now) {
                round.backoff.asked();
                let (peer, request) = (member.name.clone(), Request::Confirmations { day: round.day });
                self.outgoing.push(Outgoing::Ask { peer, request, token: WATCH_TOKEN });
            }
            next = next.into_iter().chain(round.backoff.due()).min();
        }
        Ok(next)
    }

    pub(super) fn take_record(
        &mut self,
        at: &mut ReconcilerContext<'_>,
        peer: &MemberName,
        response: Option<Response>,
    ) -> io::Result<()> {
        let Some(round) = self.watch.0.get_mut(peer) else { return Ok(()) };
        let (day, today, is_hurried) = (round.day, WorkingDay::of(at.now), round.backoff.is_hurried());
        round.backoff.answered(at.now);
        let Some(Response::Confirmations { confirmations, bulletin }) = response else { return Ok(()) };
        // A repository adds nothing to a day once it has posted for a later one.
        round.first = round.first.max(bulletin.as_ref().map_or(round.first, |_| day.previous()));
        if day < today || is_hurried {
            round.day = if day < today { day.next() } else { round.first };
            round.backoff.hurry();
        } else {
            round.backoff.pause_until(at.now + round.pause);
            (round.day, round.pause) = (round.first, LAST_PAUSE.min(round.pause * 4));
        }
        let (known, posted) = (at.storage.confirmations(day, None)?, at.storage.bulletin(peer, Some(day))?);
        let confirmations = confirmations.into_iter().filter(|new| known.iter().all(|(_, known)| known != new));
        let bulletin = bulletin.filter(|new| posted.is_none_or(|posted| posted.signed != *new));
        for gossip in confirmations.map(Gossip::Confirmation).chain(bulletin.map(|signed| Gossip::Bulletin { signed }))
        {
            match gossip.open(at.roster, today) {
                Ok(heard @ (VerifiedGossip::Confirmation(..) | VerifiedGossip::Bulletin(_))) => {
                    self.handle_gossip(at, heard)?
                }
                _ => break,
            }
        }
        Ok(())
    }
}
