//! What an LEI update did to one derivative or margin (Article 2). Its reports are rewritten, and this is kept so that
//! an earlier day's state can still have the identifiers of that day.

use serde::{Deserialize, Serialize};

use super::{
    Counterparty, Field, Id, Key,
    field::{COUNTERPARTY_1, COUNTERPARTY_2, RESPONSIBLE_ENTITY, SUBMITTING_ENTITY, margin},
};
use crate::{
    iso20022::{Record, Slot},
    values::{EntryNumber, Lei, UpdateNumber, WorkingDay},
};

/// The parties that a margin report names too.
const TWINS: [(Field, Field); 4] = [
    (COUNTERPARTY_1, margin::COUNTERPARTY_1),
    (COUNTERPARTY_2, margin::COUNTERPARTY_2),
    (SUBMITTING_ENTITY, margin::SUBMITTING_ENTITY),
    (RESPONSIBLE_ENTITY, margin::RESPONSIBLE_ENTITY),
];

/// The replacement of an old identifier by a new LEI in one field, and in that field's twin in a margin report.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeiReplacement {
    pub field: Field,
    pub old: Counterparty,
    pub new: Lei,
}

/// The change that one LEI update made to one derivative or margin, kept so that earlier days can be shown without it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rename {
    /// The entry of the reporting log that records the change.
    pub entry: EntryNumber,
    /// The number of the LEI update.
    pub update: UpdateNumber,
    /// The first day whose closing state has the new LEI.
    pub day: WorkingDay,
    /// What its reports were about until then.
    pub before: Subject,
    pub replacements: Vec<LeiReplacement>,
}

/// The derivative or the portfolio that a report is about, by the identifiers in the report.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subject {
    /// [`Id::of`] each report.
    pub id: Id,
    /// `None` for a portfolio. Old derivatives may share a UTI and differ in this.
    pub counterparty_2: Option<Counterparty>,
}

impl Subject {
    pub fn of(key: &Key) -> Self {
        Self { id: key.id(), counterparty_2: Some(key.counterparty_2.clone()) }
    }

    pub fn portfolio(id: Id) -> Self {
        Self { id, counterparty_2: None }
    }
}

impl LeiReplacement {
    pub fn is_of_counterparty(&self) -> bool {
        matches!(self.field, COUNTERPARTY_1 | COUNTERPARTY_2)
    }

    pub fn concerns_margins(&self) -> bool {
        TWINS.iter().any(|(field, _)| *field == self.field)
    }

    fn replace(&self, record: &Record, from: &str, to: &Counterparty) -> Option<Record> {
        let field =
            if record.is_margin() { TWINS.iter().find(|(field, _)| *field == self.field)?.1 } else { self.field };
        let (at, _) = field.texts(record.whole()).find(|(_, text)| *text == from)?;
        let target =
            *field.slots().iter().find(|slot| (slot.name() == "LEI") == matches!(to, Counterparty::Legal(_)))?;
        // What describes a person, such as a country, has no place beside an LEI, nor the other way round.
        let upwards = std::iter::successors(Some(at), |slot| Some(slot.parent()));
        let left = upwards.take_while(|slot| !slot.covers(target)).last();
        let is_left = |slot: Slot| slot != at && left.is_some_and(|left| left.covers(slot));
        let kept = record.whole().values().filter(|(slot, _)| !is_left(*slot));
        Some(
            kept.map(|(slot, text)| if slot == at && text == from { (target, to.as_str()) } else { (slot, text) })
                .collect(),
        )
    }
}

impl Rename {
    /// Puts the new LEIs into a record.
    pub fn apply(&self, record: &mut Record) {
        for replacement in &self.replacements {
            let new = Counterparty::Legal(replacement.new);
            if let Some(changed) = replacement.replace(record, replacement.old.as_str(), &new) {
                *record = changed;
            }
        }
    }

    /// Puts the old identifiers back into a record.
    pub fn undo(&self, record: &mut Record) {
        for replacement in &self.replacements {
            if let Some(changed) = replacement.replace(record, replacement.new.as_str(), &replacement.old) {
                *record = changed;
            }
        }
    }

    pub fn replacement_of(&self, field: Field) -> Option<&LeiReplacement> {
        self.replacements.iter().find(|replacement| replacement.field == field)
    }

    pub(super) fn key_before(&self, mut key: Key) -> Key {
        if let Some(LeiReplacement { old: Counterparty::Legal(old), .. }) = self.replacement_of(COUNTERPARTY_1) {
            key.counterparty_1 = *old;
        }
        if let Some(replacement) = self.replacement_of(COUNTERPARTY_2) {
            key.counterparty_2 = replacement.old.clone();
        }
        key
    }
}

impl Key {
    pub fn with_replacements(&self, replacements: &[LeiReplacement]) -> Self {
        let new = |field| {
            replacements.iter().find(|replacement| replacement.field == field).map(|replacement| replacement.new)
        };
        let counterparty_2 = new(COUNTERPARTY_2).map_or_else(|| self.counterparty_2.clone(), Counterparty::Legal);
        Self {
            uti: self.uti.clone(),
            counterparty_1: new(COUNTERPARTY_1).unwrap_or(self.counterparty_1),
            counterparty_2,
        }
    }
}
