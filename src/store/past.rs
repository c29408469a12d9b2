//! Derivatives and margins as they were on an earlier day. The register forgets what today's state does not need, so
//! where that matters they are put together again from the journal.

use std::io;

use super::Register;
use crate::{
    derivative::{Counterparty, Derivative, Id, Key, Margin, Report},
    iso20022::Record,
    values::{WorkingDay, time::Timestamp},
    verify::Register as _,
};

impl Register {
    /// A derivative with all that its state on `day` takes.
    pub fn whole_for(&self, held: Derivative, day: WorkingDay) -> io::Result<Derivative> {
        if held.is_whole_for(day) {
            return Ok(held);
        }
        let mut whole = Derivative::new(held.key.clone());
        for (record, received_at) in self.accepted(&held.key.id(), Some(&held.key.counterparty_2), false)? {
            Report::of(record).into_iter().for_each(|report| whole.accept(report, received_at));
        }
        Ok(whole)
    }

    /// The margin of a portfolio, or with `key` that of a single derivative, with all that its state on `day` takes.
    pub fn margin_for(&self, id: &Id, key: Option<&Key>, day: WorkingDay) -> io::Result<Option<Margin>> {
        let Some(held) = self.margin(id)? else { return Ok(None) };
        if held.is_whole_for(day) {
            return Ok(Some(held));
        }
        let (mut whole, subject) = (held.emptied(), key.map_or_else(|| id.clone(), Key::id));
        for (record, received_at) in self.accepted(&subject, key.map(|key| &key.counterparty_2), true)? {
            whole.accept(record, received_at);
        }
        Ok(Some(whole))
    }

    /// Old derivatives may share a UTI and differ in counterparty 2.
    fn accepted(
        &self,
        subject: &Id,
        counterparty_2: Option<&Counterparty>,
        are_margins: bool,
    ) -> io::Result<Vec<(Record, Timestamp)>> {
        let is_wanted = |record: &Record| {
            record.is_margin() == are_margins
                && counterparty_2.is_none_or(|wanted| Key::of(record).is_none_or(|key| key.counterparty_2 == *wanted))
        };
        let rows = self.journal().about(&subject.0)?.into_iter().filter(|row| row.verdict.is_none());
        Ok(rows.filter_map(|row| Some((row.report.filter(is_wanted)?, row.received_at))).collect())
    }
}
