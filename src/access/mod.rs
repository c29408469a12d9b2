//! Who may report for whom (Article 1(1)(c)), and who may see what (Article 4). Decisions only: no socket or clock.

mod accounts;
pub mod lei_updates;
mod permits;

use std::{collections::BTreeSet, io};

pub use accounts::{Account, Accounts, Credential, Role};
use chrono::NaiveDate;
use permits::PermitScope;
pub use permits::{IssuedAt, Permit, PermitRecord, Permits, Validity};

use crate::{derivative::Parties, reference::Reference, values::Lei};

/// The permits, reference data and dates that decide who may see the data of one day.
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
            let scopes =
                [PermitScope::Grant(counterparty), PermitScope::Authority(None), PermitScope::Authority(country)];
            audience.extend(scopes.into_iter().flat_map(|scope| self.permits.holders(scope, self.day, self.today)));
        }
        Ok(audience)
    }

    /// Whether the party is in the audience. Most parties are asked about many that are plainly not theirs.
    pub fn may_see(&self, party: Lei, parties: &Parties) -> io::Result<bool> {
        Ok(self.permits.may_ever_see(party, parties) && self.audience(parties)?.contains(&party))
    }

    /// Whether the party may see what happened to a derivative. An LEI update hands its past on to the `successor`, the
    /// derivative's counterparty 1 of today.
    pub fn may_see_history(&self, party: Lei, parties: &Parties, successor: Option<Lei>) -> io::Result<bool> {
        Ok(successor == Some(party) || self.may_see(party, parties)?)
    }

    /// Those who get the day's files even if they hold nothing.
    pub fn subscribers(&self) -> BTreeSet<Lei> {
        self.permits.subscribers(self.day, self.today).collect()
    }
}

impl Permits {
    /// Whether a recipient may still have a file with the data of `day`. The file is not looked into: if the recipient
    /// has lost any right that could have put something there, it may not.
    pub fn may_keep_file(&self, recipient: Lei, day: NaiveDate, issued: IssuedAt, today: NaiveDate) -> bool {
        !self.has_lost_right(recipient, day, issued, today)
    }

    /// Whether a recipient that may not keep a day's files has a right to other data of that day, and so gets new ones.
    pub fn gets_files_again(&self, recipient: Lei, day: NaiveDate, today: NaiveDate) -> bool {
        self.is_reported_for(recipient) || self.subscribers(day, today).any(|subscriber| subscriber == recipient)
    }

    /// False if the party may see nothing with these parties, whatever the day. It is a cheap test for a long list.
    pub fn may_ever_see(&self, party: Lei, parties: &Parties) -> bool {
        parties.names(party) || self.has_had_right_to(party, parties.counterparty_1)
    }
}
