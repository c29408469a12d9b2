//! What a firm reports every day of a trade that it has reported once: its valuation, and its margin.

use std::collections::HashSet;

use chrono::TimeDelta;
use fastrand::Rng;
use intertr::internal::{
    derivative::{
        Field,
        field::{self, margin, slot},
        is_of_nfc_minus,
    },
    iso20022::Record,
    values::{WorkingDay, time},
};

use super::{
    draft::{Draft, decimal},
    market::{chance, pick},
};

/// A generator of one day's valuation and margin reports.
pub struct Daily {
    /// The day that the reports are about.
    day: WorkingDay,
    /// Counterparty 1 and code of each portfolio that has had its turn.
    portfolios: HashSet<(String, String)>,
}

impl Daily {
    pub fn new(day: WorkingDay) -> Self {
        Self { day, portfolios: HashSet::new() }
    }

    fn close(&self) -> String {
        time::spelt(self.day.start() + TimeDelta::hours(17))
    }

    /// Takes the day's valuation out of a new report. One of an earlier day keeps that day's.
    pub fn valuation(&self, new: &mut Record) -> Option<Record> {
        let valuation = slot("CtrPtySpcfcData/Valtn");
        new.whole().find(valuation)?;
        let mut update = new.clone();
        let parties =
            [field::SUBMITTING_ENTITY, field::RESPONSIBLE_ENTITY, field::COUNTERPARTY_1, field::COUNTERPARTY_2];
        let kept: Vec<_> = parties
            .into_iter()
            .chain([field::REPORTING_TIMESTAMP, field::UTI, field::LEVEL])
            .map(Field::scope)
            .collect();
        update.retain(|at| valuation.covers(at) || kept.iter().any(|kept| kept.covers(at)));
        update.set(field::ACTION_TYPE.scope(), "VALU");
        self.redate(&mut update);
        if field::EVENT_DATE.date(new) == Some(self.day.date()) {
            new.remove(valuation);
        }
        Some(update)
    }

    /// Makes a valuation one of this day, reported on the next.
    pub fn redate(&self, valuation: &mut Record) {
        valuation.set(field::VALUATION_TIMESTAMP.scope(), &self.close());
        valuation.set(field::EVENT_DATE.scope(), &self.day.to_string());
        valuation.set(field::REPORTING_TIMESTAMP.scope(), &time::spelt(self.day.next().start() + TimeDelta::hours(11)));
    }

    /// One for each portfolio, and for each trade that has no collateral. A few are forgotten.
    pub fn margin(&mut self, new: &Record, rng: &mut Rng) -> Option<Record> {
        let text = |field: Field| field.text(new).map(String::from);
        let portfolio = text(field::PORTFOLIO_CODE);
        let is_due = match portfolio.clone() {
            Some(code) => self.portfolios.insert((text(field::COUNTERPARTY_1)?, code)),
            None => !is_of_nfc_minus(new),
        };
        if !is_due || chance(2, rng) {
            return None;
        }
        let mut draft = Draft::default();
        let copied = [
            (field::REPORTING_TIMESTAMP, margin::REPORTING_TIMESTAMP),
            (field::COUNTERPARTY_1, margin::COUNTERPARTY_1),
            (field::COUNTERPARTY_2, margin::COUNTERPARTY_2),
            (field::SUBMITTING_ENTITY, margin::SUBMITTING_ENTITY),
            (field::RESPONSIBLE_ENTITY, margin::RESPONSIBLE_ENTITY),
        ];
        for (from, to) in copied {
            draft.0.add(to.slots()[0], &text(from)?);
        }
        draft.put("MARGIN/ActnTp", "MARU").put("MARGIN/EvtDt", self.day).put("MARGIN/Coll/TmStmp", self.close());
        match portfolio {
            Some(code) => put_collateral(draft.put("MARGIN/Coll/CollPrtflCd/Prtfl/Cd", code), rng),
            None => {
                (draft.put("MARGIN/TxId/UnqTxIdr", text(field::UTI)?))
                    .put("MARGIN/Coll/CollPrtflCd/Prtfl/NoPrtfl", "NOAP")
                    .put("MARGIN/Coll/CollstnCtgy", "UNCL");
            }
        }
        Some(draft.0)
    }
}

fn put_collateral(draft: &mut Draft, rng: &mut Rng) {
    let category = pick(&["FLCL", "PRCL"], rng);
    let posts = rng.bool();
    draft.put("MARGIN/Coll/CollstnCtgy", category);
    for (group, way, is_due) in [("PstdMrgnOrColl", "Pstd", posts), ("RcvdMrgnOrColl", "Rcvd", !posts)] {
        let initial = (category == "FLCL").then(|| ("Initl", rng.i64(10_000_000..2_000_000_000)));
        for (kind, cents) in
            initial.into_iter().chain([("Vartn", if is_due { rng.i64(100_000..5_000_000_000) } else { 0 })])
        {
            (draft.money(&format!("MARGIN/{group}/{kind}Mrgn{way}PreHrcut"), decimal(cents, 2), "EUR")).money(
                &format!("MARGIN/{group}/{kind}Mrgn{way}PstHrcut"),
                decimal(cents / 100 * 98, 2),
                "EUR",
            );
        }
    }
}
