//! Section 2i: foreign exchange.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let of_currencies = || is(ASSET_CLASS, "CURR");
    let mut rules =
        vec![rule(EXCHANGE_RATE_BASIS, 1).when(of_currencies()).needed(), rule(EXCHANGE_RATE_BASIS, 2).currency()];
    for (rate, other) in [(EXCHANGE_RATE, FORWARD_EXCHANGE_RATE), (FORWARD_EXCHANGE_RATE, EXCHANGE_RATE)] {
        rules.extend([
            rule(rate, 1).when(of_currencies()).one_needed([EXCHANGE_RATE, FORWARD_EXCHANGE_RATE]),
            rule(rate, 2).when(of_currencies() & is(CONTRACT_TYPE, "FORW") & given(other)).blank(),
            rule(rate, 3).positive(),
        ]);
    }
    rules
}
