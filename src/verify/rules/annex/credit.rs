//! Section 2l: credit derivatives.

use super::vocabulary::*;
use crate::reference::codes;

pub fn rules() -> Vec<Rule> {
    let of_credit = || is(ASSET_CLASS, "CRDT");
    let on_index = || of_credit() & is(UNDERLYING_TYPE, "X");
    let mut rules = vec![
        rule(SENIORITY, 1).exactly_when(of_credit()),
        rule(REFERENCE_ENTITY, 1).when(of_credit()).one_needed([UNDERLYING_TYPE, REFERENCE_ENTITY]),
        rule(REFERENCE_ENTITY, 2)
            .each_must("be an LEI or begin with a country of ISO 3166", |code| {
                code.len() == 20 || code.get(..2).is_some_and(codes::is_country)
            })
            .registered()
            .current_or_lapsed(),
        rule(REFERENCE_ENTITY, 3).no_branch(),
        rule(REFERENCE_ENTITY, 4).when(!of_credit() | given(UNDERLYING_TYPE)).blank(),
        rule(SERIES, 1).exactly_when(on_index()).positive(),
        rule(SERIES_VERSION, 1).exactly_when(on_index()).positive(),
        rule(INDEX_FACTOR, 1).exactly_when(on_index()).up_to_one("0"),
        rule(TRANCHE, 1).exactly_when(of_credit()),
    ];
    for point in [ATTACHMENT_POINT, DETACHMENT_POINT] {
        rules.extend([
            rule(point, 1).when(is(TRANCHE, "true")).needed().up_to_one("0"),
            rule(point, 2).by_schema(NO_ROOM),
        ]);
    }
    rules
}
