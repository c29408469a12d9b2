//! Article 2 at one repository: takes a request, its approval and its confirmations, and applies it when its day closes.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use chrono::NaiveDate;

use super::{
    config::Notices,
    engine::Engine,
    impact::{AffectedDerivative, RenameStatus, UpdateImpact},
    room::{Declined, DiskRoom},
};
use crate::{
    federation::{
        Content, MemberRole, Notice, Statement,
        wire::{Gossip, MAX_NOTICE_BYTES},
    },
    lei_update::{Alert, Concern, LeiUpdate, UpdateOrigin, UpdateRequest, UpdateStage, UpdateStep},
    network::Command,
    store::{Fact, PendingDelivery, Renamed, RenamedDerivative},
    values::{Digest, EntryNumber, Lei, Refusal, UpdateNumber, Uti, WorkingDay},
};

/// Derivatives or portfolios in one entry of the log.
const SLICE: usize = 2_000;
/// Updates from one client or one peer that are neither applied nor declined.
pub(super) const MAX_OPEN: usize = 1_000;
/// UTIs in all the open updates of one client. They are held in memory.
const MAX_OPEN_UTIS: usize = 200_000;
/// Of one client's requests in a calendar day, and again of its confirmations. Each costs a pass over the register.
const MAX_REFUSALS: u64 = 100;

/// The outer error is the node's own trouble, and the inner the asker's.
pub type Answered<T> = io::Result<Result<T, Refusal>>;

pub(super) fn refused<T>(cause: impl Into<String>) -> Answered<T> {
    Ok(Err(Refusal(cause.into())))
}

/// How often each client was refused on its last day with a refusal. A restart forgets it.
#[derive(Default)]
pub(super) struct RefusalCounts(BTreeMap<Lei, (NaiveDate, u64)>);

impl RefusalCounts {
    fn of(&self, client: Lei, today: NaiveDate) -> u64 {
        match self.0.get(&client) {
            Some(&(date, count)) if date == today => count,
            _ => 0,
        }
    }

    fn count(&mut self, client: Lei, today: NaiveDate) {
        self.0.insert(client, (today, self.of(client, today) + 1));
    }
}

impl Engine {
    pub fn take_step(&mut self, step: UpdateStep) -> io::Result<EntryNumber> {
        self.take_step_by(None, step)
    }

    fn take_step_by(&mut self, by: Option<&str>, step: UpdateStep) -> io::Result<EntryNumber> {
        self.store.record_by(by, Fact::LeiUpdate(Box::new(step)), self.now())
    }

    /// With a client, the step counts against its quota.
    fn take_step_for(&mut self, client: Option<Lei>, by: Option<&str>, step: UpdateStep) -> io::Result<EntryNumber> {
        match client {
            Some(client) => self.store.record_for(client, Fact::LeiUpdate(Box::new(step)), self.now()),
            None => self.take_step_by(by, step),
        }
    }

    fn check_quota(&self, client: Lei) -> io::Result<()> {
        let room = DiskRoom::of(&self.settings.folder, &self.settings.config.limits)?;
        room.check_for(client, 0, self.store.books(), self.now().date_naive())
    }

