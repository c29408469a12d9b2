//! What is not working at a node, or soon will not be. Each trouble shows in `status`, at `/health` and as a metric.

use std::{collections::BTreeMap, io};

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{LiveStatus, Node, RunProgress, snapshot::Snapshot};
use crate::{
    reference::Dataset,
    values::time::{self, Timestamp},
};

/// A certificate or a key that ends within this time is a trouble.
const NEAR_ITS_END: TimeDelta = TimeDelta::days(14);
/// The log may be ahead of the clock by this much, as after a small step back.
const LOG_AHEAD_BY: TimeDelta = TimeDelta::minutes(10);

/// What is not working.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "Trouble")]
pub enum HealthIssue {
    Disk,
    Store,
    Roster,
    Schedule,
    Run,
    Inbox,
    Outbox,
    Archive,
    Instruments,
    Certificate,
    Key,
    Clock,
    Reference,
    Restored,
    Intake,
    Config,
}

/// What has a last day.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Expiring {
    ServerCertificate,
    /// Of the accounts that are not revoked, the one that ends first.
    ClientCertificate,
    /// The end of the last day for which the roster lists a key that the node has.
    RosterKey,
}

impl HealthIssue {
    pub const ALL: [Self; 16] = [
        Self::Disk,
        Self::Store,
        Self::Roster,
        Self::Schedule,
        Self::Run,
        Self::Inbox,
        Self::Outbox,
        Self::Archive,
        Self::Instruments,
        Self::Certificate,
        Self::Key,
        Self::Clock,
        Self::Reference,
        Self::Restored,
        Self::Intake,
        Self::Config,
    ];
}

impl Expiring {
    /// Clients judge a certificate by the real time, whatever clock the node has.
    pub fn time_left(self, end: Timestamp, node_now: Timestamp) -> TimeDelta {
        match self {
            Self::ServerCertificate | Self::ClientCertificate => end - chrono::Utc::now(),
            Self::RosterKey => end - node_now,
        }
    }
}

impl Node {
    /// Each with its cause.
    pub fn troubles(&self) -> BTreeMap<HealthIssue, String> {
        let status = self.status_watch.status();
        let mut troubles = status.troubles.clone();
        let mut add = |trouble, cause: Option<String>| troubles.extend(cause.map(|cause| (trouble, cause)));
        let is_full = self.check_has_room(0).is_err();
        add(HealthIssue::Disk, is_full.then(|| "less is free than limits.free_disk_mib: files are refused".into()));
        add(
            HealthIssue::Roster,
            status.role.is_none().then(|| "the roster has no key of this node's for today".into()),
        );
        if let RunProgress::Failed(cause) = &status.run {
            add(HealthIssue::Run, Some(cause.clone()));
        }
        add(HealthIssue::Outbox, status.backlog.failure.clone());
        add(HealthIssue::Certificate, self.near_end(&status, Expiring::ServerCertificate));
        add(HealthIssue::Key, self.near_end(&status, Expiring::RosterKey));
        add(HealthIssue::Intake, self.files_set_aside());
        if let Ok(snapshot) = self.snapshot() {
            add(HealthIssue::Clock, self.clock_jump().or_else(|| log_ahead_of_clock(&snapshot).ok().flatten()));
            add(HealthIssue::Reference, missing_reference(&snapshot));
            add(HealthIssue::Restored, unreviewed_restore(&snapshot));
        }
        troubles
    }

    /// Whether a client can hand in a file, for all these troubles.
    pub fn takes_reports(&self, troubles: &BTreeMap<HealthIssue, String>) -> bool {
        let certificate_end = self.status_watch.status().ends.get(&Expiring::ServerCertificate).copied();
        let has_expired = certificate_end.is_some_and(|end| end <= chrono::Utc::now());
        let is_stopped =
            [HealthIssue::Disk, HealthIssue::Store, HealthIssue::Roster].iter().any(|it| troubles.contains_key(it));
        !is_stopped && !has_expired && !self.clock.is_unknown()
    }

    fn near_end(&self, status: &LiveStatus, what: Expiring) -> Option<String> {
        let end = *status.ends.get(&what)?;
        let left = what.time_left(end, self.now());
        let (name, advice) = match what {
            Expiring::RosterKey => ("the node's key in the roster", "see `intertr roster rotate --help`"),
            _ => ("the server's certificate", "replace it, and send the node SIGHUP"),
        };
        let ends = if left > TimeDelta::zero() { "ends" } else { "ended" };
        (left < NEAR_ITS_END).then(|| format!("{name} {ends} at {}: {advice}", time::spelt(end)))
    }

    fn files_set_aside(&self) -> Option<String> {
        let names = self.crash_marks.recently_set_aside();
        let first = names.first()?;
        Some(format!(
            "the node stopped twice while it read a file, which is now refused; to let it in again, remove suspects/{first}"
        ))
    }

    fn clock_jump(&self) -> Option<String> {
        let jump = self.clock.jump()?;
        let (now, minutes) = (self.now(), self.config().clock.hold_minutes.0);
        let [ours, systems] = [now, now + jump.size].map(|time| time.format("%F %R UTC"));
        let meanwhile = if jump.leaves_time_unknown() {
            format!("the node was last at work at {ours}, and takes no files and closes no day")
        } else {
            format!("the node goes on by its own count, which says {ours},")
        };
        Some(format!(
            "the system's clock says {systems}; {meanwhile} until that has held for {minutes} minutes. If it is right, run \
             `intertr clock DIR --accept`"
        ))
    }
}

fn log_ahead_of_clock(snapshot: &Snapshot) -> io::Result<Option<String>> {
    let Some(reached) = snapshot.books.time_reached()? else { return Ok(None) };
    Ok((reached - snapshot.now > LOG_AHEAD_BY).then(|| {
        format!(
            "the reporting log has reached {}, which is ahead of the clock: until then no day is closed or reconciled, \
             and files count as received at that time",
            time::spelt(reached)
        )
    }))
}

fn missing_reference(snapshot: &Snapshot) -> Option<String> {
    let lost = snapshot.reference_lost_in_restore();
    if !lost.is_empty() {
        let names = Vec::from_iter(lost.iter().map(Dataset::to_string)).join(", ");
        return Some(format!("import {names} again: the outboxes get their earlier files back only then"));
    }
    let authority = *snapshot.authorities_without_gleif().first()?;
    Some(format!("the authority {authority} has a mandate by country, and sees nothing until GLEIF's data is imported"))
}

fn unreviewed_restore(snapshot: &Snapshot) -> Option<String> {
    let last = snapshot.control.restores.unreviewed()?;
    Some(format!(
        "the node was restored, and knows nothing after {}. A token that was revoked since, or a grant that was withdrawn, \
         works again: see `intertr restore DIR --review`",
        time::spelt(last.restore.known_until)
    ))
}
