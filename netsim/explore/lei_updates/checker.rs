//! What must hold of LEI updates: after each write and message, and once all has healed.
//! It knows the market's expectations, and nothing of the state machine.

use std::collections::{BTreeMap, BTreeSet};

use intertr::internal::{
    derivative::{Field, Id, Rename, View},
    federation::Signed,
    iso20022::Record,
    lei_update::{Concern, LeiUpdate, UpdateStage, UpdateStep, UpdateStorage},
    values::{Lei, UpdateNumber, WorkingDay},
};

use super::{
    market::{Names, PlannedUpdate},
    plan::Plan,
    storage::{MARGIN_NAMES, MemoryStorage, TRADE_NAMES, Written},
};

/// Fails with this sentence unless the condition holds.
macro_rules! require {
    ($condition:expr, $($sentence:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($sentence)*));
        }
    };
}

/// Follows what every member records and sends.
pub struct Checker<'a> {
    plan: &'a Plan,
    /// The notices that their authors have recorded, by author and number.
    notices: BTreeMap<(usize, u64), Signed>,
    /// The day that the repository which was asked has set, by new LEI.
    closing_days: BTreeMap<Lei, WorkingDay>,
    /// By member and update.
    approvals: BTreeMap<(usize, UpdateNumber), Approval>,
}

/// What has become of an update that one member has approved.
struct Approval {
    day: WorkingDay,
    /// Its day had not ended yet.
    is_in_time: bool,
    /// The day that its changes count from, once there is one.
    changed_as_of: Option<WorkingDay>,
    is_applied: bool,
}

