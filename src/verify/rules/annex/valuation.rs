//! Section 2c: the valuation.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let is_valued = || given(VALUATION_AMOUNT);
    let has_delta = || is_valued() & is(CONTRACT_TYPE, "OPTN SWPT") & !is(UNDERLYING_TYPE, "B");
    let mut rules = vec![
        rule(VALUATION_AMOUNT, 1).presence_only(),
        rule(VALUATION_CURRENCY, 3).by_schema(NO_ROOM),
        rule(VALUATION_TIMESTAMP, 1).in_format().when(is_valued()).needed(),
        rule(VALUATION_TIMESTAMP, 2).on_or_after([Bound::FIRST_REPORTS]),
        rule(VALUATION_TIMESTAMP, 3).on_or_after([EXECUTION_TIMESTAMP]),
        rule(VALUATION_TIMESTAMP, 4).on_or_before([REPORTING_TIMESTAMP]),
        rule(VALUATION_TIMESTAMP, 5).on_or_before([EXPIRATION_DATE, EARLY_TERMINATION_DATE]),
        rule(VALUATION_TIMESTAMP, 6).on_the_day_of(EVENT_DATE),
        rule(VALUATION_TIMESTAMP, 7).when(!is_valued()).blank(),
        rule(VALUATION_METHOD, 1).when(is_valued() & is(CLEARED, "Y")).needed().one_of("CCPV"),
        rule(VALUATION_METHOD, 2).when(is_valued() & is(CLEARED, "N")).needed().one_of("MTMA MTMO"),
        rule(VALUATION_METHOD, 3).when(!is_valued()).blank(),
        rule(DELTA, 1).when(has_delta()).needed(),
        rule(DELTA, 2).when(!has_delta()).blank(),
        rule(DELTA, 3).up_to_one("-1"),
    ];
    rules.extend(currency_of_amount(VALUATION_CURRENCY));
    rules
}
