//! Section 2h: interest rates.

use super::vocabulary::*;

/// A period and its multiplier.
type Term = (Field, Field);

struct Leg {
    fixed_rate: Field,
    fixed_day_count: Field,
    fixed_payments: Term,
    isin: Field,
    indicator: Field,
    name: Field,
    day_count: Field,
    /// Of payments, of the reference period, and of resets.
    terms: [Term; 3],
    spread: Field,
}

const FIRST: Leg = Leg {
    fixed_rate: FIXED_RATE_1,
    fixed_day_count: FIXED_DAY_COUNT_1,
    fixed_payments: (FIXED_PAYMENT_PERIOD_1, FIXED_PAYMENT_MULTIPLIER_1),
    isin: FLOATING_RATE_ISIN_1,
    indicator: FLOATING_RATE_INDICATOR_1,
    name: FLOATING_RATE_NAME_1,
    day_count: FLOATING_DAY_COUNT_1,
    terms: [
        (FLOATING_PAYMENT_PERIOD_1, FLOATING_PAYMENT_MULTIPLIER_1),
        (REFERENCE_PERIOD_1, REFERENCE_MULTIPLIER_1),
        (RESET_PERIOD_1, RESET_MULTIPLIER_1),
    ],
    spread: SPREAD_1,
};

const SECOND: Leg = Leg {
    fixed_rate: FIXED_RATE_2,
    fixed_day_count: FIXED_DAY_COUNT_2,
    fixed_payments: (FIXED_PAYMENT_PERIOD_2, FIXED_PAYMENT_MULTIPLIER_2),
    isin: FLOATING_RATE_ISIN_2,
    indicator: FLOATING_RATE_INDICATOR_2,
    name: FLOATING_RATE_NAME_2,
    day_count: FLOATING_DAY_COUNT_2,
    terms: [
        (FLOATING_PAYMENT_PERIOD_2, FLOATING_PAYMENT_MULTIPLIER_2),
        (REFERENCE_PERIOD_2, REFERENCE_MULTIPLIER_2),
        (RESET_PERIOD_2, RESET_MULTIPLIER_2),
    ],
    spread: SPREAD_2,
};

fn of_rates() -> Condition {
    is(ASSET_CLASS, "INTR")
}

pub fn rules() -> Vec<Rule> {
    let first_leg =
        |field| rule(field, 1).when(of_rates()).one_needed([UNDERLYING_TYPE, FIXED_RATE_1, FLOATING_RATE_NAME_1]);
    let second_leg = |field| {
        rule(field, 1)
            .when(of_rates() & is(CONTRACT_TYPE, "FRAS SWAP SWPT"))
            .one_needed([FIXED_RATE_2, FLOATING_RATE_NAME_2])
    };
    let mut rules = vec![
        first_leg(FIXED_RATE_1),
        rule(FIXED_RATE_1, 2).by_schema("The schema lets a leg be fixed or floating, not both."),
        rule(FIXED_RATE_1, 3).by_schema(NUMBER),
        first_leg(FLOATING_RATE_NAME_1),
        // The schema has no room for a spread on a fixed leg.
        rule(SPREAD_1, 1).when(given(FLOATING_RATE_NAME_1) | (given(INDEX_INDICATOR) & !given(FIXED_RATE_1))).needed(),
        second_leg(FIXED_RATE_2),
        rule(FIXED_RATE_2, 2).by_schema(NUMBER),
        second_leg(FLOATING_RATE_NAME_2),
        rule(SPREAD_2, 1).when(given(FLOATING_RATE_NAME_2)).needed(),
        rule(SPREAD_CURRENCY_2, 1).currency().no_special_currency(),
        rule(PACKAGE_SPREAD, 4).when(!given(PACKAGE) | given(PACKAGE_PRICE)).blank(),
    ];
    rules.extend([FIRST, SECOND].into_iter().flat_map(leg));
    rules.extend([1, 2, 3].map(|number| rule(PACKAGE_SPREAD, number).by_schema(NUMBER)));
    rules.extend([SPREAD_CURRENCY_1, PACKAGE_SPREAD_CURRENCY].into_iter().flat_map(currency_of_amount));
    rules
}

fn leg(leg: Leg) -> Vec<Rule> {
    let mut rules = vec![
        rule(leg.fixed_day_count, 1).exactly_when(given(leg.fixed_rate)),
        rule(leg.isin, 1).isin(),
        rule(leg.isin, 2).when(of_rates() & given(UNDERLYING_ISIN)).blank(),
        rule(leg.indicator, 1).by_schema(CODES),
        rule(leg.indicator, 2).when(of_rates() & given(INDEX_INDICATOR)).blank(),
        rule(leg.name, 2).by_schema(LENGTH),
        rule(leg.day_count, 1).exactly_when(given(leg.name)),
        rule(leg.spread, 2).by_schema(NUMBER),
        rule(leg.spread, 3).by_schema(NUMBER),
    ];
    rules.extend(term(leg.fixed_payments, leg.fixed_rate));
    rules.extend(leg.terms.into_iter().flat_map(|floating| term(floating, leg.name)));
    rules
}

fn term((period, multiplier): Term, rate: Field) -> [Rule; 2] {
    [
        rule(period, 1).exactly_when(given(rate)),
        rule(multiplier, 1).exactly_when(is(period, "EXPI YEAR MNTH WEEK DAIL")).not_negative(),
    ]
}
