//! Section 2h: interest rates.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    [first_leg(), second_leg(), package_spread()].into_iter().flatten().collect()
}

fn of_rates() -> Condition {
    is(ASSET_CLASS, "INTR")
}

/// A period of one of these kinds has a multiplier.
fn is_counted(period: Field) -> Condition {
    is(period, "EXPI YEAR MNTH WEEK DAIL")
}

fn first_leg() -> Vec<Rule> {
    let rates = [UNDERLYING_TYPE, FIXED_RATE_1, FLOATING_RATE_NAME_1];
    let is_fixed = || given(FIXED_RATE_1);
    let is_floating = || given(FLOATING_RATE_NAME_1);
    vec![
        rule("EMIR-VR-2079-01", FIXED_RATE_1).when(of_rates()).one_needed(rates),
        rule("EMIR-VR-2079-02", FIXED_RATE_1).by_schema("The schema lets a leg be fixed or floating, not both."),
        rule("EMIR-VR-2079-03", FIXED_RATE_1).by_schema(NUMBER),
        rule("EMIR-VR-2080-01", FIXED_DAY_COUNT_1).exactly_when(is_fixed()),
        rule("EMIR-VR-2081-01", FIXED_PAYMENT_PERIOD_1).exactly_when(is_fixed()),
        rule("EMIR-VR-2082-01", FIXED_PAYMENT_MULTIPLIER_1)
            .exactly_when(is_counted(FIXED_PAYMENT_PERIOD_1))
            .not_negative(),
        rule("EMIR-VR-2083-01", FLOATING_RATE_ISIN_1).isin(),
        rule("EMIR-VR-2083-02", FLOATING_RATE_ISIN_1).when(of_rates() & given(UNDERLYING_ISIN)).blank(),
        rule("EMIR-VR-2084-01", FLOATING_RATE_INDICATOR_1).by_schema(CODES),
        rule("EMIR-VR-2084-02", FLOATING_RATE_INDICATOR_1).when(of_rates() & given(INDEX_INDICATOR)).blank(),
        rule("EMIR-VR-2085-01", FLOATING_RATE_NAME_1).when(of_rates()).one_needed(rates),
        rule("EMIR-VR-2085-02", FLOATING_RATE_NAME_1).by_schema(LENGTH),
        rule("EMIR-VR-2086-01", FLOATING_DAY_COUNT_1).exactly_when(is_floating()),
        rule("EMIR-VR-2087-01", FLOATING_PAYMENT_PERIOD_1).exactly_when(is_floating()),
        rule("EMIR-VR-2088-01", FLOATING_PAYMENT_MULTIPLIER_1)
            .exactly_when(is_counted(FLOATING_PAYMENT_PERIOD_1))
            .not_negative(),
        rule("EMIR-VR-2089-01", REFERENCE_PERIOD_1).exactly_when(is_floating()),
        rule("EMIR-VR-2090-01", REFERENCE_MULTIPLIER_1).exactly_when(is_counted(REFERENCE_PERIOD_1)).not_negative(),
        rule("EMIR-VR-2091-01", RESET_PERIOD_1).exactly_when(is_floating()),
        rule("EMIR-VR-2092-01", RESET_MULTIPLIER_1).exactly_when(is_counted(RESET_PERIOD_1)).not_negative(),
        // The schema has no room for a spread on a fixed leg.
        rule("EMIR-VR-2093-01", SPREAD_1).when(is_floating() | (given(INDEX_INDICATOR) & !is_fixed())).needed(),
        rule("EMIR-VR-2093-02", SPREAD_1).by_schema(NUMBER),
        rule("EMIR-VR-2093-03", SPREAD_1).by_schema(NUMBER),
        rule("EMIR-VR-2094-01", SPREAD_CURRENCY_1).currency(),
        rule("EMIR-VR-2094-02", SPREAD_CURRENCY_1).no_special_currency(),
    ]
}

