//! How a node is doing, for its operator and its monitoring. It holds no value of a trade.

use std::{collections::BTreeMap, io};

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Diary, Duty, Expiring, Node, Progress, Status, Trouble, courier::Courier};
use crate::{
    federation::{Name, Role, Summary},
    lei_update::{self, Stage},
    reconcile::run::Step,
    store::Due,
    values::{WorkingDay, time::Timestamp},
};

/// Articles 1(3) and 3(5).
const TIME_TO_ANSWER: TimeDelta = TimeDelta::minutes(60);
/// Article 4(2), after the next working day begins.
const TIME_FOR_END_OF_DAY: TimeDelta = TimeDelta::hours(6);

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub name: Name,
    pub role: Role,
    pub now: Timestamp,
    pub test_clock: bool,
    /// Where clients reach it.
    pub api: Option<String>,
    /// 0 for a node that is alone.
    pub roster: u64,
    pub peers: Vec<Peer>,
    pub last_closed: Option<WorkingDay>,
    pub last_run: Option<LastRun>,
    pub days_missed: Vec<WorkingDay>,
    /// When the node last recorded one of those.
    pub last_missed_at: Option<Timestamp>,
    /// Open cases. An observer counts the repositories' too.
    pub discrepancies: usize,
    /// When the most pressing piece of each kind of work is due. With none in hand, when the next would be.
    pub deadlines: BTreeMap<Deadline, Timestamp>,
    pub lei_updates_awaiting_approval: usize,
    /// On LEI updates of the last 30 days, and open ones.
    pub lei_alerts: usize,
    pub last_lei_alert_at: Option<Timestamp>,
    /// Since the node started.
    pub reports_accepted: u64,
    pub reports_rejected: u64,
    pub free_disk_bytes: u64,
    pub last_archived_at: Option<Timestamp>,
    /// When each ends, if it does.
    #[serde(default)]
    pub expires_at: BTreeMap<Expiring, Timestamp>,
    /// After a restore: the time after which the node knows nothing of its earlier life.
    pub known_until: Option<Timestamp>,
    /// Each with its cause.
    pub troubles: BTreeMap<Trouble, String>,
    /// Nothing is due, under way or waiting to be sent.
    pub idle: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Peer {
    pub name: Name,
    pub role: Role,
    pub connected: bool,
    /// In the run of `day`. It is null once the next working day's run is overdue.
    pub step: Option<Step>,
    #[serde(default)]
    pub day: Option<WorkingDay>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct LastRun {
    pub day: WorkingDay,
    /// Null while it lasts, and if it was missed.
    pub totals: Option<Summary>,
    pub missed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "LegalDeadline")]
pub enum Deadline {
    Answer,
    EndOfDay,
    Reconciliation,
    Results,
    LeiBroadcast,
    LeiAuthorities,
    LeiApplication,
}

impl Node {
    /// What the timetable asks for now.
    pub fn duty(&self) -> io::Result<Option<Duty>> {
        let (courier, status) = (self.courier()?, self.board.status());
        let today = WorkingDay::of(courier.now);
        Ok(match status.role {
            _ if self.clock.is_unknown() => None,
            Some(Role::Repository) => {
                self.config().schedule.duty(&Diary::of(&courier.books, status.run_day, courier.now)?, courier.now)
            }
            Some(Role::Observer) => {
                (status.run_day != Some(today) && courier.now < today.midnight()).then_some(Duty::Run(today))
            }
            None => None,
        })
    }

