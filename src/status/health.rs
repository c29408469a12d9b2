//! What is not working at a node, or soon will not be. Each trouble shows in `status`, at `/health` and as a metric.

use std::{collections::BTreeMap, io, sync::Arc};

use chrono::TimeDelta;

use super::{Expiring, HealthIssue, LiveStatus, RunProgress};
use crate::{clock::Clock, config::Config, query::Snapshot, reference::Dataset, values::time};

/// A certificate or a key that ends within this time is a trouble.
const NEAR_ITS_END: TimeDelta = TimeDelta::days(14);
/// The log may be ahead of the clock by this much, as after a small step back.
const LOG_AHEAD_BY: TimeDelta = TimeDelta::minutes(10);

/// What was read off a running node at one moment, to judge its health by.
pub struct Readings {
    pub status: LiveStatus,
    /// `None` once the node has stopped.
    pub snapshot: Option<Snapshot>,
    pub config: Arc<Config>,
    pub clock: Clock,
    /// Whether the disk has less free than the config wants.
    pub is_disk_full: bool,
    /// The marks of the files that have lately been set aside, because they killed the node.
    pub set_aside: Vec<String>,
}

/// All that is wrong, each with its cause.
pub fn troubles(readings: &Readings) -> BTreeMap<HealthIssue, String> {
    let status = &readings.status;
    let mut troubles = status.troubles.clone();
    let mut add = |trouble, cause: Option<String>| {
        if let Some(cause) = cause {
            troubles.insert(trouble, cause);
        }
    };
    add(
        HealthIssue::Disk,
        readings.is_disk_full.then(|| "less is free than limits.free_disk_mib: files are refused".into()),
    );
    add(HealthIssue::Roster, status.role.is_none().then(|| "the roster has no key of this node's for today".into()));
    if let RunProgress::Failed(cause) = &status.run {
        add(HealthIssue::Run, Some(cause.clone()));
    }
    add(HealthIssue::Outbox, status.backlog.failure.clone());
    add(HealthIssue::Certificate, near_end(readings, Expiring::ServerCertificate));
    add(HealthIssue::Key, near_end(readings, Expiring::RosterKey));
    add(HealthIssue::Intake, files_set_aside(readings));
    if let Some(snapshot) = &readings.snapshot {
        add(HealthIssue::Clock, clock_jump(readings).or_else(|| log_ahead_of_clock(snapshot).ok().flatten()));
        add(HealthIssue::Reference, missing_reference(snapshot));
        add(HealthIssue::Restored, unreviewed_restore(snapshot));
    }
    troubles
}

/// Whether a client can hand in a file, for all these troubles.
pub fn takes_reports(readings: &Readings, troubles: &BTreeMap<HealthIssue, String>) -> bool {
    let certificate_end = readings.status.ends.get(&Expiring::ServerCertificate);
    let has_expired = certificate_end.is_some_and(|end| *end <= chrono::Utc::now());
    let is_stopped =
        [HealthIssue::Disk, HealthIssue::Store, HealthIssue::Roster].iter().any(|it| troubles.contains_key(it));
    !is_stopped && !has_expired && !readings.clock.is_unknown()
}

fn near_end(readings: &Readings, what: Expiring) -> Option<String> {
    let end = *readings.status.ends.get(&what)?;
    let left = what.time_left(end, readings.clock.now());
    let (name, advice) = match what {
        Expiring::RosterKey => ("the node's key in the roster", "see `intertr roster rotate --help`"),
        _ => ("the server's certificate", "replace it, and send the node SIGHUP"),
    };
    let ends = if left > TimeDelta::zero() { "ends" } else { "ended" };
    (left < NEAR_ITS_END).then(|| format!("{name} {ends} at {}: {advice}", time::spelt(end)))
}

fn files_set_aside(readings: &Readings) -> Option<String> {
    let first = readings.set_aside.first()?;
    Some(format!(
        "the node stopped twice while it read a file, which is now refused; to let it in again, remove suspects/{first}"
    ))
}

fn clock_jump(readings: &Readings) -> Option<String> {
    let jump = readings.clock.jump()?;
    let (now, minutes) = (readings.clock.now(), readings.config.clock.hold_minutes.0);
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

fn log_ahead_of_clock(snapshot: &Snapshot) -> io::Result<Option<String>> {
    let Some(reached) = snapshot.books().time_reached()? else { return Ok(None) };
    Ok((reached - snapshot.now() > LOG_AHEAD_BY).then(|| {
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
    let last = snapshot.control().restores().unreviewed()?;
    Some(format!(
        "the node was restored, and knows nothing after {}. A token that was revoked since, or a grant that was withdrawn, \
         works again: see `intertr restore DIR --review`",
        time::spelt(last.restore.known_until)
    ))
}
