//! What kept two repositories from agreeing, and the cases in which that is followed up (Article 3(4)).

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    federation::{CaseCause, MemberName, OpenCase, Signed},
    values::{CaseNumber, EntryNumber, Uti, WorkingDay, time::Timestamp},
};

/// One finding that kept a repository from agreeing with a peer on one day, with its evidence.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Discrepancy {
    pub day: WorkingDay,
    pub peer: MemberName,
    pub cause: CaseCause,
    /// In words, with no trade value.
    pub detail: String,
    pub derivatives: Disputed,
    /// The statements that show it. Their attachments are in the reporting log.
    pub evidence: Vec<Signed>,
}

/// The derivatives that a discrepancy concerns, where they are known: a count and a list.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Disputed {
    pub count: u64,
    /// The first thousand.
    pub listed: Vec<Dispute>,
}

/// One derivative on which two repositories differ.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Dispute {
    pub uti: Uti,
    /// What each of the two has for it, in words.
    pub detail: String,
}

/// The discrepancies with one peer that have one cause, from the first until they are resolved.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Case {
    /// The number of the entry in the reporting log that opened it.
    pub number: CaseNumber,
    pub peer: MemberName,
    pub cause: CaseCause,
    pub opened_at: Timestamp,
    pub since: WorkingDay,
    /// Each day on which it was found.
    pub days: BTreeSet<WorkingDay>,
    /// The latest discrepancy, in words.
    pub detail: String,
    /// The number of derivatives that the latest discrepancy concerns.
    pub count: u64,
    pub closed: Option<Closure>,
}

/// The record of when a case was closed, by whom and why.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Closure {
    pub at: Timestamp,
    /// Null if it closed itself.
    pub by: Option<String>,
    pub reason: String,
}

/// All of a member's cases, open and closed, as read from the reporting log.
#[derive(Debug, Clone, Default)]
pub struct Cases {
    all: BTreeMap<CaseNumber, Case>,
    open: BTreeMap<(MemberName, CaseCause), CaseNumber>,
}

impl Disputed {
    const MAX_LISTED: usize = 1_000;

    /// Counts a derivative. Returns true if there was room to list it too.
    pub fn add(&mut self, uti: Uti, detail: String) -> bool {
        self.count += 1;
        let has_room = self.listed.len() < Self::MAX_LISTED;
        if has_room {
            self.listed.push(Dispute { uti, detail });
        }
        has_room
    }
}

impl Discrepancy {
    pub fn new(
        day: WorkingDay,
        peer: &MemberName,
        cause: CaseCause,
        detail: impl ToString,
        evidence: Vec<Signed>,
    ) -> Self {
        Self { day, peer: peer.clone(), cause, detail: detail.to_string(), derivatives: Disputed::default(), evidence }
    }
}

impl Case {
    pub const MAX_REASON_BYTES: usize = 2_000;

    pub fn last_day(&self) -> WorkingDay {
        self.days.last().copied().unwrap_or(self.since)
    }

    pub fn summary(&self) -> OpenCase {
        OpenCase { peer: self.peer.clone(), cause: self.cause, since: self.since, count: self.count }
    }
}

impl Cases {
    /// Returns every case, the oldest first.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Case> {
        self.all.values()
    }

    /// Returns the open cases, in the order of peer and cause.
    pub fn open(&self) -> impl Iterator<Item = &Case> {
        self.open.values().filter_map(|&number| self.get(number))
    }

    pub fn get(&self, number: CaseNumber) -> Option<&Case> {
        self.all.get(&number)
    }

    /// Whether a case says just this already, or an operator has dealt with it for that day.
    pub fn has(&self, found: &Discrepancy) -> bool {
        let Some(case) = self.all().rfind(|case| case.peer == found.peer && case.cause == found.cause) else {
            return false;
        };
        if !case.days.contains(&found.day) {
            return false;
        }
        match &case.closed {
            Some(closure) => closure.by.is_some(),
            None => case.detail == found.detail,
        }
    }

    /// Adds a discrepancy to its open case, or opens one. `entry` is its number in the reporting log.
    pub fn add(&mut self, entry: EntryNumber, at: Timestamp, found: &Discrepancy) {
        let number = *self.open.entry((found.peer.clone(), found.cause)).or_insert(CaseNumber::opened_at(entry));
        let case = self.all.entry(number).or_insert_with(|| Case {
            number,
            peer: found.peer.clone(),
            cause: found.cause,
            opened_at: at,
            since: found.day,
            days: BTreeSet::new(),
            detail: String::new(),
            count: 0,
            closed: None,
        });
        case.days.insert(found.day);
        case.detail = found.detail.clone();
        case.count = found.derivatives.count;
    }

    pub fn close(&mut self, number: CaseNumber, closure: Closure) {
        if let Some(case) = self.all.get_mut(&number).filter(|case| case.closed.is_none()) {
            self.open.remove(&(case.peer.clone(), case.cause));
            case.closed = Some(closure);
        }
    }
}
