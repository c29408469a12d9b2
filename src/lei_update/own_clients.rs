//! Searches, a slice at a time, for our own reporting counterparties among those that a peer's notice names.

use std::io;

use super::{LeiUpdate, LeiUpdates, UpdateOrigin, UpdaterContext};
use crate::{derivative::Id, values::UpdateNumber};

/// How far the open notices have been searched, in the order of their numbers. After a start they are all searched again.
#[derive(Default)]
pub(super) struct OwnClientSearch {
    /// The last notice that has been searched to its end.
    done: Option<UpdateNumber>,
    current: Option<Progress>,
}

struct Progress {
    update: UpdateNumber,
    after: Option<Id>,
    found: u64,
}

impl OwnClientSearch {
    pub fn has_work(&self, updates: &LeiUpdates) -> bool {
        self.next_notice(updates).is_some()
    }

    /// One that is applied first needs no search, since its application raises the same alert.
    fn next_notice<'a>(&self, updates: &'a LeiUpdates) -> Option<&'a LeiUpdate> {
        updates.iter().find(|update| {
            Some(update.number) > self.done && update.is_open() && matches!(update.origin, UpdateOrigin::Notice { .. })
        })
    }

    /// Reads at most `budget` derivatives, and takes them off it. Raises the alert for each notice that it finishes.
    pub fn work(&mut self, at: &mut UpdaterContext<'_>, budget: &mut usize) -> io::Result<()> {
        while *budget > 0 {
            let Some(update) = self.next_notice(at.storage().updates()) else { break };
            // After an error this notice is searched again from its start.
            let resumed = self.current.take().filter(|progress| progress.update == update.number);
            let mut progress = resumed.unwrap_or(Progress { update: update.number, after: None, found: 0 });
            let register = at.storage().register();
            for row in register.naming(update, progress.after.clone().as_ref()).take(*budget) {
                let (id, derivative) = row?;
                let effect = update.effect(&derivative, register)?;
                progress.found += u64::from(effect.is_some_and(|effect| effect.is_of_own_client));
                progress.after = Some(id);
                *budget -= 1;
            }
            if *budget == 0 {
                self.current = Some(progress);
            } else {
                // A search that finds nothing takes time too.
                *budget -= 1;
                at.alert_of_own_clients(progress.update, progress.found)?;
                self.done = Some(progress.update);
            }
        }
        Ok(())
    }
}
