//! Who may report for whom (Article 1(1)(c)), and who may see what (Article 4). Decisions only: no socket or clock.

mod accounts;
mod permits;

use std::{collections::BTreeSet, io};

pub use accounts::{Account, Accounts, Credential, Role};
use chrono::NaiveDate;
use permits::About;
pub use permits::{Given, Permit, Permits, Term};

use crate::{derivative::Parties, reference::Reference, values::Lei};

/// What decides who may see the data of one day.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    pub permits: &'a Permits,
    /// For counterparties' countries.
    pub reference: &'a Reference,
    /// The day that the data is of. A grant must cover it.
    pub day: NaiveDate,
    /// The day on which it is handed out. A grant that has been withdrawn by then gives nothing, even of earlier days.
    pub today: NaiveDate,
}

impl Access<'_> {
    /// Everyone who may see a report or a derivative with these parties. Whatever leaves a node for a client asks here.
    /// Counterparty 2 is not among them: it sees its own side, at its own repository.
    pub fn audience(&self, parties: &Parties) -> io::Result<BTreeSet<Lei>> {
        let mut audience: BTreeSet<_> =
            [parties.counterparty_1, parties.submitter, parties.responsible].into_iter().flatten().collect();
        if let Some(counterparty) = parties.counterparty_1 {
            let country = self.reference.entity(counterparty.as_str())?.and_then(|entity| entity.country());
            let abouts = [About::Grant(counterparty), About::Authority(None), About::Authority(country)];
            audience.extend(abouts.into_iter().flat_map(|about| self.permits.holders(about, self.day, self.today)));
        }
        Ok(audience)
    }

    /// Whether the party is in the audience. Most parties are asked about many that are plainly not theirs.
    pub fn may_see(&self, party: Lei, parties: &Parties) -> io::Result<bool> {
        let is_named = [parties.counterparty_1, parties.submitter, parties.responsible].contains(&Some(party));
        Ok((is_named || self.permits.is_third_party(party)) && self.audience(parties)?.contains(&party))
    }

    /// Those who get the day's files even if they hold nothing.
    pub fn subscribers(&self) -> BTreeSet<Lei> {
        self.permits.subscribers(self.day, self.today).collect()
    }
}
