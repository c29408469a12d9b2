//! The steps of an update, as the reporting log keeps them, and where they have brought each update.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Deadline, Request, Terms};
use crate::{
    federation::{Name, Notice, Signed, wire::MAX_NOTICE_BYTES},
    values::{Digest, Lei, Uti, WorkingDay, time::Timestamp},
};

/// An update is known by the number of the entry in which it was requested or heard of. This JSON is a stored format.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Requested {
        request: Request,
        asker: Option<Lei>,
        is_local: bool,
    },
    Refused {
        /// Its evidence and its UTIs are cut short, since they may be megabytes long. The first release kept them whole.
        request: Request,
        asker: Option<Lei>,
        cause: String,
        /// Of the whole request's JSON.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        digest: Option<Digest>,
    },
    /// Our own notice has come back from a peer, after a restore had lost the request. It counts as approved.
    Recovered {
        author: Name,
        notice: Notice,
        signed: Signed,
    },
    /// `is_for_us` is false at an observer, and for a notice that changes nothing at other repositories.
    Heard {
        author: Name,
        notice: Notice,
        signed: Signed,
        is_for_us: bool,
    },
    /// With our own notice to the federation, its author and its number.
    Approved {
        update: u64,
        day: WorkingDay,
        notice: Option<(Name, u64, Signed)>,
    },
    Declined {
        update: u64,
    },
    Confirmed {
        update: u64,
        by: Lei,
        utis: Option<BTreeSet<Uti>>,
    },
    Applied {
        update: u64,
        day: WorkingDay,
        derivatives: u64,
    },
    Alerted {
        update: u64,
        alert: Alert,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    pub number: u64,
    pub received_at: Timestamp,
    #[serde(flatten)]
    pub terms: Terms,
    #[serde(flatten)]
    pub origin: Origin,
    #[serde(flatten)]
    pub stage: Stage,
    /// Who has confirmed the fields other than the counterparties, and for which derivatives if not for all its own.
    #[serde(skip)]
    pub confirmations: Vec<(Lei, Option<BTreeSet<Uti>>)>,
    pub alerts: Vec<Alert>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "origin", rename_all = "snake_case")]
pub enum Origin {
    /// With no asker it is the operator's own. A local one is for the derivatives that the asker may report, alone.
    Request {
        asker: Option<Lei>,
        evidence: String,
        is_local: bool,
    },
    Notice {
        author: Name,
        notice: u64,
        closing_day: WorkingDay,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "stage", rename_all = "snake_case")]
