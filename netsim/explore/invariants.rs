//! Watches what honest members send and conclude. It knows who holds what from the plan, and what the results should
//! be from one process that holds everything, which it holds in turn to what the generator planted.

use std::collections::{BTreeMap, HashMap};

use intertr::{
    Reconciliation, Reference,
    internal::{
        derivative::{Derivative, Key, View},
        federation::{
            Content, MemberRole, Roster,
            wire::{Gossip, Request, Response},
        },
        reconcile::{
            StoredResult,
            reconciler::{Reconciler, ReconcilerContext},
            run::{BatchSizes, RunConfig},
        },
        values::{WorkingDay, time::Timestamp},
    },
};

use super::{
    Violation,
    disk::Disk,
    liar::read,
    plan::{Lie, Plan},
    wire::Message,
};

type Results = HashMap<Key, Reconciliation>;

/// The checker of what must hold at every step of a simulation.
pub struct InvariantChecker<'a> {
    plan: &'a Plan,
    truth: BTreeMap<WorkingDay, Results>,
    /// For each member, the sets of results that have been checked.
    checked: Vec<usize>,
}

/// The sides that are in a day's run.
pub fn in_run<'a>(all: impl Iterator<Item = &'a Derivative>, day: WorkingDay) -> impl Iterator<Item = &'a Key> {
    let view = View::closing(day.previous(), true);
    all.filter(move |held| held.state(view, day.previous().date()).is_some()).map(|held| held.key())
}

fn by_key(outcomes: &[StoredResult]) -> Results {
    outcomes.iter().filter_map(|outcome| Some((outcome.key()?, outcome.result.clone()))).collect()
}

fn is_same(a: &Reconciliation, b: &Reconciliation) -> bool {
    in_words(a) == in_words(b)
}

fn in_words(Reconciliation { paired, reconciled, valuation, breaks, .. }: &Reconciliation) -> String {
    let breaks = Vec::from_iter(breaks.iter().map(|found| (&found.field, &found.ours, &found.theirs)));
    format!("paired {paired}, reconciled {reconciled}, valuation {valuation:?}, breaks {breaks:?}")
}

fn one_process(plan: &Plan, day: WorkingDay) -> std::io::Result<Results> {
    let view = View::closing(day.previous(), true);
    let all = plan
        .members
        .iter()
        .flat_map(|member_plan| &member_plan.register)
        .filter(|(_, held)| held.state(view, day.previous().date()).is_some());
    let mut disk = Disk::holding(all.map(|(id, held)| (id.clone(), held.clone())).collect());
    let mut alone = Reconciler::new(RunConfig { batch_sizes: BatchSizes::default(), ..plan.members[0].terms.clone() });
    let at = &mut ReconcilerContext { storage: &mut disk, roster: &Roster::new(0, Vec::new()), now: day.start() };
    alone.begin_run(at, &Reference::default(), day, day.midnight(), None)?;
    while alone.work(at)? == Some(at.now) {}
    Ok(disk.concluded().next_back().map(|(_, outcomes)| by_key(outcomes)).unwrap_or_default())
}

impl<'a> InvariantChecker<'a> {
    pub fn new(plan: &'a Plan) -> Result<Self, Violation> {
        let mut truth = BTreeMap::new();
        for &day in &plan.days {
            let results = one_process(plan, day).map_err(|error| error.to_string())?;
            for (key, _, planted) in plan.planted.iter().filter(|(_, since, _)| *since <= day) {
                if results.get(key).map(|result| [result.paired, result.reconciled]) != Some(*planted) {
                    return Err(format!("one process does not find what was planted in {}", key.uti));
                }
            }
            truth.insert(day, results);
        }
        Ok(Self { plan, truth, checked: vec![0; plan.members.len()] })
    }

    /// What a member sends to one other or to all. `now` is by its own clock, and `None` if it only passes gossip on.
    pub fn see(
        &self,
        from: usize,
        to: Option<usize>,
        message: &Message,
        now: Option<Timestamp>,
    ) -> Result<(), Violation> {
        let sender = &self.plan.members[from].terms.name;
        let (day, payload) = match message {
            Message::Request(
                Request::Manifest { day }
                | Request::Lookups { day, .. }
                | Request::Details { day, .. }
                | Request::Tally { day, .. }
                | Request::Results { day, .. },
            ) => (*day, None),
            Message::Response(Response::Statement(payload)) | Message::Gossip(Gossip::Statement(payload)) => {
                let statement = read(&payload.signed).ok_or("a statement is not understood")?;
                (statement.day, Some((statement.content, &payload.attachment)))
            }
            Message::Gossip(Gossip::Confirmation(confirmation)) => {
                (read(&confirmation.tallies[0]).ok_or("a tally is not understood")?.day, None)
            }
            _ => return Ok(()),
        };
        if now.is_some_and(|now| now >= day.midnight()) {
            return Err(format!("{sender} sent something of {day} after midnight"));
        }
        match (payload, to) {
            (Some(_), Some(to)) if self.plan.members[to].role == MemberRole::Observer => {
                Err(format!("{sender} gave an observer a part of its run"))
            }
            (Some((Content::Details { .. } | Content::Results { .. }, _)), None) => {
                Err(format!("{sender} gossiped details"))
            }
            (Some((Content::Details { .. } | Content::Results { .. }, page)), Some(to)) => {
                self.see_page(from, to, day, page)
            }
            _ => Ok(()),
        }
    }