fn second_leg() -> Vec<Rule> {
    let rates = [FIXED_RATE_2, FLOATING_RATE_NAME_2];
    let has_two_legs = || of_rates() & is(CONTRACT_TYPE, "FRAS SWAP SWPT");
    let is_fixed = || given(FIXED_RATE_2);
    let is_floating = || given(FLOATING_RATE_NAME_2);
    vec![
        rule("EMIR-VR-2095-01", FIXED_RATE_2).when(has_two_legs()).one_needed(rates),
        rule("EMIR-VR-2095-02", FIXED_RATE_2).by_schema(NUMBER),
        rule("EMIR-VR-2096-01", FIXED_DAY_COUNT_2).exactly_when(is_fixed()),
        rule("EMIR-VR-2097-01", FIXED_PAYMENT_PERIOD_2).exactly_when(is_fixed()),
        rule("EMIR-VR-2098-01", FIXED_PAYMENT_MULTIPLIER_2)
            .exactly_when(is_counted(FIXED_PAYMENT_PERIOD_2))
            .not_negative(),
        rule("EMIR-VR-2099-01", FLOATING_RATE_ISIN_2).isin(),
        rule("EMIR-VR-2099-02", FLOATING_RATE_ISIN_2).when(of_rates() & given(UNDERLYING_ISIN)).blank(),
        rule("EMIR-VR-2100-01", FLOATING_RATE_INDICATOR_2).by_schema(CODES),
        rule("EMIR-VR-2100-02", FLOATING_RATE_INDICATOR_2).when(of_rates() & given(INDEX_INDICATOR)).blank(),
        rule("EMIR-VR-2101-01", FLOATING_RATE_NAME_2).when(has_two_legs()).one_needed(rates),
        rule("EMIR-VR-2101-02", FLOATING_RATE_NAME_2).by_schema(LENGTH),
        rule("EMIR-VR-2102-01", FLOATING_DAY_COUNT_2).exactly_when(is_floating()),
        rule("EMIR-VR-2103-01", FLOATING_PAYMENT_PERIOD_2).exactly_when(is_floating()),
        rule("EMIR-VR-2104-01", FLOATING_PAYMENT_MULTIPLIER_2)
            .exactly_when(is_counted(FLOATING_PAYMENT_PERIOD_2))
            .not_negative(),
        rule("EMIR-VR-2105-01", REFERENCE_PERIOD_2).exactly_when(is_floating()),
        rule("EMIR-VR-2106-01", REFERENCE_MULTIPLIER_2).exactly_when(is_counted(REFERENCE_PERIOD_2)).not_negative(),
        rule("EMIR-VR-2107-01", RESET_PERIOD_2).exactly_when(is_floating()),
        rule("EMIR-VR-2108-01", RESET_MULTIPLIER_2).exactly_when(is_counted(RESET_PERIOD_2)).not_negative(),
        rule("EMIR-VR-2109-01", SPREAD_2).when(is_floating()).needed(),
        rule("EMIR-VR-2109-02", SPREAD_2).by_schema(NUMBER),
        rule("EMIR-VR-2109-03", SPREAD_2).by_schema(NUMBER),
        rule("EMIR-VR-2110-01", SPREAD_CURRENCY_2).currency().no_special_currency(),
    ]
}

fn package_spread() -> Vec<Rule> {
    vec![
        rule("EMIR-VR-2111-01", PACKAGE_SPREAD).by_schema(NUMBER),
        rule("EMIR-VR-2111-02", PACKAGE_SPREAD).by_schema(NUMBER),
        rule("EMIR-VR-2111-03", PACKAGE_SPREAD).by_schema(NUMBER),
        rule("EMIR-VR-2111-04", PACKAGE_SPREAD).when(!given(PACKAGE) | given(PACKAGE_PRICE)).blank(),
        rule("EMIR-VR-2112-01", PACKAGE_SPREAD_CURRENCY).currency(),
        rule("EMIR-VR-2112-02", PACKAGE_SPREAD_CURRENCY).no_special_currency(),
    ]
}
