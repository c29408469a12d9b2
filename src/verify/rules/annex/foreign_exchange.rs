//! Section 2i: foreign exchange.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let of_currencies = || is(ASSET_CLASS, "CURR");
    vec![
        rule("EMIR-VR-2113-01", EXCHANGE_RATE).when(of_currencies()).one_needed([EXCHANGE_RATE, FORWARD_EXCHANGE_RATE]),
        rule("EMIR-VR-2113-02", EXCHANGE_RATE)
            .when(of_currencies() & is(CONTRACT_TYPE, "FORW") & given(FORWARD_EXCHANGE_RATE))
            .blank(),
        rule("EMIR-VR-2113-03", EXCHANGE_RATE).positive(),
        rule("EMIR-VR-2114-01", FORWARD_EXCHANGE_RATE)
            .when(of_currencies())
            .one_needed([EXCHANGE_RATE, FORWARD_EXCHANGE_RATE]),
        rule("EMIR-VR-2114-02", FORWARD_EXCHANGE_RATE)
            .when(of_currencies() & is(CONTRACT_TYPE, "FORW") & given(EXCHANGE_RATE))
            .blank(),
        rule("EMIR-VR-2114-03", FORWARD_EXCHANGE_RATE).positive(),
        rule("EMIR-VR-2115-01", EXCHANGE_RATE_BASIS).when(of_currencies()).needed(),
        rule("EMIR-VR-2115-02", EXCHANGE_RATE_BASIS).currency(),
    ]
}
