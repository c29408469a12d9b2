//! An observer fetches what gossip has not brought. It goes round each repository's days, from the first whose record
//! may still change up to today.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    io,
};

use chrono::TimeDelta;

use super::context::{Outgoing, ReconcilerContext};
use crate::{
    federation::{
        Member, MemberName, MemberRole,
        wire::{Gossip, Request, Response, VerifiedGossip},
    },
    reconcile::run::Backoff,
    values::{WorkingDay, time::Timestamp},
};

/// The token of an observer's requests. Those of runs are above it.
pub(super) const POLLING_TOKEN: u64 = 0;

/// The working days that an observer looks back after a start. It goes further if its last bulletin is older.
const DAYS_AT_START: usize = 30;
const FIRST_PAUSE: TimeDelta = TimeDelta::seconds(5);
const LAST_PAUSE: TimeDelta = TimeDelta::hours(1);

/// An observer's schedule for asking each repository for its confirmations and bulletins.
#[derive(Default)]
pub(super) struct ObserverPolling {
    rounds: BTreeMap<MemberName, PollRound>,
}

/// An observer's position in its repeated pass over one repository's recent days.
struct PollRound {
    /// The day with which the next round begins.
    first: WorkingDay,
    /// The day that this round asks for next.
    day: WorkingDay,
    /// The pause before the next round.
    pause: TimeDelta,
    backoff: Backoff,
}

impl ObserverPolling {
    /// Asks a repository again at once, because it has just connected.
    pub fn handle_link(&mut self, peer: &MemberName) {
        if let Some(round) = self.rounds.get_mut(peer) {
            round.pause = FIRST_PAUSE;
            round.backoff.hurry();
        }
    }

    /// Makes the requests that are due, and returns when the next is.
    pub fn ask_if_due(
        &mut self,
        context: &ReconcilerContext<'_>,
        outgoing: &mut Vec<Outgoing>,
    ) -> io::Result<Option<Timestamp>> {
        let mut next: Option<Timestamp> = None;
        for member in &context.roster.members {
            let has_key = member.keys_on(context.now.date_naive()).next().is_some();
            if member.role != MemberRole::Repository || !has_key {
                continue;
            }
            let round = match self.rounds.entry(member.name.clone()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(PollRound::new(context, member)?),
            };
            let Some(due) = round.backoff.due() else { continue };
            if due <= context.now {
                round.backoff.asked();
                let request = Request::Confirmations { day: round.day };
                outgoing.push(Outgoing::Ask { peer: member.name.clone(), request, token: POLLING_TOKEN });
            } else if next.is_none_or(|next| due < next) {
                next = Some(due);
            }
        }
        Ok(next)
    }

    /// Takes a repository's response. Returns what is new in it, up to the first item that cannot be verified.
    pub fn handle_response(
        &mut self,
        context: &ReconcilerContext<'_>,
        peer: &MemberName,
        response: Option<Response>,
    ) -> io::Result<Vec<VerifiedGossip>> {
        let Some(round) = self.rounds.get_mut(peer) else { return Ok(Vec::new()) };
        round.backoff.answered(context.now);
        let Some(Response::Confirmations { confirmations, bulletin }) = response else { return Ok(Vec::new()) };
        let day = round.day;
        if bulletin.is_some() {
            // A repository adds nothing to a day once it has published a bulletin for a later one.
            round.first = round.first.max(day.previous());
        }
        round.advance(context.now);

        let known_confirmations = context.storage.confirmations(day, None)?;
        let known_bulletin = context.storage.bulletin(peer, Some(day))?;
        let mut new = Vec::new();
        for confirmation in confirmations {
            if known_confirmations.iter().all(|(_, known)| *known != confirmation) {
                new.push(Gossip::Confirmation(confirmation));
            }
        }
        if let Some(signed) = bulletin
            && known_bulletin.is_none_or(|known| known.signed != signed)
        {
            new.push(Gossip::Bulletin { signed });
        }
        let today = WorkingDay::of(context.now);
        Ok(new.into_iter().map_while(|gossip| gossip.open(context.roster, today).ok()).collect())
    }
}

impl PollRound {
    fn new(context: &ReconcilerContext<'_>, member: &Member) -> io::Result<Self> {
        let today = WorkingDay::of(context.now);
        let recent = (0..DAYS_AT_START).fold(today, |day, _| day.previous());
        let joined = member.keys.iter().map(|key| WorkingDay::on_or_before(key.from)).min().unwrap_or(recent);
        let last_bulletin = context.storage.bulletin(&member.name, None)?.map_or(recent, |last| last.day);
        let first = recent.min(last_bulletin).max(joined).min(today);
        Ok(Self { first, day: first, pause: FIRST_PAUSE, backoff: Backoff::default() })
    }

    /// Moves on to the next day, or after today to the next round.
    fn advance(&mut self, now: Timestamp) {
        if self.day < WorkingDay::of(now) {
            self.day = self.day.next();
            self.backoff.hurry();
        } else if self.backoff.is_hurried() {
            // The repository connected again while the request was out, and may have more to tell.
            self.day = self.first;
            self.backoff.hurry();
        } else {
            self.day = self.first;
            self.backoff.pause_until(now + self.pause);
            self.pause = LAST_PAUSE.min(self.pause * 4);
        }
    }
}
