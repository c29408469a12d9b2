//! Finds who else holds a UTI, for the rule that counterparty 1 must not change. Old UTIs such as "1" are shared by
//! many firms, and a verdict must not depend on those that the sender has nothing to do with.

use std::{
    collections::BTreeSet,
    io,
    ops::Bound::{self, Excluded, Included, Unbounded},
    sync::{Arc, Mutex, PoisonError},
};

use chrono::NaiveDate;
use indexmap::IndexMap;

use super::{RegisterReader, Sender, held::HeldDerivative};
use crate::{
    derivative::Id,
    values::{Lei, Uti},
};

/// Holders of one UTI that are searched, among those that the sender may report for.
const MAX_HOLDERS: usize = 16;

/// An index that finds the other counterparties 1 which have a derivative with a given UTI.
/// Both parts are brought up to date only when they are asked, since most files need neither.
#[derive(Default)]
pub(super) struct Namesakes {
    /// The identities of the first held derivatives, sorted.
    in_order: BTreeSet<Id>,
    principals: PrincipalsCache,
}

/// The last [`Principals`] that were worked out, which reads every permit. Clones share them, so a file does that once.
#[derive(Clone, Default)]
pub(super) struct PrincipalsCache(Arc<Mutex<Option<Arc<Principals>>>>);

/// The counterparties that a sender may report for on a day.
struct Principals {
    sender: Lei,
    date: NaiveDate,
    all: BTreeSet<Lei>,
}

impl PrincipalsCache {
    fn of(&self, sender: Sender<'_>, date: NaiveDate) -> Arc<Principals> {
        let mut cached = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        cached.take_if(|known| known.sender != sender.lei || known.date != date);
        let work_out = || Arc::new(Principals { sender: sender.lei, date, all: sender.principals(date) });
        Arc::clone(cached.get_or_insert_with(work_out))
    }
}

impl Namesakes {
    pub fn new(principals: PrincipalsCache) -> Self {
        Self { in_order: BTreeSet::new(), principals }
    }

    /// The first counterparties 1 that have a derivative with this UTI, and that the sender may report for on `date`.
    /// Each search of the register finds one of the sender's principals or passes one, however many others hold the
    /// UTI.
    pub fn holders(
        &mut self,
        register: &impl RegisterReader,
        derivatives: &IndexMap<Id, HeldDerivative>,
        uti: &Uti,
        sender: Option<Sender<'_>>,
        date: NaiveDate,
    ) -> io::Result<Vec<Lei>> {
        if let Some(added) = derivatives.get_range(self.in_order.len()..) {
            self.in_order.extend(added.keys().cloned());
        }
        let principals = sender.map(|sender| self.principals.of(sender, date));
        let mut holders = Vec::new();
        let mut from = Unbounded;
        while holders.len() < MAX_HOLDERS {
            if let Some(principals) = &principals {
                let Some(&next) = principals.all.range((from, Unbounded)).next() else { break };
                from = Included(next);
            }
            let Some(holder) = self.first_holder(register, uti, from)? else { break };
            if principals.as_ref().is_none_or(|principals| principals.all.contains(&holder)) {
                holders.push(holder);
            }
            from = Excluded(holder);
        }
        Ok(holders)
    }

    /// The first counterparty 1 from `from` on with this UTI, among the pending changes or in the register.
    fn first_holder(&self, register: &impl RegisterReader, uti: &Uti, from: Bound<Lei>) -> io::Result<Option<Lei>> {
        let prefix = Id::prefix(uti);
        let start = match from {
            Unbounded => prefix.clone(),
            Included(lei) => Id::derivative(uti, lei),
            // In an identity a zero follows counterparty 1, so a one comes after all of that counterparty's.
            Excluded(lei) => Id([&prefix.0, lei.as_str().as_bytes(), &[1]].concat()),
        };
        let held = self.in_order.range(&start..).next().and_then(|id| counterparty_1_in(id, &prefix));
        let stored = register.first_identity(&prefix, &start)?.and_then(|id| counterparty_1_in(&id, &prefix));
        Ok(held.into_iter().chain(stored).min())
    }
}

/// `None` for a derivative with another UTI.
fn counterparty_1_in(id: &Id, prefix: &Id) -> Option<Lei> {
    let lei = id.0.strip_prefix(&prefix.0[..])?.split(|&byte| byte == 0).next()?;
    str::from_utf8(lei).ok()?.parse().ok()
}
