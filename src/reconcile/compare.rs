//! Article 3(3)(d): compares the two sides of a derivative, field by field, under the rulebook.

use std::sync::LazyLock;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{
    Break, Rulebook, Valuation, criteria,
    difference::{Difference, RowPair},
    legs::Legs,
    rows::{RowGroup, Sides},
    rulebook::ComparisonKind,
    tolerance::Pair,
};
use crate::{
    derivative::{
        Field,
        field::{
            COUNTERPARTY_1, COUNTERPARTY_2, DELTA, FIELD_COUNT, LEVEL, VALUATION_AMOUNT, VALUATION_CURRENCY,
            VALUATION_METHOD, slot,
        },
        is_of_nfc_minus,
    },
    iso20022::{Record, SchemaViolation, Slot},
};

/// These have a status of their own, and do not decide whether a derivative is reconciled.
const VALUATION_FIELDS: [Field; 4] = [VALUATION_AMOUNT, VALUATION_CURRENCY, VALUATION_METHOD, DELTA];

/// For each slot, the fields whose value it bears on.
static FIELDS_AT: LazyLock<Vec<Vec<Field>>> = LazyLock::new(|| {
    let mut fields = vec![Vec::new(); Slot::ROOT.subtree().count()];
    for field in Field::all() {
        for slot in field.slots().iter().flat_map(|slot| slot.subtree()) {
            fields[usize::from(slot.number())].push(field);
        }
    }
    fields
});

impl Field {
    pub(crate) fn is_of_valuation(self) -> bool {
        VALUATION_FIELDS.contains(&self)
    }
}

/// The field-by-field comparison of two sides of a derivative, under the rules in force on one day.
pub struct Comparer {
    rulebook: Rulebook,
    /// The fields that a derivative has once.
    single: Vec<(Field, ComparisonKind)>,
    /// The fields that it has once for each row: other payments, and delivery blocks.
    groups: [RowGroup; 2],
}

/// The result of comparing the two sides of a derivative, as seen from ours: its statuses and its breaks.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Compared {
    pub reconciled: bool,
    pub valuation: Valuation,
    pub breaks: Vec<Break>,
    /// The breaks as auth.091 gives them, as far as it can: the content of `MtchgCrit`.
    pub criteria: String,
}

impl Comparer {
    pub fn new(rulebook: &Rulebook, day: NaiveDate) -> Self {
        let mut single: Vec<_> = rulebook.in_force(day).collect();
        let mut group = |path, inner: Option<RowGroup>| {
            let slot = slot(path);
            let fields = single.extract_if(.., |(field, _)| slot.covers(field.scope())).collect();
            RowGroup { slot, fields, inner: inner.map(Box::new) }
        };
        let intervals = group("TX/NrgySpcfcAttrbts/DlvryAttr/DlvryIntrvl", None);
        let groups = [group("TX/OthrPmt", None), group("TX/NrgySpcfcAttrbts/DlvryAttr", Some(intervals))];
        Self { rulebook: rulebook.clone(), single, groups }
    }

    /// Compares the states of two sides that are paired.
    ///
    /// # Errors
    /// If `criteria.txt` does not follow the schema of auth.091.
    /// A value that does not fit is left out, and is no error.
    pub fn compare(&self, ours: &Record, theirs: &Record) -> Result<Compared, SchemaViolation> {
        let (mut compared, differences) = self.compare_fields(ours, theirs);
        compared.criteria = criteria::write(&differences, ours, theirs)?;
        Ok(compared)
    }

    /// Returns the result with its `criteria` still empty, and the differences from which those are written.
    pub(super) fn compare_fields<'a>(
        &'a self,
        ours: &'a Record,
        theirs: &'a Record,
    ) -> (Compared, Vec<Difference<'a>>) {
        let pair = Pair { rulebook: &self.rulebook, ours, theirs };
        let are_valued = self.must_value(ours) && self.must_value(theirs);
        let mut differences = self.single_differences(pair, |field| are_valued || !field.is_of_valuation());
        differences.extend(self.row_differences(pair));
        differences.sort_by_key(|difference| difference.field);

        let breaks_valuation = |difference: &Difference<'_>| difference.field.is_of_valuation();
        let valuation = if !are_valued {
            Valuation::NotApplicable
        } else if VALUATION_AMOUNT.text(ours).is_some() && !differences.iter().any(breaks_valuation) {
            Valuation::Reconciled
        } else {
            Valuation::NotReconciled
        };
        let compared = Compared {
            reconciled: differences.iter().all(breaks_valuation),
            valuation,
            breaks: differences.iter().map(Difference::to_break).collect(),
            criteria: String::new(),
        };
        (compared, differences)
    }

    /// The valuation status of a side whose other side was not found.
    pub fn valuation_alone(&self, ours: &Record) -> Valuation {
        if self.must_value(ours) { Valuation::NotReconciled } else { Valuation::NotApplicable }
    }

    /// Guidelines, paragraphs 599 and 656: an NFC- need not value, and a market's trades are valued as positions.
    fn must_value(&self, side: &Record) -> bool {
        let is_market_trade = LEVEL.is(side, "TCTN") && self.rulebook.is_on_regulated_market(side);
        self.single.iter().any(|(field, _)| *field == VALUATION_AMOUNT) && !is_of_nfc_minus(side) && !is_market_trade
    }

    /// Returns the differences in the fields that a derivative has once.
    fn single_differences<'a>(&self, pair: Pair<'a>, is_compared: impl Fn(Field) -> bool) -> Vec<Difference<'a>> {
        let legs = Legs::of(pair.ours, pair.theirs, |field| self.rulebook.is_exchanged(field));
        let mut may_differ = [false; FIELD_COUNT];
        for slot in pair.ours.differing(pair.theirs) {
            for field in &FIELDS_AT[usize::from(slot.number())] {
                may_differ[field.index()] = true;
            }
        }
        let our_record = pair.ours.whole();
        let their_record = pair.theirs.whole();
        let mut differences = Vec::new();
        for &(field, comparison) in self.single.iter().filter(|(field, _)| is_compared(*field)) {
            let their_field = match (comparison, field) {
                (ComparisonKind::Crossed, COUNTERPARTY_1) => COUNTERPARTY_2,
                (ComparisonKind::Crossed, COUNTERPARTY_2) => COUNTERPARTY_1,
                _ => legs.theirs(field),
            };
            if their_field == field && !may_differ[field.index()] && comparison.takes_equals() {
                continue;
            }
            let ours = field.value(our_record);
            let theirs = their_field.value(their_record);
            if !pair.matches(comparison, ours.as_ref(), theirs.as_ref()) {
                differences.push(Difference { field, their_field, values: Sides { ours, theirs }, rows: None });
            }
        }
        differences
    }

    /// Returns the differences in the rows that find no match on the other side.
    fn row_differences<'a>(&self, pair: Pair<'a>) -> Vec<Difference<'a>> {
        let mut differences = Vec::new();
        for group in &self.groups {
            let our_rows = group.rows(pair.ours.whole());
            let their_rows = group.rows(pair.theirs.whole());
            for (number, rows) in group.unmatched(pair, &our_rows, &their_rows).into_iter().enumerate() {
                let row_pair = RowPair { number, parts: rows.map(|row| row.part) };
                for (field, values) in group.differences(pair, rows) {
                    differences.push(Difference { field, their_field: field, values, rows: Some(row_pair) });
                }
            }
        }
        differences
    }
}
