//! How a node is doing, for its operator and its monitoring. It holds no value of a trade.

use std::{collections::BTreeMap, io};

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DueTask, Expiring, HealthIssue, LiveStatus, Node, RunProgress, ScheduleState, snapshot::Snapshot};
use crate::{
    federation::{MemberName, MemberRole, RunSummary},
    lei_update::{self, UpdateStage},
    reconcile::run::ExchangeStep,
    store::PendingDelivery,
    values::{WorkingDay, time::Timestamp},
};

/// Articles 1(3) and 3(5).
const TIME_TO_ANSWER: TimeDelta = TimeDelta::minutes(60);
/// Article 4(2), after the next working day begins.
const TIME_FOR_END_OF_DAY: TimeDelta = TimeDelta::hours(6);

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Overview")]
pub struct NodeStatus {
    pub name: MemberName,
    pub role: MemberRole,
    pub now: Timestamp,
    pub test_clock: bool,
    /// Where clients reach it.
    pub api: Option<String>,
    /// 0 for a node that is alone.
    pub roster: u64,
    pub peers: Vec<PeerStatus>,
    pub last_closed: Option<WorkingDay>,
    pub last_run: Option<LastRun>,
    pub days_missed: Vec<WorkingDay>,
    /// When the node last recorded one of those.
    pub last_missed_at: Option<Timestamp>,
    /// Open cases. An observer counts the repositories' too.
    pub discrepancies: usize,
    /// When the most pressing piece of each kind of work is due. With none in hand, when the next would be.
    pub deadlines: BTreeMap<LegalDeadline, Timestamp>,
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
    pub troubles: BTreeMap<HealthIssue, String>,
    /// Nothing is due, under way or waiting to be sent.
    pub idle: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Peer")]
pub struct PeerStatus {
    pub name: MemberName,
    pub role: MemberRole,
    pub connected: bool,
    /// In the run of `day`. It is null once the next working day's run is overdue.
    pub step: Option<ExchangeStep>,
    #[serde(default)]
    pub day: Option<WorkingDay>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct LastRun {
    pub day: WorkingDay,
    /// Null while it lasts, and if it was missed.
    pub totals: Option<RunSummary>,
    pub missed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "LegalDeadline")]
pub enum LegalDeadline {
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
    pub fn due_task(&self) -> io::Result<Option<DueTask>> {
        let (snapshot, status) = (self.snapshot()?, self.status_watch.status());
        let today = WorkingDay::of(snapshot.now);
        Ok(match status.role {
            _ if self.clock.is_unknown() => None,
            Some(MemberRole::Repository) => self
                .config()
                .schedule
                .due_task(&ScheduleState::of(&snapshot.books, status.run_day, snapshot.now)?, snapshot.now),
            Some(MemberRole::Observer) => {
                (status.run_day != Some(today) && snapshot.now < today.midnight()).then_some(DueTask::Run(today))
            }
            None => None,
        })
    }

