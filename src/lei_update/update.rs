//! The steps of an update, as the reporting log keeps them, and where they have brought each update.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{UpdateRequest, UpdateTerms};
use crate::{
    federation::{MemberName, Notice, Signed, wire::MAX_NOTICE_BYTES},
    values::{Digest, EntryNumber, Lei, UpdateNumber, Uti, WorkingDay, time::Timestamp},
};

/// One event in the life of an LEI update, as the reporting log keeps it.
///
/// An update is known by the number of the entry in which it was requested or heard of. This JSON is a stored format.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpdateStep {
    Requested {
        request: UpdateRequest,
        asker: Option<Lei>,
        is_local: bool,
    },
    Refused {
        /// Its evidence and its UTIs are cut short, since they may be megabytes long. The first release kept them whole.
        request: UpdateRequest,
        asker: Option<Lei>,
        cause: String,
        /// Of the whole request's JSON.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        digest: Option<Digest>,
    },
    /// Our own notice has come back from a peer, after a restore had lost the request. It counts as approved.
    Recovered {
        author: MemberName,
        notice: Notice,
        signed: Signed,
    },
    /// `is_for_us` is false at an observer, and for a notice that changes nothing at other repositories.
    Heard {
        author: MemberName,
        notice: Notice,
        signed: Signed,
        is_for_us: bool,
    },
    /// With our own notice to the federation, its author and its number.
    Approved {
        update: UpdateNumber,
        day: WorkingDay,
        notice: Option<(MemberName, u64, Signed)>,
    },
    Declined {
        update: UpdateNumber,
    },
    Confirmed {
        update: UpdateNumber,
        by: Lei,
        utis: Option<BTreeSet<Uti>>,
    },
    Applied {
        update: UpdateNumber,
        day: WorkingDay,
        derivatives: u64,
    },
    Alerted {
        update: UpdateNumber,
        alert: Alert,
    },
}

/// The replacement of one or more identifiers by a new LEI, and how far it has come at this node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeiUpdate {
    pub number: UpdateNumber,
    pub received_at: Timestamp,
    #[serde(flatten)]
    pub terms: UpdateTerms,
    #[serde(flatten)]
    pub origin: UpdateOrigin,
    #[serde(flatten)]
    pub stage: UpdateStage,
    /// Who has confirmed the fields other than the counterparties, and for which derivatives if not for all its own.
    #[serde(skip)]
    pub confirmations: Vec<(Lei, Option<BTreeSet<Uti>>)>,
    pub alerts: Vec<Alert>,
}

/// Who brought an LEI update to this node: a request to us, or another repository's notice.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "origin", rename_all = "snake_case")]
pub enum UpdateOrigin {
    /// With no asker it is the operator's own. A local one is for the derivatives that the asker may report, alone.
    Request {
        asker: Option<Lei>,
        evidence: String,
        is_local: bool,
    },
    Notice {
        author: MemberName,
        notice: u64,
        closing_day: WorkingDay,
    },
}

/// How far an LEI update has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "stage", rename_all = "snake_case")]
pub enum UpdateStage {
    /// It is on record, and there is nothing to do.
    Noted,
    AwaitingApproval,
    Declined,
    /// It is applied when `day` closes.
    Approved {
        day: WorkingDay,
    },
    Applied {
        day: WorkingDay,
        derivatives: u64,
    },
}

/// Something about an LEI update that the operator should look at. Each concern is raised once for an update.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alert {
    pub concern: Concern,
    /// In words, with no trade value.
    pub detail: String,
}

/// What an alert on an LEI update is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    Near(UpdateDeadline),
    Missed(UpdateDeadline),
    /// A peer's notice names one of our own reporting counterparties.
    OwnClient,
    /// Derivatives were left for the notice of the repository that holds their other side.
    Waiting,
    /// Derivatives were left because their UTI is already in use under the new LEI.
    Clash,
    /// Margins were left because their portfolio's code is already in use under the new LEI.
    PortfolioClash,
    /// The author has signed two different notices with one number.
    Contradicted,
    /// Its approval was lost in a restore, and has come back from a peer.
    Recovered,
}

/// A step of an LEI update for which Article 2 sets a last day.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "Deadline")]
pub enum UpdateDeadline {
    /// Paragraph 3(b): the other repositories and the parties are told within 5 working days.
    Broadcast,
    /// Paragraph 3(c): the authorities are told by the working day before it is applied.
    Authorities,
    /// Paragraph 1: it is applied on its date, or within 30 days of a request that came later than 30 days before.
    Application,
}

/// All the LEI updates that a node knows, with their signed notices.
#[derive(Debug, Clone, Default)]
pub struct LeiUpdates {
    all: BTreeMap<UpdateNumber, LeiUpdate>,
    /// By author and number, each with its update.
    notices: BTreeMap<MemberName, BTreeMap<u64, (UpdateNumber, Signed)>>,
    pub last_alert_at: Option<Timestamp>,
}

impl LeiUpdate {
    pub fn new(number: UpdateNumber, received_at: Timestamp, terms: UpdateTerms, origin: UpdateOrigin) -> Self {
        Self {
            number,
            received_at,
            terms,
            origin,
            stage: UpdateStage::AwaitingApproval,
            confirmations: Vec::new(),
            alerts: Vec::new(),
        }
    }

    pub fn of(
        number: UpdateNumber,
        received_at: Timestamp,
        request: &UpdateRequest,
        asker: Option<Lei>,
        is_local: bool,
    ) -> Self {
        Self::new(
            number,
            received_at,
            request.terms(),
            UpdateOrigin::Request { asker, evidence: request.evidence.clone(), is_local },
        )
    }

    pub fn is_open(&self) -> bool {
        matches!(self.stage, UpdateStage::AwaitingApproval | UpdateStage::Approved { .. })
    }

