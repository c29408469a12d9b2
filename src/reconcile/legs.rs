//! Two counterparties may number the legs of a swap differently (Guidelines, paragraph 602).

use std::sync::LazyLock;

use crate::{
    derivative::{
        Field,
        field::{DIRECTION_OF_LEG_1, FIELD_COUNT},
    },
    iso20022::Record,
};

/// The groups that change places: table, first field of leg 1, first field of leg 2, number of fields.
const GROUPS: [(u8, u8, u8, u8); 5] = [(1, 18, 19, 1), (2, 19, 20, 1), (2, 55, 64, 5), (2, 60, 69, 4), (2, 79, 95, 16)];

/// For each field of a leg: its group, and the same field of the other leg.
static TWINS: LazyLock<[Option<(usize, Field)>; FIELD_COUNT]> = LazyLock::new(|| {
    let mut twins = [None; FIELD_COUNT];
    for (group, (first, second)) in (0..GROUPS.len()).flat_map(|group| pairs(group).map(move |pair| (group, pair))) {
        (twins[first.index()], twins[second.index()]) = (Some((group, second)), Some((group, first)));
    }
    twins
});

fn pairs(group: usize) -> impl Iterator<Item = (Field, Field)> {
    let (table, first, second, len) = GROUPS[group];
    (0..len).map(move |offset| (Field::new(table, first + offset), Field::new(table, second + offset)))
}

pub(super) fn twin(field: Field) -> Option<Field> {
    TWINS[field.index()].map(|(_, twin)| twin)
}

/// Which groups of a pair are compared crosswise.
pub(super) struct Legs([bool; GROUPS.len()]);

impl Legs {
    /// Only fields that peers exchange may count as filled, or the two would not decide alike.
    pub fn of(ours: &Record, theirs: &Record, is_exchanged: impl Fn(Field) -> bool) -> Self {
        let direction = DIRECTION_OF_LEG_1.text(ours);
        let is_crossed = direction.is_some() && direction == DIRECTION_OF_LEG_1.text(theirs);
        let is_filled =
            |field: Field| is_exchanged(field) && (field.text(ours).is_some() || field.text(theirs).is_some());
        Self(std::array::from_fn(|group| is_crossed && pairs(group).any(|(_, second)| is_filled(second))))
    }

    /// The field of theirs that ours is compared with.
    pub fn theirs(&self, field: Field) -> Field {
        TWINS[field.index()].filter(|(group, _)| self.0[*group]).map_or(field, |(_, twin)| twin)
    }
}
