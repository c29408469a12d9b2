//! Table 1: the parties to the derivative.

use super::vocabulary::*;
use crate::{derivative::Counterparty, reference::codes};

pub fn rules() -> Vec<Rule> {
    let ends = || is(ACTION_TYPE, "TERM EROR");
    let ends_or_revives = || is(ACTION_TYPE, "TERM EROR REVI");
    let is_person = || is(COUNTERPARTY_2_IS_LEI, "false");
    let one_direction = "The schema demands either one direction or those of both legs.";
    let mut rules = vec![
        rule(REPORTING_TIMESTAMP, 1).in_format(),
        rule(REPORTING_TIMESTAMP, 2).on_or_before([Bound::Receipt]),
        rule(REPORTING_TIMESTAMP, 3).on_or_after([Bound::DayBeforeReceipt]),
        rule(REPORTING_TIMESTAMP, 4).on_or_after([EXECUTION_TIMESTAMP]),
        rule(REPORTING_TIMESTAMP, 5).on_or_after([Bound::REFIT]),
        rule(SUBMITTING_ENTITY, 1).when(!ends()).registered(),
        rule(SUBMITTING_ENTITY, 2).current_or_lapsed(),
        rule(SUBMITTING_ENTITY, 3).when(ends()).registered(),
        rule(SUBMITTING_ENTITY, 4).no_branch(),
        rule(RESPONSIBLE_ENTITY, 1).exactly_when(!on_regulated_market()),
        rule(RESPONSIBLE_ENTITY, 2).when(!ends_or_revives()).registered(),
        rule(RESPONSIBLE_ENTITY, 3).current(),
        rule(RESPONSIBLE_ENTITY, 4).when(ends_or_revives()).registered(),
        rule(RESPONSIBLE_ENTITY, 5).no_branch(),
        rule(COUNTERPARTY_1, 1).when(!ends_or_revives()).registered(),
        rule(COUNTERPARTY_1, 2).current(),
        rule(COUNTERPARTY_1, 3).when(ends_or_revives()).registered(),
        rule(COUNTERPARTY_1, 4).no_branch(),
        rule(COUNTERPARTY_1, 5).logical().not_replaced(COUNTERPARTY_1).must("be as first reported", |input| {
            let first = input.history.namesake.as_ref()?.counterparty_1;
            Some(changed(COUNTERPARTY_1, input.own(COUNTERPARTY_1)?, first.as_str()))
        }),
        rule(NATURE_1, 1).by_schema(CODES),
        rule(COUNTERPARTY_2_IS_LEI, 1).by_schema(CODES),
        rule(COUNTERPARTY_2_IS_LEI, 2).must("be as first reported", |input| {
            let first = if matches!(input.history.derivative?.key.counterparty_2, Counterparty::Legal(_)) {
                "true"
            } else {
                "false"
            };
            input
                .own(COUNTERPARTY_2_IS_LEI)
                .filter(|now| *now != first)
                .map(|now| changed(COUNTERPARTY_2_IS_LEI, now, first))
        }),
        rule(COUNTERPARTY_2, 1).when(!ends_or_revives()).registered(),
        rule(COUNTERPARTY_2, 2).current_or_lapsed(),
        rule(COUNTERPARTY_2, 3).when(ends_or_revives()).registered(),
        rule(COUNTERPARTY_2, 4).no_branch(),
        rule(COUNTERPARTY_2, 5).when(!is_person() & !fact(&SECOND_IS_CENTRAL)).differs_from([COUNTERPARTY_1]),
        rule(COUNTERPARTY_2, 6).by_schema(LENGTH),
        rule(COUNTERPARTY_2, 7).when(is_person() & is(ACTION_TYPE, "NEWT POSC")).must(
            "begin with the LEI of counterparty 1",
            |input| {
                let lei = input
                    .own(COUNTERPARTY_1)
                    .filter(|lei| !input.own(COUNTERPARTY_2).is_some_and(|code| code.starts_with(lei)))?;
                Some(format!(
                    "{}: a client code must begin with the LEI of counterparty 1, {lei}",
                    input.shown(COUNTERPARTY_2)
                ))
            },
        ),
        rule(COUNTERPARTY_2, 8).logical().not_replaced(COUNTERPARTY_2).must("be as first reported", |input| {
            let first = &input.history.derivative?.key.counterparty_2;
            let now = Counterparty::of(COUNTERPARTY_2, input.record).filter(|now| now != first)?;
            Some(changed(COUNTERPARTY_2, now.as_str(), first.as_str()))
        }),
        rule(COUNTRY_2, 1).each_must("be a country of ISO 3166", codes::is_country),
        rule(COUNTRY_2, 2).by_schema(NO_ROOM),
        rule(NATURE_2, 1).when(!is_person()).needed(),
        rule(NATURE_2, 2).when(is_person()).blank(),
        rule(REPORTING_OBLIGATION_2, 1).by_schema(CODES),
        rule(REPORTING_OBLIGATION_2, 2).when(is_person()).one_of("false"),
        rule(BROKER, 1).registered().current_or_lapsed(),
        rule(BROKER, 2).no_branch(),
        rule(CLEARING_MEMBER, 1).when(is(CLEARED, "Y")).needed(),
        rule(CLEARING_MEMBER, 2).registered(),
        rule(CLEARING_MEMBER, 3).current_or_lapsed(),
        rule(CLEARING_MEMBER, 4).no_branch(),
        rule(CLEARING_MEMBER, 5).when(is(CLEARED, "N")).blank(),
        rule(CLEARING_MEMBER, 6).differs_from([CENTRAL_COUNTERPARTY]),
        rule(CLEARING_MEMBER, 7).no_central_counterparty(),
        rule(DIRECTION, 1).by_schema(one_direction),
        rule(DIRECTION, 2).by_schema(CODES),
        rule(COMMERCIAL_ACTIVITY, 1).when(is(NATURE_1, "N") & is(LEVEL, "TCTN")).needed(),
        rule(COMMERCIAL_ACTIVITY, 2).when(is(NATURE_1, "F C O") | is(LEVEL, "PSTN")).blank(),
    ];
    for (sector, threshold) in [(SECTOR_1, CLEARING_THRESHOLD_1), (SECTOR_2, CLEARING_THRESHOLD_2)] {
        rules.extend([
            rule(sector, 1).by_schema("The schema demands a sector of a financial counterparty."),
            rule(sector, 2).by_schema("The schema demands a sector of a non-financial counterparty."),
            rule(sector, 3).by_schema(NO_ROOM),
            rule(threshold, 1).by_schema("The schema demands it of a financial or non-financial counterparty."),
            rule(threshold, 2).by_schema(NO_ROOM),
        ]);
    }
    for (leg, other) in [(DIRECTION_OF_LEG_1, DIRECTION_OF_LEG_2), (DIRECTION_OF_LEG_2, DIRECTION_OF_LEG_1)] {
        rules.extend([
            rule(leg, 1).by_schema(one_direction),
            rule(leg, 2).by_schema(CODES),
            rule(leg, 3).differs_from([other]),
        ]);
    }
    rules
}

static SECOND_IS_CENTRAL: Fact = Fact {
    if_true: "it is the central counterparty",
    if_false: "it is not the central counterparty",
    field: None,
    data: None,
    holds: |input| Some(input.read(CENTRAL_COUNTERPARTY)? == input.own(COUNTERPARTY_2)),
};