    pub fn request_update(
        &mut self,
        request: UpdateRequest,
        asker: Option<Lei>,
        by: Option<&str>,
    ) -> Answered<UpdateImpact> {
        if self.role() == Some(MemberRole::Observer) {
            return refused("this node is an observer: ask the repository that holds the derivatives");
        }
        self.check_is_repository()?;
        self.now_with_updates_applied()?;
        let (snapshot, today) = (self.snapshot()?, self.now().date_naive());
        if let Some(asker) = asker {
            self.check_quota(asker)?;
            if snapshot.books.refusals(asker, today)? >= MAX_REFUSALS {
                let cause =
                    format!("{MAX_REFUSALS} requests of this LEI's were refused today: ask again after midnight UTC");
                return Err(Declined::OverQuota(cause).into());
            }
        }
        let entities: Vec<_> = request.terms().old_leis().chain([request.new]).collect();
        let is_local = asker.is_some_and(|asker| {
            entities.iter().all(|&entity| !snapshot.control.permits.may_act_for(asker, entity, today))
        });
        let is_askers =
            |update: &&LeiUpdate| matches!(update.origin, UpdateOrigin::Request { asker: other, .. } if other == asker);
        let update =
            LeiUpdate::of(UpdateNumber::received_at(self.store.next_entry()), self.now(), &request, asker, is_local);
        let open: Vec<_> =
            snapshot.control.updates.iter().filter(|update| update.is_open()).filter(is_askers).collect();
        let listed = open.iter().copied().chain([&update]).flat_map(|update| &update.terms.utis);
        if let Some(flaw) = request.flaw() {
            return Ok(Err(flaw));
        } else if open.len() >= MAX_OPEN {
            return refused(format!("the asker has {MAX_OPEN} updates open"));
        } else if listed.map(BTreeSet::len).sum::<usize>() > MAX_OPEN_UTIS {
            return refused(format!("the asker's open updates may list {MAX_OPEN_UTIS} UTIs in all"));
        }
        let answer = snapshot.impact(&update, asker)?;
        let step = match &answer {
            Ok(_) => UpdateStep::Requested { request, asker, is_local },
            Err(Refusal(cause)) => {
                let digest = Some(Digest::of(&serde_json::to_vec(&request)?));
                UpdateStep::Refused { request: request.abridged(), asker, cause: cause.clone(), digest }
            }
        };
        self.take_step_for(asker, by, step)?;
        Ok(answer)
    }

    fn awaiting_approval(&self, number: UpdateNumber) -> Result<LeiUpdate, Refusal> {
        let update =
            self.store.control().updates.get(number).filter(|update| update.stage == UpdateStage::AwaitingApproval);
        update.cloned().ok_or_else(|| Refusal(format!("no LEI update {number} awaits approval")))
    }