pub enum Stage {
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

/// Something that the operator should look at. Each concern is raised once for an update.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alert {
    pub concern: Concern,
    /// In words, with no trade value.
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Concern {
    Near(Deadline),
    Missed(Deadline),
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

#[derive(Debug, Clone, Default)]
pub struct Updates {
    all: BTreeMap<u64, Update>,
    /// By author and number, each with its update.
    notices: BTreeMap<Name, BTreeMap<u64, (u64, Signed)>>,
    pub last_alert_at: Option<Timestamp>,
}

impl Update {
    pub fn new(number: u64, received_at: Timestamp, terms: Terms, origin: Origin) -> Self {
        Self {
            number,
            received_at,
            terms,
            origin,
            stage: Stage::AwaitingApproval,
            confirmations: Vec::new(),
            alerts: Vec::new(),
        }
    }

    pub fn of(number: u64, received_at: Timestamp, request: &Request, asker: Option<Lei>, is_local: bool) -> Self {
        Self::new(
            number,
            received_at,
            request.terms(),
            Origin::Request { asker, evidence: request.evidence.clone(), is_local },
        )
    }

    pub fn is_open(&self) -> bool {
        matches!(self.stage, Stage::AwaitingApproval | Stage::Approved { .. })
    }

    /// The repository that was asked.
    pub fn repository<'a>(&'a self, ours: &'a Name) -> &'a Name {
        if let Origin::Notice { author, .. } = &self.origin { author } else { ours }
    }
}

impl Updates {
    pub fn apply(&mut self, entry: u64, at: Timestamp, step: &Step) {
        let mut change =
            |number: &u64, change: &dyn Fn(&mut Update)| self.all.get_mut(number).into_iter().for_each(change);
        match step {
            Step::Requested { request, asker, is_local } => {
                drop(self.all.insert(entry, Update::of(entry, at, request, *asker, *is_local)))
            }
            Step::Refused { .. } => {}
            Step::Recovered { author, notice, signed } => {
                let evidence =
                    "The request was lost with the node's disk. A peer had the notice of its approval.".into();
                let origin = Origin::Request { asker: None, evidence, is_local: false };
                let stage = Stage::Approved { day: notice.closing_day };
                self.all.insert(entry, Update { stage, ..Update::new(entry, at, Terms::of(notice), origin) });
                self.notices.entry(author.clone()).or_default().insert(notice.number, (entry, signed.clone()));
            }
            Step::Heard { author, notice, signed, is_for_us } => {
                let origin =
                    Origin::Notice { author: author.clone(), notice: notice.number, closing_day: notice.closing_day };
                let stage = if *is_for_us { Stage::AwaitingApproval } else { Stage::Noted };
                self.all.insert(entry, Update { stage, ..Update::new(entry, at, Terms::of(notice), origin) });
                self.notices.entry(author.clone()).or_default().insert(notice.number, (entry, signed.clone()));
            }
            Step::Approved { update, day, notice } => {
                change(update, &|update| update.stage = Stage::Approved { day: *day });
                if let Some((author, number, signed)) = notice {
                    self.notices.entry(author.clone()).or_default().insert(*number, (*update, signed.clone()));
                }
            }
            Step::Declined { update } => change(update, &|update| update.stage = Stage::Declined),
            Step::Confirmed { update, by, utis } => {
                change(update, &|update| update.confirmations.push((*by, utis.clone())))
            }
            &Step::Applied { update, day, derivatives } => {
                change(&update, &|update| update.stage = Stage::Applied { day, derivatives })
            }
            Step::Alerted { update, alert } => {
                change(update, &|update| update.alerts.push(alert.clone()));
                self.last_alert_at = Some(at);
            }
        }
    }

    pub fn get(&self, number: u64) -> Option<&Update> {
        self.all.get(&number)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Update> {
        self.all.values()
    }

    /// A notice that is known, with the number of its update.
    pub fn notice(&self, author: &Name, number: u64) -> Option<&(u64, Signed)> {
        self.notices.get(author)?.get(&number)
    }

    pub fn next_notice_of(&self, author: &Name) -> u64 {
        self.notices.get(author).and_then(BTreeMap::last_key_value).map_or(1, |(last, _)| last.saturating_add(1))
    }

    /// The number up to which an author's notices are all known.
    pub fn known_without_gap(&self, author: &Name) -> u64 {
        let numbers = self.notices.get(author).into_iter().flat_map(BTreeMap::keys);
        (1..).zip(numbers).take_while(|(expected, number)| expected == *number).count() as u64
    }

    /// The first notices that a member lacks.
    pub fn notices_after(&self, known: &BTreeMap<Name, u64>) -> Vec<Signed> {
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
        ours: &Name,
        last_read: Option<WorkingDay>,
        today: WorkingDay,
    ) -> Option<(&Update, WorkingDay)> {
        let approved = self
            .iter()
            .filter_map(|update| if let Stage::Approved { day } = update.stage { Some((update, day)) } else { None });
        let number_of = |update: &Update| {
            let mut notices = self.notices.get(update.repository(ours)).into_iter().flatten();
            notices.find(|(_, (number, _))| *number == update.number).map(|(number, _)| *number)
        };
        let (update, day) = approved
            .filter(|(_, day)| *day < today)
            .min_by_key(|&(update, day)| (day, update.terms.date, update.repository(ours), number_of(update)))?;
        let applied = self
            .iter()
            .filter_map(|update| if let Stage::Applied { day, .. } = update.stage { Some(day) } else { None });
        Some((update, applied.chain(last_read.map(WorkingDay::next)).fold(day, WorkingDay::max)))
            .filter(|(_, day)| *day < today)
    }
}
