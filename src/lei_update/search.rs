//! The search of the register that a request, an approval or a confirmation needs. It reads every derivative of a party, so
//! the state machine hands it to the one who asks, and is called again with the findings.

use std::{collections::BTreeSet, io};

use super::{AffectedDerivative, LeiUpdate, LeiUpdates, UpdateImpact, UpdateRegister, UpdateStage, affected, impact};
use crate::{
    error::{NodeError, NodeResult},
    values::{Lei, Refusal, Uti},
};

/// Searches for one call. Only an update that is applied meanwhile, or a decision on this one, makes another necessary.
const MAX_SEARCHES: usize = 10;

/// What a call to the [`LeiUpdater`](super::LeiUpdater) has come to.
pub enum Searched<T> {
    Done(T),
    /// Nothing is recorded yet. The call must be made again with the findings of this search.
    Needs(Box<UpdateSearch>),
}

/// A search of the derivatives that one LEI update concerns. Any thread may run it.
pub struct UpdateSearch {
    update: LeiUpdate,
    question: Question,
    /// How many updates had been applied. One more may have moved derivatives while they were searched.
    applied: usize,
}

#[derive(PartialEq)]
enum Question {
    Impact {
        told: Option<Lei>,
    },
    Confirmation {
        by: Lei,
        utis: Option<BTreeSet<Uti>>,
        /// How often this client had confirmed the update.
        earlier: usize,
    },
}

/// A search with its answer.
pub struct SearchFindings {
    search: Box<UpdateSearch>,
    answer: SearchAnswer,
}

pub(super) enum SearchAnswer {
    Impact(Result<UpdateImpact, Refusal>),
    Confirmation {
        /// Derivatives with a field that the confirmation adds.
        confirmed: u64,
        /// The first listed UTI that is not the client's to confirm.
        unknown: Option<Uti>,
    },
}

/// Makes a call until it is done, and runs each search that it needs with `run`.
pub fn call_with_searches<T>(
    mut call: impl FnMut(Option<SearchFindings>) -> NodeResult<Searched<T>>,
    run: impl Fn(Box<UpdateSearch>) -> NodeResult<SearchFindings>,
) -> NodeResult<T> {
    let mut outcome = call(None)?;
    for _ in 0..MAX_SEARCHES {
        let Searched::Needs(search) = outcome else { break };
        outcome = call(Some(run(search)?))?;
    }
    match outcome {
        Searched::Done(value) => Ok(value),
        Searched::Needs(_) => Err(io::Error::other("LEI updates changed during each search: ask again").into()),
    }
}

impl UpdateSearch {
    pub(super) fn for_impact(updates: &LeiUpdates, update: LeiUpdate, told: Option<Lei>) -> Box<Self> {
        Self::new(updates, update, Question::Impact { told })
    }

    pub(super) fn for_confirmation(
        updates: &LeiUpdates,
        update: LeiUpdate,
        by: Lei,
        utis: Option<BTreeSet<Uti>>,
    ) -> Box<Self> {
        let earlier = update.confirmations.iter().filter(|(confirmer, _)| *confirmer == by).count();
        Self::new(updates, update, Question::Confirmation { by, utis, earlier })
    }

    fn new(updates: &LeiUpdates, update: LeiUpdate, question: Question) -> Box<Self> {
        let applied = updates.iter().filter(|other| matches!(other.stage, UpdateStage::Applied { .. })).count();
        Box::new(Self { update, question, applied })
    }

    /// Reads every derivative that names an old identifier. `register` must be no older than the call that gave the search.
    pub fn run(self: Box<Self>, register: &dyn UpdateRegister) -> NodeResult<SearchFindings> {
        let answer = match &self.question {
            Question::Impact { told } => match impact::impact(register, &self.update, *told) {
                Ok(impact) => SearchAnswer::Impact(Ok(impact)),
                Err(NodeError::Refused(refusal)) => SearchAnswer::Impact(Err(refusal)),
                Err(error) => return Err(error),
            },
            Question::Confirmation { by, utis, .. } => confirmable(register, &self.update, *by, utis.as_ref())?,
        };
        Ok(SearchFindings { search: self, answer })
    }

    /// The answer of an earlier search, if it still holds for this one. Reports that were accepted meanwhile do not outdate
    /// it: they count as having come just after the call.
    pub(super) fn answer_in(&self, findings: Option<SearchFindings>) -> Option<SearchAnswer> {
        let SearchFindings { search, answer } = findings?;
        let (ours, theirs) = (&self.update, &search.update);
        let is_same_update = ours.terms == theirs.terms && ours.origin == theirs.origin && ours.stage == theirs.stage;
        (is_same_update && self.question == search.question && self.applied == search.applied).then_some(answer)
    }
}

fn confirmable(
    register: &dyn UpdateRegister,
    update: &LeiUpdate,
    by: Lei,
    utis: Option<&BTreeSet<Uti>>,
) -> io::Result<SearchAnswer> {
    let mut unknown = utis.cloned().unwrap_or_default();
    let mut confirmed = 0;
    for found in affected(register, update) {
        let AffectedDerivative { derivative, effect, .. } = found?;
        let is_meant = utis.is_none_or(|utis| utis.contains(&derivative.key().uti));
        if is_meant && update.may_confirm(by, &effect.parties) {
            unknown.remove(&derivative.key().uti);
            confirmed += u64::from(!effect.unconfirmed.is_empty());
        }
    }
    Ok(SearchAnswer::Confirmation { confirmed, unknown: unknown.pop_first() })
}
