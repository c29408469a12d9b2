//! The passing state of a running node.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Expiring, HealthIssue};
use crate::{
    delivery::DeliveryBacklog,
    federation::{MemberName, MemberRole, Roster},
    reconcile::run::ExchangeStep,
    values::{Digest, Lei, WorkingDay, time::Timestamp},
    verify::Unchecked,
};

/// What a running node is doing at this moment. None of it is stored.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LiveStatus {
    pub roster: Option<Arc<Roster>>,
    /// `None` if the node's key does not count today.
    pub role: Option<MemberRole>,
    /// The members that are connected and hear our gossip.
    pub linked: BTreeSet<MemberName>,
    pub run: RunProgress,
    /// The day of the last run that this process began or resumed.
    pub run_day: Option<WorkingDay>,
    pub steps: BTreeMap<MemberName, ExchangeStep>,
    pub backlog: DeliveryBacklog,
    /// Requests for notices of LEI updates that peers have yet to answer.
    pub notices_awaited: usize,
    /// Files that are in hand and not yet committed.
    pub waiting: Vec<WaitingFile>,
    /// The oldest file in any inbox that is expected to be taken.
    pub oldest_in_inboxes: Option<Arrival>,
    /// These two count since the node started.
    pub reports_accepted: u64,
    pub reports_rejected: u64,
    /// The rules that applied to some report since the node started, and lacked their reference data.
    pub unchecked: Vec<Unchecked>,
    pub api: Option<String>,
    /// Where peers reach it.
    pub peer_address: Option<SocketAddr>,
    /// Of the server's certificate and of the node's key, as far as they end.
    pub ends: BTreeMap<Expiring, Timestamp>,
    pub troubles: BTreeMap<HealthIssue, String>,
    pub new_views: Option<ViewProgress>,
    /// The inboxes are no longer served, since the node is about to stop.
    pub is_stopping: bool,
    /// The engine's thread has ended, which it does by itself only on a panic or a broken invariant.
    pub has_stopped: bool,
}

/// How far new views have been filled from the log, while those of an earlier revision serve.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ViewProgress {
    /// `register`, `books` or both.
    pub views: Vec<String>,
    pub entries_read: u64,
    /// Of the log, when the filling last looked at its end. It is 0 until the new views are open.
    pub entries: u64,
}

/// How far a node has come with the day's reconciliation run.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum RunProgress {
    #[default]
    Idle,
    Running {
        peers_finished: usize,
        peers: usize,
    },
    /// A repository's results are due to its clients; an observer has every confirmation, or the cut-off has passed.
    Over,
    Failed(String),
}

impl RunProgress {
    pub fn has_ended(&self) -> bool {
        matches!(self, Self::Over | Self::Failed(_))
    }
}

/// A client's file that has arrived and is not yet committed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WaitingFile {
    pub sender: Option<Lei>,
    pub digest: Digest,
    pub arrival: Arrival,
}

/// When the last byte of a client's file came.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    /// By the node's clock.
    pub at: Timestamp,
    /// When this process learnt of it.
    pub noticed: Instant,
}

impl Arrival {
    /// A file keeps its day open for so long at most. One that is stuck must not cost the day its deadline.
    pub const LONGEST_HOLD: Duration = Duration::from_secs(30 * 60);

    pub fn at(time: Timestamp) -> Self {
        Self { at: time, noticed: Instant::now() }
    }

    pub fn day_held_open(self) -> Option<WorkingDay> {
        (self.noticed.elapsed() < Self::LONGEST_HOLD).then(|| WorkingDay::of(self.at))
    }
}

impl LiveStatus {
    fn arrivals(&self) -> impl Iterator<Item = Arrival> {
        self.waiting.iter().map(|file| file.arrival).chain(self.oldest_in_inboxes)
    }

    /// When the oldest file came that has no answer yet.
    pub fn oldest_arrival(&self) -> Option<Timestamp> {
        self.arrivals().map(|arrival| arrival.at).min()
    }

    /// The earliest day that must stay open, because a file that arrived in it is not yet committed.
    pub fn awaits_files_of(&self) -> Option<WorkingDay> {
        self.arrivals().filter_map(Arrival::day_held_open).min()
    }
}