    /// Checks a page for leaks. Each of the sender's UTIs in it must be of a side whose mirror the receiver has.
    fn see_page(&self, from: usize, to: usize, day: WorkingDay, page: &[u8]) -> Result<(), Violation> {
        let text = zstd::decode_all(page).map_err(|error| error.to_string())?;
        let stolen = self.plan.stolen.values().filter(|_| self.plan.lie_of(to, day) == Some(Lie::Theft));
        let theirs = Vec::from_iter(in_run(self.plan.members[to].register.values().chain(stolen), day));
        let is_theirs = |key: &Key| {
            let is_crossed = |a: &Key, b: &Key| a.counterparty_1.as_str() == b.counterparty_2.as_str();
            theirs.iter().any(|other| other.uti == key.uti && is_crossed(key, other) && is_crossed(other, key))
        };
        let ours = || self.plan.members[from].register.values().map(|held| held.key());
        let is_shown = |key: &&Key| memchr::memmem::find(&text, key.uti.as_str().as_bytes()).is_some();
        match ours().filter(is_shown).find(|key| !ours().any(|side| side.uti == key.uti && is_theirs(side))) {
            Some(key) => {
                let [from, to] = [from, to].map(|member| &self.plan.members[member].terms.name);
                Err(format!("{from} gave {to} the details of {}, whose other side that does not hold", key.uti))
            }
            None => Ok(()),
        }
    }

    /// Checks each set of results as soon as it is whole.
    pub fn see_results(&mut self, member: usize, disk: &Disk) -> Result<(), Violation> {
        let name = &self.plan.members[member].terms.name;
        let checked = &mut self.checked[member];
        let Some((run, outcomes)) = disk.concluded().nth(*checked) else { return Ok(()) };
        let before = checked
            .checked_sub(1)
            .and_then(|last| disk.concluded().nth(last))
            .map(|(_, outcomes)| by_key(outcomes))
            .unwrap_or_default();
        *checked += 1;
        let day = run.day;
        let results = by_key(outcomes);
        if self.plan.lie_of(member, day).is_some() {
            return Ok(());
        }
        let sides = Vec::from_iter(in_run(self.plan.members[member].register.values(), day));
        let count = |is_so: fn(&Reconciliation) -> bool| results.values().filter(|result| is_so(result)).count() as u64;
        let counted = [
            count(|_| true),
            count(|side| side.paired),
            count(|side| side.reconciled),
            count(|side| side.stale),
            count(|side| side.two_sided) / 2,
        ];
        if outcomes.len() != sides.len()
            || run.summary.map(|all| [all.in_scope, all.paired, all.reconciled, all.stale, all.local_pairs])
                != Some(counted)
        {
            return Err(format!("{name} has not one result for each side on {day}, or has miscounted them"));
        }
        let liar = self
            .plan
            .liar
            .filter(|(liar, _)| self.plan.lie_of(*liar, day).is_some())
            .map(|(liar, _)| &self.plan.members[liar]);
        for key in sides {
            let (result, truth) = results
                .get(key)
                .zip(self.truth[&day].get(key))
                .ok_or(format!("{name} has no result for {}", key.uti))?;
            let last = before.get(key).filter(|last| last.paired);
            let is_liars = liar.is_some_and(|liar| {
                result.repository.as_deref() == Some(liar.terms.name.as_str())
                    || key.mirror().is_some_and(|other| liar.register.contains_key(&other.id()))
            });
            let is_with_a_case =
                |peer: Option<&str>| disk.cases.open().any(|case| peer.is_none_or(|peer| peer == case.peer.as_str()));
            let fault = match (result.stale, result.paired) {
                (true, _) if !is_with_a_case(result.repository.as_deref()) => "is stale with no case open",
                (true, true) if last.is_none_or(|last| !is_same(last, result)) => "is stale, and not what it was",
                (true, false) if last.is_some() && truth.paired && !is_liars && self.was_with(key, last, day) => {
                    "turned unpaired for want of a peer"
                }
                (false, _) if !is_liars && !is_same(result, truth) => "is not as one process finds it",
                _ => continue,
            };
            return Err(format!(
                "at {name} on {day}, {} {fault}: {}, against {}",
                key.uti,
                in_words(result),
                in_words(truth)
            ));
        }
        Ok(())
    }

    /// Whether the other side is still where it last was.
    fn was_with(&self, key: &Key, last: Option<&Reconciliation>, day: WorkingDay) -> bool {
        let holder = self.plan.members.iter().filter(|member_plan| {
            last.and_then(|last| last.repository.as_deref()) == Some(member_plan.terms.name.as_str())
        });
        in_run(holder.flat_map(|member_plan| member_plan.register.values()), day)
            .any(|other| Some(other) == key.mirror().as_ref())
    }
}