    pub fn approve_update(&mut self, number: UpdateNumber, by: Option<&str>) -> Answered<UpdateImpact> {
        self.now_with_updates_applied()?;
        let update = match self.awaiting_approval(number) {
            Ok(update) => update,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if matches!(update.origin, UpdateOrigin::Request { .. }) && self.may_have_lost_notices() {
            return refused(
                "the node was restored, and no peer has yet told it which notices it had sent: wait until one is connected",
            );
        }
        let impact = self.snapshot()?.impact(&update, None)?;
        Ok(if impact.is_ok() { self.schedule(&update, by)?.and(impact) } else { impact })
    }

    /// The one who was asked sets the day, so that every member changes the same closing state.
    fn schedule(&mut self, update: &LeiUpdate, by: Option<&str>) -> Answered<()> {
        let (today, terms) = (WorkingDay::of(self.not_before_the_past()?), &update.terms);
        let (day, notice) = match update.origin {
            UpdateOrigin::Notice { closing_day, .. } => (closing_day, None),
            UpdateOrigin::Request { is_local, .. } => {
                let (number, closing_day) = (
                    self.store.control().updates.next_notice_of(&self.name),
                    WorkingDay::on_or_after(terms.date).max(today),
                );
                // A client code stays at home, and so do the UTIs of an update that concerns no other repository.
                let (old, utis) = (terms.old_leis().collect::<BTreeSet<_>>(), terms.utis.clone().filter(|_| !is_local));
                let notice = (!old.is_empty()).then_some(Notice {
                    number,
                    old,
                    new: terms.new,
                    date: terms.date,
                    closing_day,
                    utis,
                    is_local,
                });
                let statement = notice.map(|notice| Statement {
                    author: self.name.clone(),
                    day: today,
                    content: Content::Notice(notice),
                });
                (
                    closing_day,
                    statement.map(|statement| (self.name.clone(), number, statement.sign(&self.settings.key))),
                )
            }
        };
        let signed = notice.as_ref().map(|(_, _, signed)| signed.clone());
        if signed.as_ref().is_some_and(|signed| signed.json_len() > MAX_NOTICE_BYTES) {
            return refused("its UTIs are too long for one notice: split the request");
        }
        self.take_step_by(by, UpdateStep::Approved { update: update.number, day, notice })?;
        signed.map_or(Ok(()), |signed| self.network.send(Command::Publish(Gossip::Notice { signed })))?;
        self.send_what_is_due();
        Ok(Ok(()))
    }

    pub fn decline_update(&mut self, number: UpdateNumber, by: Option<&str>) -> Answered<()> {
        match self.awaiting_approval(number) {
            Ok(_) => self.take_step_by(by, UpdateStep::Declined { update: number }).map(|_| Ok(())),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    /// Returns the number of derivatives that it is for.
    pub fn confirm_update(&mut self, number: UpdateNumber, by: Lei, utis: Option<BTreeSet<Uti>>) -> Answered<u64> {
        let today = self.now_with_updates_applied()?.date_naive();
        if self.refused_confirmations.of(by, today) >= MAX_REFUSALS {
            let cause =
                format!("{MAX_REFUSALS} confirmations of this LEI's were refused today: try after midnight UTC");
            return Err(Declined::OverQuota(cause).into());
        }
        let (snapshot, mut unknown, mut confirmed) = (self.snapshot()?, utis.clone().unwrap_or_default(), 0);
        self.check_quota(by)?;
        let is_known =
            |update: &LeiUpdate| update.is_known_to(by, &snapshot.control.permits, snapshot.now.date_naive());
        let update = snapshot.control.updates.get(number).filter(|update| update.is_open() && is_known(update));
        for touched in update.into_iter().flat_map(|update| snapshot.touched(update)) {
            let AffectedDerivative { derivative, effect, .. } = touched?;
            let is_meant = utis.as_ref().is_none_or(|utis| utis.contains(&derivative.key.uti));
            if is_meant && update.is_some_and(|update| update.may_confirm(by, &effect.parties)) {
                unknown.remove(&derivative.key.uti);
                confirmed += u64::from(!effect.unconfirmed.is_empty());
            }
        }
        match (unknown.first(), confirmed) {
            (None, 1..) => {
                // The node holds the confirmed UTIs in memory, so it takes none twice.
                let mut utis = utis;
                for (confirmer, earlier) in update.iter().flat_map(|update| &update.confirmations) {
                    if let (true, Some(utis), Some(earlier)) = (*confirmer == by, &mut utis, earlier) {
                        utis.retain(|uti| !earlier.contains(uti));
                    }
                }
                self.take_step_for(Some(by), None, UpdateStep::Confirmed { update: number, by, utis })?;
                Ok(Ok(confirmed))
            }
            (uti, _) => {
                self.refused_confirmations.count(by, today);
                let which = uti.map_or("any derivative".into(), |uti| uti.to_string());
                refused(format!(
                    "no open LEI update {number} awaits a confirmation of {which} by {by}: after an update, change the field with MODI"
                ))
            }
        }
    }

    /// Does all that the time has brought. It comes before whatever reads or changes a derivative.
    pub fn apply_due_updates(&mut self) -> io::Result<()> {
        let control = std::sync::Arc::clone(self.store.control());
        if !control.updates.iter().any(LeiUpdate::is_open) {
            return Ok(());
        }
        for update in control.updates.iter().filter(|update| update.stage == UpdateStage::AwaitingApproval) {
            // A notice may build on an earlier one of its author's.
            let is_in_turn = matches!(&update.origin, UpdateOrigin::Notice { author, notice, .. } if *notice <= control.updates.known_without_gap(author));
            if is_in_turn && self.settings.config.lei_updates.notices == Notices::Automatic {
                self.schedule(update, None)?.map_err(io::Error::other)?;
            }
        }
        drop(control);
        let (now, last_read) = (self.not_before_the_past()?, self.store.books().last_closed_day()?);
        while let Some((update, day)) =
            self.store.control().updates.next_due(&self.name, last_read, WorkingDay::of(now))
        {
            self.apply_update(&update.clone(), day)?;
        }
        let backlog = self.backlog();
        let is_stuck = |number| {
            backlog.failure.is_some()
                && backlog
                    .due
                    .iter()
                    .any(|due| matches!(due, PendingDelivery::Notices { update, .. } if *update == number))
        };
        let updates = self.store.control().updates.iter();
        let alerts = updates.flat_map(|update| {
            update.alerts_due(now.date_naive(), !is_stuck(update.number)).map(|alert| (update.number, alert))
        });
        alerts
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|(update, alert)| self.alert(update, alert.concern, alert.detail))
    }

    /// After a crash it goes on where it was, since what has been changed says so.
    fn apply_update(&mut self, update: &LeiUpdate, day: WorkingDay) -> io::Result<()> {
        let (snapshot, number) = (self.snapshot()?, update.number);
        let renamed = |derivatives, portfolios| Fact::Renamed(Renamed { update: number, day, derivatives, portfolios });
        let (mut slice, [mut changed, mut clashes, mut waiting, mut of_own_clients]) = (Vec::new(), [0; 4]);
        let mut all = snapshot.touched(update).peekable();
        while let Some(AffectedDerivative { derivative, effect, standing }) = all.next().transpose()? {
            (waiting, of_own_clients) =
                (waiting + u64::from(effect.waits), of_own_clients + u64::from(effect.is_of_own_client));
            clashes += u64::from(standing.clashes());
            if !standing.clashes() && !effect.replacements.is_empty() {
                changed += 1;
                slice.extend(
                    (standing == RenameStatus::ToChange)
                        .then_some(RenamedDerivative { key: derivative.key, replacements: effect.replacements }),
                );
            }
            if slice.len() == SLICE || (all.peek().is_none() && !slice.is_empty()) {
                self.record(renamed(std::mem::take(&mut slice), Vec::new()))?;
            }
        }
        let (mut portfolios, contested) = snapshot.portfolios_to_rename(update, day)?;
        while !portfolios.is_empty() {
            self.record(renamed(Vec::new(), portfolios.split_off(portfolios.len().saturating_sub(SLICE))))?;
        }
        self.alert_of_own_clients(number, of_own_clients)?;
        let left = [
            (
                Concern::Waiting,
                waiting,
                "derivatives wait for the notice of the repository that holds their other side",
            ),
            (
                Concern::Clash,
                clashes,
                "derivatives keep the old identifier, since their UTIs are in use under the new LEI",
            ),
            (
                Concern::PortfolioClash,
                contested,
                "portfolios need a code of their own, since theirs is in use under the new LEI",
            ),
        ];
        for (concern, count, what) in left.into_iter().filter(|(_, count, _)| *count > 0) {
            self.alert(number, concern, format!("{count} of its {what}"))?;
        }
        self.take_step(UpdateStep::Applied { update: number, day, derivatives: changed })?;
        self.send_what_is_due();
        Ok(())
    }

    pub fn alert_of_own_clients(&mut self, update: UpdateNumber, derivatives: u64) -> io::Result<()> {
        let detail = format!(
            "it names the reporting counterparty of {derivatives} of our derivatives, which only its own request here can change"
        );
        if derivatives > 0 { self.alert(update, Concern::OwnClient, detail) } else { Ok(()) }
    }

    pub fn alert(&mut self, update: UpdateNumber, concern: Concern, detail: String) -> io::Result<()> {
        if self
            .store
            .control()
            .updates
            .get(update)
            .is_some_and(|update| update.alerts.iter().all(|alert| alert.concern != concern))
        {
            tracing::warn!(node = %self.name, "LEI update {update}: {detail}");
            self.take_step(UpdateStep::Alerted { update, alert: Alert { concern, detail } })?;
        }
        Ok(())
    }
}
