//! A snapshot as the register that LEI updates read.

use std::io;

use chrono::NaiveDate;

use super::Snapshot;
use crate::{
    derivative::{Derivative, Id, Key, Margin, MarginedDerivative, Parties},
    federation::MemberName,
    lei_update::{Derivatives, LeiUpdate, UpdateContext, UpdateRegister},
    values::Lei,
    verify::RegisterReader,
};

impl UpdateContext for Snapshot {
    fn name(&self) -> &MemberName {
        self.name()
    }

    fn other_side_at(&self, derivative: &Derivative) -> io::Result<Option<String>> {
        if let Some(run) = self.last_run()
            && let Some(stored) = self.register().result_for(run, derivative)?
            && let Some(repository) = stored.result.repository
        {
            return Ok(Some(repository));
        }
        let Some(mirror) = derivative.key().mirror() else { return Ok(None) };
        let is_here = self.register().find(&mirror)?.is_some_and(|(_, other)| other.latest().is_some());
        Ok(is_here.then(|| self.name().to_string()))
    }

    fn may_act_for(&self, asker: Lei, counterparty: Lei) -> bool {
        self.control().permits().may_act_for(asker, counterparty, self.today())
    }

    fn is_in_eea(&self, entity: Lei) -> io::Result<Option<bool>> {
        Ok(self.reference().entity(entity.as_str())?.and_then(|entity| entity.is_in_eea()))
    }
}

impl UpdateRegister for Snapshot {
    fn today(&self) -> NaiveDate {
        self.now().date_naive()
    }

    fn naming<'a>(&'a self, update: &'a LeiUpdate, after: Option<&Id>) -> Derivatives<'a> {
        // Only what had ended before the last run can have been retired.
        let with_retired = self.last_run().is_some_and(|run| update.terms.date < run.day.date());
        let rows =
            self.register().naming_after(after.cloned(), update.terms.old.iter().cloned().collect(), with_retired);
        Box::new(rows.map(|row| self.check_not_cancelled().and(row)))
    }

    fn derivative(&self, id: &Id) -> io::Result<Option<Derivative>> {
        self.register().derivative(id)
    }

    fn find(&self, key: &Key) -> io::Result<Option<Derivative>> {
        Ok(self.register().find(key)?.map(|(_, derivative)| derivative))
    }

    fn margin(&self, portfolio: &Id) -> io::Result<Option<Margin>> {
        self.register().margin(portfolio)
    }

    fn any_in_portfolio(&self, portfolio: &Id, test: &dyn Fn(&MarginedDerivative) -> bool) -> io::Result<bool> {
        for row in self.register().members(portfolio) {
            if test(&row?.1) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn may_see(&self, party: Lei, parties: &Parties) -> io::Result<bool> {
        self.access(self.today()).may_see(party, parties)
    }

    fn may_know_of(&self, party: Lei, update: &LeiUpdate) -> bool {
        update.is_known_to(party, self.control().permits(), self.today())
    }
}
