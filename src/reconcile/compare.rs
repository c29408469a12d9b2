//! Article 3(3)(d): compares the two sides of a derivative, field by field, under the rulebook.

use std::sync::LazyLock;

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use super::{
    Break, Rulebook, Valuation, criteria,
    legs::Legs,
    rows::{Group, Sides},
    rulebook::ComparisonKind,
    tolerance::{Notation, Pair},
};
use crate::{
    derivative::{
        Field, Value,
        field::{
            COUNTERPARTY_1, COUNTERPARTY_2, DELTA, FIELD_COUNT, LEVEL, VALUATION_AMOUNT, VALUATION_CURRENCY,
            VALUATION_METHOD, slot,
        },
        is_of_nfc_minus,
    },
    iso20022::{Kind, Part, Record, Slot},
};

/// These have a status of their own, and do not decide whether a derivative is reconciled.
const VALUATION_FIELDS: [Field; 4] = [VALUATION_AMOUNT, VALUATION_CURRENCY, VALUATION_METHOD, DELTA];

/// For each slot, the fields whose value it bears on.
static FIELDS_AT: LazyLock<Vec<Vec<Field>>> = LazyLock::new(|| {
    let mut fields = vec![Vec::new(); Slot::ROOT.subtree().count()];
    for field in Field::all() {
        field
            .slots()
            .iter()
            .flat_map(|slot| slot.subtree())
            .for_each(|slot| fields[usize::from(slot.number())].push(field));
    }
    fields
});

impl Field {
    pub(crate) fn is_of_valuation(self) -> bool {
        VALUATION_FIELDS.contains(&self)
    }
}

/// The comparisons in force on one day.
pub struct Comparer {
    rulebook: Rulebook,
    single: Vec<(Field, ComparisonKind)>,
    groups: [Group; 2],
}

/// What comparing a pair found, from our side.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Compared {
    pub reconciled: bool,
    pub valuation: Valuation,
    pub breaks: Vec<Break>,
    /// The breaks as auth.091 gives them, as far as it can: the content of `MtchgCrit`.
    pub criteria: String,
}

/// A break, while both records are at hand.
pub(super) struct Difference<'a> {
    pub field: Field,
    pub their_field: Field,
    values: Sides<Value<'a>>,
    /// For a field of a group: which two rows, by a number of their own, and the rows.
    pub rows: Option<(usize, Sides<Part<'a>>)>,
}

impl Comparer {
    pub fn new(rulebook: &Rulebook, day: NaiveDate) -> Self {
        let mut single: Vec<_> = rulebook.in_force(day).collect();
        let mut group = |path, inner: Option<Group>| {
            let slot = slot(path);
            let fields = single.extract_if(.., |(field, _)| slot.covers(field.scope())).collect();
            Group { slot, fields, inner: inner.map(Box::new) }
        };
        let intervals = group("TX/NrgySpcfcAttrbts/DlvryAttr/DlvryIntrvl", None);
        let groups = [group("TX/OthrPmt", None), group("TX/NrgySpcfcAttrbts/DlvryAttr", Some(intervals))];
        Self { rulebook: rulebook.clone(), single, groups }
    }

    /// Compares the states of two sides that are paired.
    pub fn compare(&self, ours: &Record, theirs: &Record) -> Compared {
        let are_valued = self.must_value(ours) && self.must_value(theirs);
        let differences = self.differences(Pair { terms: &self.rulebook.0, ours, theirs }, are_valued);
        let breaks_valuation = |difference: &Difference<'_>| difference.field.is_of_valuation();
        let valuation = if !are_valued {
            Valuation::NotApplicable
        } else if VALUATION_AMOUNT.text(ours).is_some() && !differences.iter().any(breaks_valuation) {
            Valuation::Reconciled
        } else {
            Valuation::NotReconciled
        };
        Compared {
            reconciled: differences.iter().all(breaks_valuation),
            valuation,
            criteria: criteria::write(&differences, ours, theirs),
            breaks: differences.iter().map(Difference::to_break).collect(),
        }
    }

    /// The valuation status of a side whose other side was not found.
    pub fn valuation_alone(&self, ours: &Record) -> Valuation {
        if self.must_value(ours) { Valuation::NotReconciled } else { Valuation::NotApplicable }
    }

    /// Guidelines, paragraphs 599 and 656: an NFC- need not value, and a market's trades are valued as positions.
    fn must_value(&self, side: &Record) -> bool {
        let is_market_trade = LEVEL.is(side, "TCTN") && self.rulebook.0.is_on_regulated_market(side);
        self.single.iter().any(|(field, _)| *field == VALUATION_AMOUNT) && !is_of_nfc_minus(side) && !is_market_trade
    }

    fn differences<'a>(&'a self, pair: Pair<'a>, are_valued: bool) -> Vec<Difference<'a>> {
        let (ours, theirs) = (pair.ours.whole(), pair.theirs.whole());
        let legs = Legs::of(pair.ours, pair.theirs, |field| pair.terms.fields.contains_key(&field));
        let (mut differences, mut may_differ) = (Vec::new(), [false; FIELD_COUNT]);
        for slot in pair.ours.differing(pair.theirs) {
            FIELDS_AT[usize::from(slot.number())].iter().for_each(|field| may_differ[field.index()] = true);
        }
        for &(field, comparison) in
            self.single.iter().filter(|(field, _)| are_valued || !VALUATION_FIELDS.contains(field))
        {
            let their_field = match (comparison, field) {
                (ComparisonKind::Crossed, COUNTERPARTY_1) => COUNTERPARTY_2,
                (ComparisonKind::Crossed, COUNTERPARTY_2) => COUNTERPARTY_1,
                _ => legs.theirs(field),
            };
            if their_field == field && !may_differ[field.index()] && comparison.takes_equals() {
                continue;
            }
            let values = (field.value(ours), their_field.value(theirs));
            if !pair.matches(comparison, values.0.as_ref(), values.1.as_ref()) {
                differences.push(Difference { field, their_field, values, rows: None });
            }
        }
        for group in &self.groups {
            let (our_rows, their_rows) = (group.rows(ours), group.rows(theirs));
            for (number, rows) in group.unmatched(pair, &our_rows, &their_rows).into_iter().enumerate() {
                let parts = Some((number, (rows.0.map(|row| row.part), rows.1.map(|row| row.part))));
                let found = group.differences(pair, rows).into_iter();
                differences.extend(found.map(|(field, values)| Difference {
                    field,
                    their_field: field,
                    values,
                    rows: parts,
                }));
            }
        }
        differences.sort_by_key(|difference| difference.field);
        differences
    }
}

impl Difference<'_> {
    fn to_break(&self) -> Break {
        let (ours, theirs) = &self.values;
        // 5 against 5 would be no explanation.
        let notations_differ = ours.as_ref().zip(theirs.as_ref()).is_some_and(|(a, b)| {
            [a, b].iter().all(|value| value.slot.kind() == Some(Kind::Decimal)) && Notation::of(a) != Notation::of(b)
        });
        let shown = |value: &Value<'_>| match Notation::of(value) {
            Notation::Percentage if notations_differ => format!("{}%", value.text),
            Notation::BasisPoints if notations_differ => format!("{} bp", value.text),
            Notation::Other(element) if notations_differ => format!("{} ({element})", value.text),
            _ => value.text.to_string(),
        };
        Break {
            field: self.field.to_string(),
            their_field: self.their_field.to_string(),
            ours: ours.as_ref().map(shown),
            theirs: theirs.as_ref().map(shown),
            likely_cause: super::LikelyCause::of(self.field, ours.as_ref(), theirs.as_ref()),
        }
    }
}