    /// The repository that was asked.
    pub fn repository<'a>(&'a self, ours: &'a MemberName) -> &'a MemberName {
        if let UpdateOrigin::Notice { author, .. } = &self.origin { author } else { ours }
    }
}

impl LeiUpdates {
    pub fn apply(&mut self, entry: EntryNumber, at: Timestamp, step: &UpdateStep) {
        let new_number = UpdateNumber::received_at(entry);
        let mut change = |number: &UpdateNumber, change: &dyn Fn(&mut LeiUpdate)| {
            self.all.get_mut(number).into_iter().for_each(change)
        };
        match step {
            UpdateStep::Requested { request, asker, is_local } => {
                drop(self.all.insert(new_number, LeiUpdate::of(new_number, at, request, *asker, *is_local)))
            }
            UpdateStep::Refused { .. } => {}
            UpdateStep::Recovered { author, notice, signed } => {
                let evidence =
                    "The request was lost with the node's disk. A peer had the notice of its approval.".into();
                let origin = UpdateOrigin::Request { asker: None, evidence, is_local: false };
                let stage = UpdateStage::Approved { day: notice.closing_day };
                self.all.insert(
                    new_number,
                    LeiUpdate { stage, ..LeiUpdate::new(new_number, at, UpdateTerms::of(notice), origin) },
                );
                self.notices.entry(author.clone()).or_default().insert(notice.number, (new_number, signed.clone()));
            }
            UpdateStep::Heard { author, notice, signed, is_for_us } => {
                let origin = UpdateOrigin::Notice {
                    author: author.clone(),
                    notice: notice.number,
                    closing_day: notice.closing_day,
                };
                let stage = if *is_for_us { UpdateStage::AwaitingApproval } else { UpdateStage::Noted };
                self.all.insert(
                    new_number,
                    LeiUpdate { stage, ..LeiUpdate::new(new_number, at, UpdateTerms::of(notice), origin) },
                );
                self.notices.entry(author.clone()).or_default().insert(notice.number, (new_number, signed.clone()));
            }
            UpdateStep::Approved { update, day, notice } => {
                change(update, &|update| update.stage = UpdateStage::Approved { day: *day });
                if let Some((author, number, signed)) = notice {
                    self.notices.entry(author.clone()).or_default().insert(*number, (*update, signed.clone()));
                }
            }
            UpdateStep::Declined { update } => change(update, &|update| update.stage = UpdateStage::Declined),
            UpdateStep::Confirmed { update, by, utis } => {
                change(update, &|update| update.confirmations.push((*by, utis.clone())))
            }
            &UpdateStep::Applied { update, day, derivatives } => {
                change(&update, &|update| update.stage = UpdateStage::Applied { day, derivatives })
            }
            UpdateStep::Alerted { update, alert } => {
                change(update, &|update| update.alerts.push(alert.clone()));
                self.last_alert_at = Some(at);
            }
        }
    }

    pub fn get(&self, number: UpdateNumber) -> Option<&LeiUpdate> {
        self.all.get(&number)
    }

    pub fn iter(&self) -> impl Iterator<Item = &LeiUpdate> {
        self.all.values()
    }

    /// A notice that is known, with the number of its update.
    pub fn notice(&self, author: &MemberName, number: u64) -> Option<&(UpdateNumber, Signed)> {
        self.notices.get(author)?.get(&number)
    }

    pub fn next_notice_of(&self, author: &MemberName) -> u64 {
        self.notices.get(author).and_then(BTreeMap::last_key_value).map_or(1, |(last, _)| last.saturating_add(1))
    }

    /// The number up to which an author's notices are all known.
    pub fn known_without_gap(&self, author: &MemberName) -> u64 {
        let numbers = self.notices.get(author).into_iter().flat_map(BTreeMap::keys);
        (1..).zip(numbers).take_while(|(expected, number)| expected == *number).count() as u64
    }

    /// The first notices that a member lacks.
    pub fn notices_after(&self, known: &BTreeMap<MemberName, u64>) -> Vec<Signed> {
        let after = |author| known.get(author).map_or(0, |number| number.saturating_add(1));
        let lacking = self.notices.iter().flat_map(|(author, notices)| notices.range(after(author)..));
        let mut bytes = 0;
        let fitting = lacking.map(|(_, (_, signed))| signed).take_while(|signed| {
            let has_room = bytes < MAX_NOTICE_BYTES;
            bytes += signed.json_len();
            has_room
        });
        fitting.cloned().collect()
    }

    /// The approved update to apply next, and the day to apply it as of, if that day has closed. Every member takes
    /// them in the same order. One that comes after its day was read counts from the first day that has not been.
    pub fn next_due(
        &self,
        ours: &MemberName,
        last_read: Option<WorkingDay>,
        today: WorkingDay,
    ) -> Option<(&LeiUpdate, WorkingDay)> {
        let approved = self.iter().filter_map(|update| {
            if let UpdateStage::Approved { day } = update.stage { Some((update, day)) } else { None }
        });
        let number_of = |update: &LeiUpdate| {
            let mut notices = self.notices.get(update.repository(ours)).into_iter().flatten();
            notices.find(|(_, (number, _))| *number == update.number).map(|(number, _)| *number)
        };
        let (update, day) = approved
            .filter(|(_, day)| *day < today)
            .min_by_key(|&(update, day)| (day, update.terms.date, update.repository(ours), number_of(update)))?;
        let applied = self
            .iter()
            .filter_map(|update| if let UpdateStage::Applied { day, .. } = update.stage { Some(day) } else { None });
        Some((update, applied.chain(last_read.map(WorkingDay::next)).fold(day, WorkingDay::max)))
            .filter(|(_, day)| *day < today)
    }
}
