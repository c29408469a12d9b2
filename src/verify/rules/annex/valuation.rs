//! Section 2c: the valuation.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let is_valued = || given(VALUATION_AMOUNT);
    let has_delta = || is_valued() & is(CONTRACT_TYPE, "OPTN SWPT") & !is(UNDERLYING_TYPE, "B");
    vec![
        rule("EMIR-VR-2021-01", VALUATION_AMOUNT).presence_only(),
        rule("EMIR-VR-2022-01", VALUATION_CURRENCY).currency(),
        rule("EMIR-VR-2022-02", VALUATION_CURRENCY).no_special_currency(),
        rule("EMIR-VR-2022-03", VALUATION_CURRENCY).by_schema(NO_ROOM),
        rule("EMIR-VR-2023-01", VALUATION_TIMESTAMP).in_format().when(is_valued()).needed(),
        rule("EMIR-VR-2023-02", VALUATION_TIMESTAMP).on_or_after([Bound::FIRST_REPORTS]),
        rule("EMIR-VR-2023-03", VALUATION_TIMESTAMP).on_or_after([EXECUTION_TIMESTAMP]),
        rule("EMIR-VR-2023-04", VALUATION_TIMESTAMP).on_or_before([REPORTING_TIMESTAMP]),
        rule("EMIR-VR-2023-05", VALUATION_TIMESTAMP).on_or_before([EXPIRATION_DATE, EARLY_TERMINATION_DATE]),
        rule("EMIR-VR-2023-06", VALUATION_TIMESTAMP).on_the_day_of(EVENT_DATE),
        rule("EMIR-VR-2023-07", VALUATION_TIMESTAMP).when(!is_valued()).blank(),
        rule("EMIR-VR-2024-01", VALUATION_METHOD).when(is_valued() & is(CLEARED, "Y")).needed().one_of("CCPV"),
        rule("EMIR-VR-2024-02", VALUATION_METHOD).when(is_valued() & is(CLEARED, "N")).needed().one_of("MTMA MTMO"),
        rule("EMIR-VR-2024-03", VALUATION_METHOD).when(!is_valued()).blank(),
        rule("EMIR-VR-2025-01", DELTA).when(has_delta()).needed(),
        rule("EMIR-VR-2025-02", DELTA).when(!has_delta()).blank(),
        rule("EMIR-VR-2025-03", DELTA).up_to_one("-1"),
    ]
}
