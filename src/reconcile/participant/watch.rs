//! An observer fetches what gossip has not brought. It goes round each repository's days, from the first whose record
//! may still change up to today.

use std::{collections::BTreeMap, io};

use chrono::TimeDelta;

use super::{Outgoing, Participant, Setting, WATCH_TOKEN};
use crate::{
    federation::{
        Member, Name, Role,
        wire::{Gossip, Heard, Request, Response},
    },
    reconcile::run::Schedule,
    values::{WorkingDay, time::Timestamp},
};

/// After a start it looks at so many working days, or as far back as it has had no bulletin.
const DAYS_AT_START: usize = 30;
const FIRST_PAUSE: TimeDelta = TimeDelta::seconds(5);
const LAST_PAUSE: TimeDelta = TimeDelta::hours(1);

#[derive(Default)]
pub(super) struct Watch(BTreeMap<Name, Round>);

struct Round {
    /// Where the next round begins.
    first: WorkingDay,
    /// What this one asks for next.
    day: WorkingDay,
    pause: TimeDelta,
    schedule: Schedule,
}

impl Watch {
    pub fn hurry(&mut self, peer: &Name) {
        if let Some(round) = self.0.get_mut(peer) {
            round.pause = FIRST_PAUSE;
            round.schedule.hurry();
        }
    }
}

impl Round {
    fn of(at: &Setting<'_>, member: &Member) -> io::Result<Self> {
        let recent = (0..DAYS_AT_START).fold(WorkingDay::of(at.now), |day, _| day.previous());
        let joined = member.keys.iter().map(|key| WorkingDay::on_or_before(key.from)).min().unwrap_or(recent);
        let last_heard = at.office.bulletin(&member.name, None)?.map_or(recent, |last| last.day);
        let first = recent.min(last_heard).max(joined).min(WorkingDay::of(at.now));
        Ok(Self { first, day: first, pause: FIRST_PAUSE, schedule: Schedule::default() })
    }
}

impl Participant {
    pub(super) fn keep_watch(&mut self, at: &Setting<'_>) -> io::Result<Option<Timestamp>> {
        let mut next = None;
        let is_due =
            |member: &&Member| member.role == Role::Repository && member.keys_on(at.now.date_naive()).next().is_some();
        for member in at.roster.members.iter().filter(is_due) {
            let round = match self.watch.0.get_mut(&member.name) {
                Some(round) => round,
                None => self.watch.0.entry(member.name.clone()).or_insert(Round::of(at, member)?),
            };
            if round.schedule.due().is_some_and(|due| due <= at.now) {
                round.schedule.asked();
                let (peer, request) = (member.name.clone(), Request::Confirmations { day: round.day });
                self.outgoing.push(Outgoing::Ask { peer, request, token: WATCH_TOKEN });
            }
            next = next.into_iter().chain(round.schedule.due()).min();
        }
        Ok(next)
    }

    pub(super) fn take_record(
        &mut self,
        at: &mut Setting<'_>,
        peer: &Name,
        response: Option<Response>,
    ) -> io::Result<()> {
        let Some(round) = self.watch.0.get_mut(peer) else { return Ok(()) };
        let (day, today, is_hurried) = (round.day, WorkingDay::of(at.now), round.schedule.is_hurried());
        round.schedule.answered(at.now);
        let Some(Response::Confirmations { confirmations, bulletin }) = response else { return Ok(()) };
        // A repository adds nothing to a day once it has posted for a later one.
        round.first = round.first.max(bulletin.as_ref().map_or(round.first, |_| day.previous()));
        if day < today || is_hurried {
            round.day = if day < today { day.next() } else { round.first };
            round.schedule.hurry();
        } else {
            round.schedule.pause_until(at.now + round.pause);
            (round.day, round.pause) = (round.first, LAST_PAUSE.min(round.pause * 4));
        }
        let (known, posted) = (at.office.confirmations(day, None)?, at.office.bulletin(peer, Some(day))?);
        let confirmations = confirmations.into_iter().filter(|new| known.iter().all(|(_, known)| known != new));
        let bulletin = bulletin.filter(|new| posted.is_none_or(|posted| posted.signed != *new));
        for gossip in confirmations.map(Gossip::Confirmation).chain(bulletin.map(|signed| Gossip::Bulletin { signed }))
        {
            match gossip.open(at.roster, today) {
                Ok(heard @ (Heard::Confirmation(..) | Heard::Bulletin(_))) => self.handle_gossip(at, heard)?,
                _ => break,
            }
        }
        Ok(())
    }
}
