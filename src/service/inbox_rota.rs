//! Which inboxes to look at next. Listing a folder takes several system calls, so thousands of them are listed in turn.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Unbounded},
};

use crate::values::{Lei, WorkingDay, time::Timestamp};

/// The inboxes that have their turn in one look.
const INBOXES_IN_TURN: usize = 250;

/// The firms that have an inbox, and when each inbox was last looked at.
#[derive(Default)]
pub(super) struct InboxRota {
    /// By the node's clock. A file that was not there then came later, whatever its mtime says.
    looked_at: BTreeMap<Lei, Timestamp>,
    /// The firms that have joined since the last look.
    newcomers: BTreeSet<Lei>,
    last_in_turn: Option<Lei>,
    /// The day of the last look.
    day: Option<WorkingDay>,
}

impl InboxRota {
    /// The inbox of a firm that is new counts as last looked at `since`.
    pub fn set_firms(&mut self, firms: &BTreeSet<Lei>, since: Timestamp) {
        self.looked_at.retain(|firm, _| firms.contains(firm));
        self.newcomers.retain(|firm| firms.contains(firm));
        for &firm in firms {
            self.looked_at.entry(firm).or_insert_with(|| {
                self.newcomers.insert(firm);
                since
            });
        }
    }

    /// Begins a look. Returns the firms whose inboxes it must list, each with the time of the look before.
    ///
    /// They are the `busy`, the new, and the next in turn. The first look of a day lists all, since a file that came
    /// before midnight must be found before its day closes.
    pub fn next_look(&mut self, busy: impl Iterator<Item = Lei>, now: Timestamp) -> Vec<(Lei, Timestamp)> {
        let mut due = std::mem::take(&mut self.newcomers);
        due.extend(busy);
        let today = WorkingDay::of(now);
        let count = if self.day.replace(today) == Some(today) { INBOXES_IN_TURN } else { usize::MAX };
        let later = self.looked_at.range((self.last_in_turn.map_or(Unbounded, Excluded), Unbounded));
        for (&firm, _) in later.chain(&self.looked_at).take(count.min(self.looked_at.len())) {
            due.insert(firm);
            self.last_in_turn = Some(firm);
        }
        let note_look = |firm| Some((firm, std::mem::replace(self.looked_at.get_mut(&firm)?, now)));
        due.into_iter().filter_map(note_look).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::iter::{empty, once};

    use chrono::TimeDelta;

    use super::*;
    use crate::values::time;

    fn firm(number: usize) -> Lei {
        Lei::with_check_digits(&format!("{number:018}")).unwrap()
    }

    fn second(number: i64) -> Timestamp {
        time::timestamp("2026-12-15T23:59:00Z").unwrap() + TimeDelta::seconds(number)
    }

    /// It has had its first look.
    fn rota_of(count: usize) -> InboxRota {
        let mut rota = InboxRota::default();
        rota.set_firms(&(0..count).map(firm).collect(), second(-1));
        assert_eq!(rota.next_look(empty(), second(0)), Vec::from_iter((0..count).map(|it| (firm(it), second(-1)))));
        rota
    }

    #[test]
    fn a_look_lists_no_more_inboxes_for_more_firms_and_each_has_its_turn() {
        for (firms, looks, in_each) in [(3, 1, 3), (500, 2, 250), (5_000, 20, 250)] {
            let mut rota = rota_of(firms);
            let mut listed = BTreeSet::new();
            for look in 1..=looks {
                let due = rota.next_look(empty(), second(look));
                assert_eq!(due.len(), in_each);
                assert!(due.iter().all(|(_, before)| *before == second(0)));
                listed.extend(due);
            }
            assert_eq!(listed.len(), firms);
        }
    }

    #[test]
    fn the_busy_and_the_new_do_not_wait_for_their_turn_and_nobody_waits_past_midnight() {
        let mut rota = rota_of(5_000);
        rota.next_look(empty(), second(0));
        rota.set_firms(&(1..=5_000).map(firm).collect(), second(0));
        let due = rota.next_look([firm(0), firm(4_000)].into_iter(), second(1));
        assert_eq!(due[250..], [(firm(4_000), second(0)), (firm(5_000), second(0))]);
        assert_eq!(rota.next_look(once(firm(4_000)), second(2))[250..], [(firm(4_000), second(1))]);
        assert_eq!(rota.next_look(empty(), second(60)).len(), 5_000);
    }
}