impl<'a> Checker<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self { plan, notices: BTreeMap::new(), closing_days: BTreeMap::new(), approvals: BTreeMap::new() }
    }

    pub fn check_write(&mut self, member: usize, storage: &MemoryStorage<'_>, written: &Written) -> Result<(), String> {
        let step = match written {
            Written::Renamed(renamed) => return self.check_change(member, storage, renamed.update, renamed.day, false),
            Written::Step(step) => step,
        };
        match **step {
            UpdateStep::Applied { update, day, .. } => self.check_change(member, storage, update, day, true)?,
            UpdateStep::Approved { update, day, ref notice } => {
                let is_in_time = WorkingDay::of(storage.now) <= day;
                let approval = Approval { day, is_in_time, changed_as_of: None, is_applied: false };
                require!(
                    self.approvals.insert((member, update), approval).is_none(),
                    "update {update} is approved twice"
                );
                let terms = &storage.updates().get(update).ok_or("an unknown update is approved")?.terms;
                if let Some((_, number, signed)) = notice {
                    let earlier = self.notices.insert((member, *number), signed.clone());
                    require!(earlier.is_none(), "two notices have the number {number}");
                    require!(is_in_time && day.date() >= terms.date, "update {update} is set for {day}, too early");
                    self.closing_days.insert(terms.new, day);
                }
                require!(self.closing_days.get(&terms.new) == Some(&day), "update {update} has another day elsewhere");
            }
            _ => {}
        }
        Ok(())
    }

    /// Checks one slice of changes, or the record that an update is applied.
    fn check_change(
        &mut self,
        member: usize,
        storage: &MemoryStorage<'_>,
        update: UpdateNumber,
        day: WorkingDay,
        is_last: bool,
    ) -> Result<(), String> {
        let approval = self.approvals.get_mut(&(member, update));
        let approval = approval.ok_or_else(|| format!("update {update} is applied without approval"))?;
        require!(!approval.is_applied, "update {update} is applied twice");
        require!(Some(day) > storage.last_closed, "update {update} is applied as of {day}, which was closed");
        require!(day < WorkingDay::of(storage.now), "update {update} is applied before {day} has ended");
        require!(
            day == approval.day || (day > approval.day && !approval.is_in_time),
            "update {update} is applied as of {day}, and was approved for {}",
            approval.day
        );
        require!(*approval.changed_as_of.get_or_insert(day) == day, "update {update} is applied as of two days");
        approval.is_applied = is_last;
        Ok(())
    }

    pub fn check_sent(&self, signed: &Signed) -> Result<(), String> {
        require!(self.notices.values().any(|known| known == signed), "a notice is sent before it is recorded");
        Ok(())
    }

    pub fn check_close(&self, member: usize, day: WorkingDay) -> Result<(), String> {
        for ((_, update), approval) in self.approvals.iter().filter(|((at, _), _)| *at == member) {
            require!(approval.is_applied || approval.day > day, "{day} is closed without update {update}");
        }
        Ok(())
    }

    /// Compares what a member holds in the end with what the market expects.
    pub fn check_outcome(&self, member: usize, storage: &MemoryStorage<'_>) -> Result<(), String> {
        for planned in &self.plan.market.updates {
            let known = Vec::from_iter(storage.updates().iter().filter(|update| update.terms.new == planned.new));
            let is_told = !planned.is_declined || self.plan.market.firms[planned.firm].home == member;
            require!(known.len() == usize::from(is_told), "it has {} updates to {}", known.len(), planned.new);
            if let Some(update) = known.first() {
                self.check_update(member, planned, update)?;
            }
        }
        self.check_derivatives(member, storage)?;
        self.check_margins(member, storage)
    }

    fn check_update(&self, member: usize, planned: &PlannedUpdate, update: &LeiUpdate) -> Result<(), String> {
        let (number, stage) = (update.number, update.stage);
        let changes = planned.changes.get(&member).copied().unwrap_or(0);
        let is_right = match stage {
            _ if planned.is_declined => stage == UpdateStage::Declined,
            _ if member >= self.plan.repositories => stage == UpdateStage::Noted,
            UpdateStage::Applied { derivatives, .. } => derivatives == changes,
            _ => false,
        };
        require!(is_right, "update {number} ends as {stage:?}, and has {changes} derivatives to change");
        use Concern::{Clash, Contradicted, OwnClient, PortfolioClash, Recovered, Waiting};
        for concern in [Clash, Contradicted, OwnClient, PortfolioClash, Recovered, Waiting] {
            let raised = update.alerts.iter().filter(|alert| alert.concern == concern).count();
            let expected = usize::from(planned.alerts.contains(&(member, concern)));
            require!(raised == expected, "update {number} has {raised} alerts {concern:?}, and not {expected}");
        }
        Ok(())
    }

    fn check_derivatives(&self, member: usize, storage: &MemoryStorage<'_>) -> Result<(), String> {
        let sides = &self.plan.market.sides;
        for (at, side) in sides.iter().enumerate().filter(|(_, side)| side.repository == member) {
            let (uti, expected) = (&side.uti, side.expected);
            let held = Vec::from_iter(storage.derivatives.values().filter(|(index, _)| *index == at));
            let [(_, derivative)] = held[..] else { return Err(format!("it holds {uti} {} times", held.len())) };
            let names = derivative.records().next().and_then(|record| names_in(record, TRADE_NAMES));
            require!(names == Some(expected), "{uti} has {names:?}, and not {expected:?}");
            check_renames(derivative.renames()).map_err(|flaw| format!("{uti} {flaw}"))?;
            if let Some(other) = side.other_side.map(|other| &sides[other])
                && other.clashes_under.is_none()
            {
                let mirrors = derivative.key().counterparty_2.as_str() == other.expected.counterparty_1.as_str();
                require!(mirrors, "the sides of {uti} do not mirror each other");
            }
        }
        Ok(())
    }

    fn check_margins(&self, member: usize, storage: &MemoryStorage<'_>) -> Result<(), String> {
        for (at, drawn) in self.plan.market.margins.iter().enumerate().filter(|(_, it)| it.repository == member) {
            let (code, expected) = (&drawn.code, drawn.expected);
            let held = storage.margins.iter().filter(|(_, (index, margin))| *index == at && !margin.has_moved());
            let held = Vec::from_iter(held);
            let [(id, (_, margin))] = held[..] else {
                return Err(format!("it holds the margin of {code} {} times", held.len()));
            };
            let names = margin.state(View::LATEST).and_then(|record| names_in(record, MARGIN_NAMES));
            require!(
                *id == Id::portfolio(expected.counterparty_1, code) && (drawn.is_contested || names == Some(expected)),
                "the margin of {code} has {names:?}, and not {expected:?}"
            );
            check_renames(margin.renames()).map_err(|flaw| format!("the margin of {code} {flaw}"))?;
        }
        Ok(())
    }
}

fn names_in(record: &Record, fields: [Field; 3]) -> Option<Names> {
    let [counterparty_1, counterparty_2, submitter] = fields.map(|field| field.text(record)?.parse().ok());
    Some(Names { counterparty_1: counterparty_1?, counterparty_2: counterparty_2?, submitter: submitter? })
}

fn check_renames(renames: &[Rename]) -> Result<(), String> {
    let updates = BTreeSet::from_iter(renames.iter().map(|rename| rename.update));
    require!(updates.len() == renames.len(), "is renamed twice by one update");
    // An earlier day's state is found by undoing the last renames.
    require!(renames.is_sorted_by_key(|rename| rename.day), "is renamed as of a day before its previous rename");
    Ok(())
}