    pub fn overview(&self) -> io::Result<Overview> {
        // In this order, work that moves from one stage to the next is seen at one of them.
        let has_duty = self.duty()?.is_some();
        let (courier, status) = (self.courier()?, self.board.status());
        let Courier { name, books, roll, now, .. } = &courier;
        // A member whose key has lapsed has no role today, and the roster still says what it is.
        let listed = status.roster.as_ref().and_then(|roster| roster.member(name)).map(|member| member.role);
        let (diary, role) =
            (Diary::of(books, status.run_day, *now)?, status.role.or(listed).unwrap_or(Role::Repository));
        let is_running = role == Role::Repository && matches!(status.run, Progress::Running { .. });
        let current_run = status.run_day.filter(|day| *now < day.next().midnight());
        let step_with = |peer: &Name| current_run.and(status.steps.get(peer).copied());
        let others = status.roster.iter().flat_map(|roster| &roster.members).filter(|member| member.name != *name);
        let peers = others.filter(|member| member.keys_on(now.date_naive()).next().is_some()).map(|member| Peer {
            name: member.name.clone(),
            role: member.role,
            connected: status.linked.contains(&member.name),
            step: step_with(&member.name),
            day: step_with(&member.name).and(current_run),
        });
        let runs = books.runs().collect::<io::Result<Vec<_>>>()?;
        let is_reconciled =
            |day| runs.iter().rev().take_while(|run| run.day >= day).any(|run| run.day == day && run.summary.is_some());
        let missed: Vec<_> = runs.iter().filter(|run| run.is_missed && !is_reconciled(run.day)).collect();
        let mut expires_at = status.ends.clone();
        let accounts = roll.accounts.all().iter().filter(|account| !account.is_revoked);
        if let Some(first_end) = accounts.filter_map(|account| account.certificate_expires_at).min() {
            expires_at.insert(Expiring::ClientCertificate, first_end);
        }
        let has_files_to_send = !books.due()?.is_empty() || courier.owes_files_again();
        let recent =
            roll.updates.iter().filter(|update| update.is_open() || *now - update.received_at < TimeDelta::days(30));
        Ok(Overview {
            name: name.clone(),
            role,
            now: *now,
            test_clock: roll.test_clock.is_some(),
            api: status.api.clone(),
            roster: status.roster.as_ref().map_or(0, |roster| roster.number),
            peers: peers.collect(),
            last_closed: diary.last_closed,
            last_run: diary.last_run.as_ref().map(|run| LastRun {
                day: run.day,
                totals: run.summary,
                missed: run.is_missed,
            }),
            days_missed: missed.iter().map(|run| run.day).collect(),
            last_missed_at: missed.last().map(|run| run.at),
            discrepancies: roll.cases.open().count() + self.oversight()?.reported()?.len(),
            deadlines: if role == Role::Repository { deadlines(&courier, &status, &diary)? } else { BTreeMap::new() },
            lei_updates_awaiting_approval: roll
                .updates
                .iter()
                .filter(|update| update.stage == Stage::AwaitingApproval)
                .count(),
            lei_alerts: recent.map(|update| update.alerts.len()).sum(),
            last_lei_alert_at: roll.updates.last_alert_at,
            reports_accepted: status.reports[0],
            reports_rejected: status.reports[1],
            free_disk_bytes: self.free_disk_bytes()?,
            last_archived_at: books.archived().next_back().transpose()?.map(|archived| archived.at),
            expires_at,
            known_until: roll.restores.last().map(|last| last.restore.known_until),
            troubles: self.troubles(),
            idle: !has_duty && !is_running && status.waiting.is_empty() && !has_files_to_send,
        })
    }
}

fn deadlines(courier: &Courier, status: &Status, diary: &Diary) -> io::Result<BTreeMap<Deadline, Timestamp>> {
    let end_of_day = |day: WorkingDay| day.next().start() + TIME_FOR_END_OF_DAY;
    let mut all = vec![
        (Deadline::Answer, status.waiting.first().map_or(courier.now, |(_, since)| *since) + TIME_TO_ANSWER),
        (Deadline::EndOfDay, end_of_day(diary.day_to_close())),
        (Deadline::Reconciliation, diary.day_to_run().midnight()),
        (Deadline::Results, courier.now + TIME_TO_ANSWER),
    ];
    for due in courier.books.due()? {
        match due {
            Due::Answer(entry) => {
                all.push((Deadline::Answer, courier.books.receipt(entry)?.received_at + TIME_TO_ANSWER))
            }
            Due::Results { at, .. } => all.push((Deadline::Results, at + TIME_TO_ANSWER)),
            Due::Day { day, version: 1, .. } => all.push((Deadline::EndOfDay, end_of_day(day))),
            Due::Day { .. } | Due::Letter(_) | Due::Notices { .. } | Due::Restored(_) => {}
        }
    }
    let of_updates = [
        (Deadline::LeiBroadcast, lei_update::Deadline::Broadcast),
        (Deadline::LeiAuthorities, lei_update::Deadline::Authorities),
        (Deadline::LeiApplication, lei_update::Deadline::Application),
    ];
    for update in courier.roll.updates.iter().filter(|update| update.stage == Stage::AwaitingApproval) {
        let end = |deadline| crate::values::time::start_of(update.deadline(deadline)) + TimeDelta::days(1);
        all.extend(of_updates.map(|(ours, deadline)| (ours, end(deadline))));
    }
    // The earliest of each kind comes last, and stands.
    all.sort_by_key(|&(_, due)| std::cmp::Reverse(due));
    Ok(all.into_iter().collect())
}
