//! Derivatives and margins as they were on an earlier day. The register forgets what today's state does not need, so
//! where that matters they are put together again from the journal.

use std::io;

use super::Register;
use crate::{
    derivative::{Derivative, Id, Key, Margin, Rename, Report, Subject},
    iso20022::Record,
    values::{EntryNumber, WorkingDay, time::Timestamp},
    verify::RegisterReader as _,
};

impl Register {
    /// A derivative with all that its state on `day` takes, if it does not hold that itself.
    pub fn whole_for(&self, held: &Derivative, day: WorkingDay) -> io::Result<Option<Derivative>> {
        if held.is_whole_for(day) {
            return Ok(None);
        }
        let mut whole = Derivative::new(held.key_on(day));
        for (record, received_at) in self.accepted(Subject::of(&held.key), held.renames(), day, false)? {
            Report::of(record).into_iter().for_each(|report| whole.accept(report, received_at));
        }
        Ok(Some(whole))
    }

    /// The margin that covers a derivative on `day`, with all that its state then takes.
    pub fn margin_for(
        &self,
        id: &Id,
        held: &Derivative,
        portfolio_code: Option<&str>,
        day: WorkingDay,
    ) -> io::Result<Option<Margin>> {
        let found = match portfolio_code {
            None => self.margin(id)?.map(|margin| (margin, Subject::of(&held.key))),
            Some(code) => {
                // If the portfolio has moved to a new LEI with the derivative, late reports have come to it there.
                let [now, then] = [&held.key, &held.key_on(day)].map(|key| Id::portfolio(key.counterparty_1, code));
                let was_there = |margin: &Margin| {
                    margin.renames().iter().find(|rename| rename.day > day).map_or(&now, |rename| &rename.before.id)
                        == &then
                };
                match self.margin(&now)?.filter(|margin| now == then || was_there(margin)) {
                    None if now != then => self.margin(&then)?.map(|margin| (margin, Subject::portfolio(then))),
                    margin => margin.map(|margin| (margin, Subject::portfolio(now))),
                }
            }
        };
        let Some((margin, subject)) = found else { return Ok(None) };
        if margin.is_whole_for(day) {
            return Ok(Some(margin));
        }
        let mut whole = margin.emptied();
        self.accepted(subject, margin.renames(), day, true)?
            .into_iter()
            .for_each(|(record, received_at)| whole.accept(record, received_at));
        Ok(Some(whole))
    }

    /// The reports under each identity that it has had, all with the identifiers of `day`.
    fn accepted(
        &self,
        now: Subject,
        renames: &[Rename],
        day: WorkingDay,
        are_margins: bool,
    ) -> io::Result<Vec<(Record, Timestamp)>> {
        let mut reports = Vec::new();
        for (at, Subject { id, counterparty_2 }) in
            renames.iter().map(|rename| &rename.before).chain([&now]).enumerate()
        {
            let (earlier, later) = renames.split_at(at);
            let from = earlier.last().map_or(EntryNumber::MIN, |rename| rename.entry);
            let until = later.first().map_or(EntryNumber::MAX, |rename| rename.entry);
            let entries = from..until;
            let is_wanted = |record: &Record| {
                let has_other_side = |wanted: &_| Key::of(record).is_none_or(|key| key.counterparty_2 == *wanted);
                record.is_margin() == are_margins && counterparty_2.as_ref().is_none_or(has_other_side)
            };
            for row in
                self.report_history().accepted_about(id)?.into_iter().filter(|row| entries.contains(&row.document.0))
            {
                let Some(mut record) = row.report.filter(is_wanted) else { continue };
                earlier.iter().rev().filter(|rename| rename.day > day).for_each(|rename| rename.undo(&mut record));
                later.iter().filter(|rename| rename.day <= day).for_each(|rename| rename.apply(&mut record));
                reports.push((record, row.received_at));
            }
        }
        Ok(reports)
    }
}