    pub fn overview(&self) -> io::Result<NodeStatus> {
        // In this order, work that moves from one stage to the next is seen at one of them.
        let has_duty = self.due_task()?.is_some();
        let (snapshot, status) = (self.snapshot()?, self.status_watch.status());
        let Snapshot { name, books, control, now, .. } = &snapshot;
        // A member whose key has lapsed has no role today, and the roster still says what it is.
        let listed = status.roster.as_ref().and_then(|roster| roster.member(name)).map(|member| member.role);
        let (schedule_state, role) =
            (ScheduleState::of(books, status.run_day, *now)?, status.role.or(listed).unwrap_or(MemberRole::Repository));
        let is_running = role == MemberRole::Repository && matches!(status.run, RunProgress::Running { .. });
        let current_run = status.run_day.filter(|day| *now < day.next().midnight());
        let step_with = |peer: &MemberName| current_run.and(status.steps.get(peer).copied());
        let others = status.roster.iter().flat_map(|roster| &roster.members).filter(|member| member.name != *name);
        let peers =
            others.filter(|member| member.keys_on(now.date_naive()).next().is_some()).map(|member| PeerStatus {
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
        let accounts = control.accounts.all().iter().filter(|account| !account.is_revoked);
        if let Some(first_end) = accounts.filter_map(|account| account.certificate_expires_at).min() {
            expires_at.insert(Expiring::ClientCertificate, first_end);
        }
        let has_files_to_send = !books.due()?.is_empty() || snapshot.owes_files_again();
        let recent =
            control.updates.iter().filter(|update| update.is_open() || *now - update.received_at < TimeDelta::days(30));
        Ok(NodeStatus {
            name: name.clone(),
            role,
            now: *now,
            test_clock: control.test_clock.is_some(),
            api: status.api.clone(),
            roster: status.roster.as_ref().map_or(0, |roster| roster.number),
            peers: peers.collect(),
            last_closed: schedule_state.last_closed,
            last_run: schedule_state.last_run.as_ref().map(|run| LastRun {
                day: run.day,
                totals: run.summary,
                missed: run.is_missed,
            }),
            days_missed: missed.iter().map(|run| run.day).collect(),
            last_missed_at: missed.last().map(|run| run.at),
            discrepancies: control.cases.open().count() + self.federation_view()?.reported()?.len(),
            deadlines: if role == MemberRole::Repository {
                deadlines(&snapshot, &status, &schedule_state)?
            } else {
                BTreeMap::new()
            },
            lei_updates_awaiting_approval: control
                .updates
                .iter()
                .filter(|update| update.stage == UpdateStage::AwaitingApproval)
                .count(),
            lei_alerts: recent.map(|update| update.alerts.len()).sum(),
            last_lei_alert_at: control.updates.last_alert_at,
            reports_accepted: status.reports[0],
            reports_rejected: status.reports[1],
            free_disk_bytes: self.free_disk_bytes()?,
            last_archived_at: books.archived().next_back().transpose()?.map(|archived| archived.at),
            expires_at,
            known_until: control.restores.last().map(|last| last.restore.known_until),
            troubles: self.troubles(),
            idle: !has_duty && !is_running && status.waiting.is_empty() && !has_files_to_send,
        })
    }
}

fn deadlines(
    snapshot: &Snapshot,
    status: &LiveStatus,
    schedule_state: &ScheduleState,
) -> io::Result<BTreeMap<LegalDeadline, Timestamp>> {
    let end_of_day = |day: WorkingDay| day.next().start() + TIME_FOR_END_OF_DAY;
    let mut all = vec![
        (LegalDeadline::Answer, status.waiting.first().map_or(snapshot.now, |(_, since)| *since) + TIME_TO_ANSWER),
        (LegalDeadline::EndOfDay, end_of_day(schedule_state.day_to_close())),
        (LegalDeadline::Reconciliation, schedule_state.day_to_run().midnight()),
        (LegalDeadline::Results, snapshot.now + TIME_TO_ANSWER),
    ];
    for due in snapshot.books.due()? {
        match due {
            PendingDelivery::Answer(entry) => {
                all.push((LegalDeadline::Answer, snapshot.books.receipt(entry)?.received_at + TIME_TO_ANSWER))
            }
            PendingDelivery::Results { at, .. } => all.push((LegalDeadline::Results, at + TIME_TO_ANSWER)),
            PendingDelivery::Day { day, version: 1, .. } => all.push((LegalDeadline::EndOfDay, end_of_day(day))),
            PendingDelivery::Day { .. }
            | PendingDelivery::Letter(_)
            | PendingDelivery::Notices { .. }
            | PendingDelivery::Restored(_) => {}
        }
    }
    let of_updates = [
        (LegalDeadline::LeiBroadcast, lei_update::UpdateDeadline::Broadcast),
        (LegalDeadline::LeiAuthorities, lei_update::UpdateDeadline::Authorities),
        (LegalDeadline::LeiApplication, lei_update::UpdateDeadline::Application),
    ];
    for update in snapshot.control.updates.iter().filter(|update| update.stage == UpdateStage::AwaitingApproval) {
        let end = |deadline| crate::values::time::start_of(update.deadline(deadline)) + TimeDelta::days(1);
        all.extend(of_updates.map(|(ours, deadline)| (ours, end(deadline))));
    }
    // The earliest of each kind comes last, and stands.
    all.sort_by_key(|&(_, due)| std::cmp::Reverse(due));
    Ok(all.into_iter().collect())
}
