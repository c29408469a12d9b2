//! Section 2k: options.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let is_option = || is(CONTRACT_TYPE, "OPTN SWPT");
    let has_no_strike = || !is(CONTRACT_TYPE, "OPTN SWPT SWAP CFDS");
    vec![
        rule("EMIR-VR-2132-01", OPTION_TYPE).exactly_when(is_option()),
        rule("EMIR-VR-2133-01", OPTION_STYLE).exactly_when(is_option()),
        rule("EMIR-VR-2134-01", STRIKE).when(is_option()).needed(),
        rule("EMIR-VR-2134-02", STRIKE).demands_nothing(OPTIONAL),
        rule("EMIR-VR-2134-03", STRIKE).by_schema(NUMBER),
        rule("EMIR-VR-2134-04", STRIKE).when(has_no_strike()).blank(),
        rule("EMIR-VR-2135-01", STRIKE_PERIOD_START).in_format(),
        rule("EMIR-VR-2136-01", STRIKE_PERIOD_END).in_format(),
        rule("EMIR-VR-2136-02", STRIKE_PERIOD_END).by_schema(NO_ROOM),
        rule("EMIR-VR-2137-01", STRIKE_IN_PERIOD).by_schema(NUMBER),
        rule("EMIR-VR-2137-02", STRIKE_IN_PERIOD).by_schema(NUMBER),
        // The schema demands a currency with a strike in money, and has no room for one with a percentage.
        rule("EMIR-VR-2138-01", STRIKE_CURRENCY)
            .currency()
            .when(is_option() & !is(ASSET_CLASS, "CURR INTR") & !given(STRIKE))
            .needed(),
        rule("EMIR-VR-2138-02", STRIKE_CURRENCY).demands_nothing(
            "The schema has no room for a pair of currencies here. EMIR-VR-2115-01 demands it in 2.115.",
        ),
        rule("EMIR-VR-2138-03", STRIKE_CURRENCY).no_special_currency().when(has_no_strike()).blank(),
        rule("EMIR-VR-2139-01", PREMIUM).exactly_when(is_option()),
        rule("EMIR-VR-2140-01", PREMIUM_CURRENCY).currency().when(is_option()).needed(),
        rule("EMIR-VR-2140-02", PREMIUM_CURRENCY).no_special_currency().when(!is_option()).blank(),
        rule("EMIR-VR-2141-01", PREMIUM_DATE).exactly_when(is_option()).in_format(),
        rule("EMIR-VR-2142-01", UNDERLYING_MATURITY).in_format().when(is(CONTRACT_TYPE, "SWPT")).needed(),
        rule("EMIR-VR-2142-02", UNDERLYING_MATURITY)
            .on_or_after([Bound::FIRST_REPORTS])
            .when(!is(CONTRACT_TYPE, "SWPT"))
            .blank(),
    ]
}
