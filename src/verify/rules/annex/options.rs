//! Section 2k: options.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let is_option = || is(CONTRACT_TYPE, "OPTN SWPT");
    let has_no_strike = || !is(CONTRACT_TYPE, "OPTN SWPT SWAP CFDS");
    vec![
        rule(OPTION_TYPE, 1).exactly_when(is_option()),
        rule(OPTION_STYLE, 1).exactly_when(is_option()),
        rule(STRIKE, 1).when(is_option()).needed(),
        rule(STRIKE, 2).demands_nothing(OPTIONAL),
        rule(STRIKE, 3).by_schema(NUMBER),
        rule(STRIKE, 4).when(has_no_strike()).blank(),
        rule(STRIKE_PERIOD_START, 1).in_format(),
        rule(STRIKE_PERIOD_END, 1).in_format(),
        rule(STRIKE_PERIOD_END, 2).by_schema(NO_ROOM),
        rule(STRIKE_IN_PERIOD, 1).by_schema(NUMBER),
        rule(STRIKE_IN_PERIOD, 2).by_schema(NUMBER),
        // The schema demands a currency with a strike in money, and has no room for one with a percentage.
        rule(STRIKE_CURRENCY, 1).currency().when(is_option() & !is(ASSET_CLASS, "CURR INTR") & !given(STRIKE)).needed(),
        rule(STRIKE_CURRENCY, 2).demands_nothing(
            "The schema has no room for a pair of currencies here. EMIR-VR-2115-01 demands it in 2.115.",
        ),
        rule(STRIKE_CURRENCY, 3).no_special_currency().when(has_no_strike()).blank(),
        rule(PREMIUM, 1).exactly_when(is_option()),
        rule(PREMIUM_CURRENCY, 1).currency().when(is_option()).needed(),
        rule(PREMIUM_CURRENCY, 2).no_special_currency().when(!is_option()).blank(),
        rule(PREMIUM_DATE, 1).exactly_when(is_option()).in_format(),
        rule(UNDERLYING_MATURITY, 1).in_format().when(is(CONTRACT_TYPE, "SWPT")).needed(),
        rule(UNDERLYING_MATURITY, 2).on_or_after([Bound::FIRST_REPORTS]).when(!is(CONTRACT_TYPE, "SWPT")).blank(),
    ]
}
