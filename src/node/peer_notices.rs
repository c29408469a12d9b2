//! The notices of LEI updates that other repositories give. Gossip brings them at once, and asking brings the rest:
//! each new link is asked, and every link now and then.

use std::{collections::BTreeSet, io};

use chrono::TimeDelta;

use super::{engine::Engine, updates::MAX_OPEN};
use crate::{
    federation::{MemberName, Notice, Signed, wire::Request},
    lei_update::{Concern, LeiUpdate, UpdateOrigin, UpdateStage, UpdateStep},
    network::Command,
    values::{UpdateNumber, time::Timestamp},
};

const ASK_EVERY: TimeDelta = TimeDelta::minutes(10);
/// The token of these requests. The participant's count from 0.
pub(super) const NOTICES_TOKEN: u64 = u64::MAX;

#[derive(Default)]
pub(super) struct NoticeRequests {
    linked: BTreeSet<MemberName>,
    last_round: Timestamp,
    /// Some peer has given all the notices that it has.
    has_caught_up: bool,
}

impl Engine {
    pub fn take_links(&mut self, linked: BTreeSet<MemberName>) -> io::Result<()> {
        let before = std::mem::replace(&mut self.asking.linked, linked.clone());
        linked.difference(&before).for_each(|peer| self.reconciler.handle_link(peer));
        linked.difference(&before).try_for_each(|peer| self.ask_for_notices(peer))?;
        self.status_watch.update(|status| status.linked = linked);
        Ok(())
    }

    pub fn ask_all_for_notices(&mut self) -> io::Result<()> {
        self.asking.last_round = self.now();
        self.asking.linked.clone().iter().try_for_each(|peer| self.ask_for_notices(peer))
    }

    pub fn ask_for_notices_if_due(&mut self) -> io::Result<()> {
        if self.now() - self.asking.last_round > ASK_EVERY { self.ask_all_for_notices() } else { Ok(()) }
    }

    fn ask_for_notices(&mut self, peer: &MemberName) -> io::Result<()> {
        if !self.roster.repositories(self.now().date_naive()).any(|name| name == peer) {
            return Ok(());
        }
        let known = self
            .roster
            .members
            .iter()
            .map(|member| (member.name.clone(), self.store.control().updates.known_without_gap(&member.name)));
        let request = Request::Notices { after: known.filter(|(_, number)| *number > 0).collect() };
        self.status_watch.update(|status| status.notices_awaited += 1);
        self.network.send(Command::Ask { peer: peer.clone(), request, token: NOTICES_TOKEN })
    }

    /// Takes a peer's response, or `None` if it never came.
    pub fn take_notices(&mut self, peer: &MemberName, response: Option<Vec<Signed>>) -> io::Result<()> {
        let outcome = response.map_or(Ok(()), |notices| self.take_page_of_notices(peer, notices));
        self.status_watch.update(|status| status.notices_awaited = status.notices_awaited.saturating_sub(1));
        outcome
    }

    fn take_page_of_notices(&mut self, peer: &MemberName, notices: Vec<Signed>) -> io::Result<()> {
        let mut may_have_more = false;
        for signed in notices {
            may_have_more |= self.take_notice(signed)?;
        }
        self.asking.has_caught_up |= !may_have_more;
        if may_have_more { self.ask_for_notices(peer) } else { Ok(()) }
    }

    /// After a restore, a new notice might get the number of one that the lost node had sent.
    pub fn may_have_lost_notices(&self) -> bool {
        let has_peers = self.roster.repositories(self.now().date_naive()).any(|name| *name != self.name);
        self.store.control().restores.unreviewed().is_some() && has_peers && !self.asking.has_caught_up
    }

    /// Takes up our own notice, whose approval a restore has lost. Our peers apply it, so we must too.
    fn recover_approval(&mut self, notice: Notice, signed: Signed) -> io::Result<()> {
        let is_its_request = |update: &&LeiUpdate| {
            let UpdateOrigin::Request { is_local, .. } = update.origin else { return false };
            let terms = &update.terms;
            update.stage == UpdateStage::AwaitingApproval
                && (is_local, terms.new, terms.date) == (notice.is_local, notice.new, notice.date)
                && BTreeSet::from_iter(terms.old_leis()) == notice.old
                && (is_local || terms.utis == notice.utis)
        };
        let request = self.store.control().updates.iter().find(is_its_request).map(|update| update.number);
        let author = self.name.clone();
        let (update, what_is_left) = match request {
            Some(update) => {
                let (day, notice) = (notice.closing_day, Some((author, notice.number, signed)));
                self.take_step(UpdateStep::Approved { update, day, notice })?;
                (update, "it is approved again; confirmations may be lost")
            }
            // Such a notice does not say whose derivatives it was for.
            None if notice.is_local => {
                let heard = UpdateStep::Heard { author, notice, signed, is_for_us: false };
                (UpdateNumber::received_at(self.take_step(heard)?), "it is NOT applied: the firm must ask for it again")
            }
            None => {
                let recovered = UpdateStep::Recovered { author, notice, signed };
                (
                    UpdateNumber::received_at(self.take_step(recovered)?),
                    "it is applied as the notice says; client codes and confirmations are lost",
                )
            }
        };
        let detail = format!("a restore lost its approval, and a peer had our notice of it: {what_is_left}");
        self.alert(update, Concern::Recovered, detail)?;
        self.send_what_is_due();
        Ok(())
    }

    /// True if it is new.
    pub fn take_notice(&mut self, signed: Signed) -> io::Result<bool> {
        let Ok((author, notice)) = Notice::open(&signed, &self.roster) else { return Ok(false) };
        let updates = &self.store.control().updates;
        if let Some((update, known)) = updates.notice(&author, notice.number) {
            let detail =
                format!("{author} has signed another notice with the number {}, which is not applied", notice.number);
            return if known.text == signed.text {
                Ok(false)
            } else {
                self.alert(*update, Concern::Contradicted, detail).map(|()| false)
            };
        }
        let is_authors = |update: &&LeiUpdate| update.is_open() && *update.repository(&self.name) == author;
        let is_far_ahead = notice.number > updates.known_without_gap(&author) + MAX_OPEN as u64;
        if is_far_ahead || updates.iter().filter(is_authors).count() >= MAX_OPEN {
            return Ok(false);
        }
        if author == self.name {
            return self.recover_approval(notice, signed).map(|()| true);
        }
        let is_for_us = self.check_is_repository().is_ok() && !notice.is_local;
        let number =
            UpdateNumber::received_at(self.take_step(UpdateStep::Heard { author, notice, signed, is_for_us })?);
        let snapshot = self.snapshot()?;
        if let Some(update) = snapshot.control.updates.get(number).filter(|_| is_for_us) {
            let impact = snapshot.impact(update, None)?.unwrap_or_default();
            self.alert_of_own_clients(number, impact.of_own_clients)?;
        }
        Ok(true)
    }
}
