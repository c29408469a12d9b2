//! The kinds of fault that a node shows, and of things that expire.

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::values::time::Timestamp;

/// A part of a node that is not working. The API and the metrics call it a trouble.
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
    Views,
}

/// A certificate or a key whose end the node watches.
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
    pub const ALL: [Self; 17] = [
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
        Self::Views,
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
