//! Section 2g: details on the transaction.

use super::vocabulary::*;
use crate::derivative::Lifecycle;

pub fn rules() -> Vec<Rule> {
    [terms(), dates(), prices(), notionals(), other_payments()].into_iter().flatten().collect()
}

fn terms() -> Vec<Rule> {
    // A termination keeps the flag of the derivative's own origin, which says nothing of how it ends.
    let reduces_risk = is(ACTION_TYPE, "NEWT MODI CORR REVI POSC") & is(LEVEL, "TCTN") & is(PTRR, "true");
    vec![
        rule(MASTER_AGREEMENT, 1).by_schema(CODES),
        rule(OTHER_MASTER_AGREEMENT, 1).exactly_when(is(MASTER_AGREEMENT, "OTHR")),
        rule(MASTER_AGREEMENT_VERSION, 1).when(!is(MASTER_AGREEMENT, "BIAG OTHR")).needed(),
        rule(MASTER_AGREEMENT_VERSION, 2).in_format(),
        rule(INTRAGROUP, 1).exactly_when(!on_regulated_market()),
        rule(PTRR, 1).presence_only(),
        rule(PTRR, 2).when(is(LEVEL, "PSTN")).blank(),
        rule(PTRR_TECHNIQUE, 1).when(reduces_risk | (is(ACTION_TYPE, "TERM MODI") & is(EVENT_TYPE, "COMP"))).needed(),
        rule(PTRR_PROVIDER, 1).registered().when(is(PTRR_TECHNIQUE, "PWAS PRBM OTHR")).needed(),
        rule(PTRR_PROVIDER, 2).current_or_lapsed(),
        rule(PTRR_PROVIDER, 3).no_branch(),
        rule(PTRR_PROVIDER, 4).when(is(PTRR_TECHNIQUE, "PWOS")).blank(),
        rule(VENUE, 1).listed_in(Dataset::Mic, &NO_VENUE),
        rule(VENUE, 2).each_must("not be BILT", |mic| mic != "BILT"),
        rule(DELIVERY_TYPE, 1).by_schema(CODES),
    ]
}

fn dates() -> Vec<Rule> {
    let has_term = || given(CONTRACT_TYPE) & !is(CONTRACT_TYPE, "CFDS");
    let reopens = || is(ACTION_TYPE, "REVI") & !fact(&WAS_ERRORED);
    let corrects = || is(ACTION_TYPE, "CORR");
    vec![
        rule(EXECUTION_TIMESTAMP, 1).in_format(),
        rule(EXECUTION_TIMESTAMP, 2).on_or_after([Bound::YEAR_1950]),
        rule(EXECUTION_TIMESTAMP, 3).when(is(ACTION_TYPE, "MODI")).must("be as reported before", |input| {
            let before = changed_since(input, EXECUTION_TIMESTAMP)?;
            Some(format!("{}, but it was {before}: only CORR can change it", input.shown(EXECUTION_TIMESTAMP)))
        }),
        rule(EFFECTIVE_DATE, 1).in_format(),
        rule(EFFECTIVE_DATE, 2).on_or_after([Bound::YEAR_1950]),
        uncoded(EFFECTIVE_DATE).when(is(ACTION_TYPE, "MODI CORR")).on_or_before([EXPIRATION_DATE]),
        rule(EXPIRATION_DATE, 1).in_format().when(has_term()).needed(),
        rule(EXPIRATION_DATE, 2).on_or_after([EXECUTION_TIMESTAMP, EFFECTIVE_DATE]),
        rule(EXPIRATION_DATE, 3).on_or_after([Bound::FIRST_REPORTS]),
        rule(EXPIRATION_DATE, 4).when(reopens()).on_or_after([REPORTING_TIMESTAMP]),
        rule(EXPIRATION_DATE, 5).demands_nothing(OPTIONAL),
        rule(EARLY_TERMINATION_DATE, 1).in_format(),
        rule(EARLY_TERMINATION_DATE, 2).on_or_after([EXECUTION_TIMESTAMP]),
        rule(EARLY_TERMINATION_DATE, 3).before(EXPIRATION_DATE),
        rule(EARLY_TERMINATION_DATE, 4).on_or_after([Bound::FIRST_REPORTS]),
        rule(EARLY_TERMINATION_DATE, 5).on_or_before([REPORTING_TIMESTAMP]),
        rule(EARLY_TERMINATION_DATE, 6).when(corrects() & !fact(&WAS_TERMINATED)).blank(),
        rule(EARLY_TERMINATION_DATE, 7).when(corrects() & fact(&WAS_TERMINATED)).needed(),
        rule(EARLY_TERMINATION_DATE, 8).when(reopens()).blank(),
        rule(SETTLEMENT_DATE, 1).in_format().when(has_term()).needed(),
        rule(SETTLEMENT_DATE, 2).on_or_after([EXECUTION_TIMESTAMP]),
        rule(SETTLEMENT_DATE, 3).on_or_after([Bound::FIRST_REPORTS]),
        rule(SETTLEMENT_DATE, 4).demands_nothing(OPTIONAL),
    ]
}

static WAS_ERRORED: Fact = Fact {
    if_true: "the derivative was cancelled with EROR",
    if_false: "the derivative was not cancelled with EROR",
    field: None,
    data: None,
    holds: |input| Some(input.standing()? == Lifecycle::Errored),
};

static WAS_TERMINATED: Fact = Fact {
    if_true: "the derivative was terminated",
    if_false: "the derivative was not terminated with TERM",
    field: None,
    data: None,
    holds: |input| Some(input.history.latest?.end_dates.terminated.is_some()),
};

fn prices() -> Vec<Rule> {
    let is_priced = (is(CONTRACT_TYPE, "FORW") & is(ASSET_CLASS, "COMM"))
        | (is(CONTRACT_TYPE, "FORW SWAP") & is(ASSET_CLASS, "EQUI"))
        | is(CONTRACT_TYPE, "CFDS FUTR");
    let has_package_price = || given(PACKAGE) & !given(PACKAGE_SPREAD);
    let mut rules = vec![
        rule(PRICE, 1).when(is_priced).needed(),
        rule(PRICE, 2).by_schema(NUMBER),
        rule(PRICE, 3).by_schema(NUMBER),
        rule(PRICE_IN_PERIOD, 1).digits(18, 13),
        rule(PRICE_IN_PERIOD, 2).by_schema(NUMBER),
        rule(PACKAGE_PRICE, 1).when(has_package_price()).needed(),
        rule(PACKAGE_PRICE, 2).by_schema(NUMBER),
        rule(PACKAGE_PRICE, 3).by_schema(NUMBER),
        rule(PACKAGE_PRICE, 4).when(!has_package_price()).blank(),
    ];
    for currency in [PRICE_CURRENCY, PACKAGE_PRICE_CURRENCY] {
        rules.extend(currency_of_amount(currency).into_iter().chain([rule(currency, 3).by_schema(NO_ROOM)]));
    }
    rules.extend(periods(PRICE_PERIOD_START, PRICE_PERIOD_END));
    rules
}

fn notionals() -> Vec<Rule> {
    let mut rules = vec![rule(QUANTITY_1, 1).when(is(ASSET_CLASS, "EQUI COMM")).needed()];
    let numbers = [
        NOTIONAL_1,
        NOTIONAL_1_IN_PERIOD,
        QUANTITY_1_IN_PERIOD,
        NOTIONAL_2,
        NOTIONAL_2_IN_PERIOD,
        QUANTITY_2,
        QUANTITY_2_IN_PERIOD,
    ];
    rules.extend(numbers.map(|number| rule(number, 1).by_schema(NUMBER)));
    rules.extend([NOTIONAL_CURRENCY_1, NOTIONAL_CURRENCY_2].into_iter().flat_map(currency_of_amount));
    rules.extend(periods(NOTIONAL_1_PERIOD_START, NOTIONAL_1_PERIOD_END));
    rules.extend(periods(QUANTITY_1_PERIOD_START, QUANTITY_1_PERIOD_END));
    rules.extend(periods(NOTIONAL_2_PERIOD_START, NOTIONAL_2_PERIOD_END));
    rules.extend(periods(QUANTITY_2_PERIOD_START, QUANTITY_2_PERIOD_END));
    rules
}

/// These hold for each payment by itself.
fn other_payments() -> Vec<Rule> {
    let has_type = || given(OTHER_PAYMENT_TYPE);
    let mut rules = vec![
        rule(OTHER_PAYMENT_TYPE, 1).by_schema(CODES),
        rule(OTHER_PAYMENT_AMOUNT, 1).exactly_when(has_type()),
        rule(OTHER_PAYMENT_CURRENCY, 1).currency().when(has_type()).needed(),
        rule(OTHER_PAYMENT_CURRENCY, 2).no_special_currency().when(!has_type()).blank(),
        rule(OTHER_PAYMENT_DATE, 1).exactly_when(has_type()).in_format(),
    ];
    for (party, other) in [(OTHER_PAYMENT_PAYER, OTHER_PAYMENT_RECEIVER), (OTHER_PAYMENT_RECEIVER, OTHER_PAYMENT_PAYER)]
    {
        rules.extend([
            rule(party, 1).registered().when(has_type()).needed(),
            rule(party, 2).current_or_lapsed(),
            rule(party, 3).no_branch(),
            rule(party, 4).must("be counterparty 1 or counterparty 2", move |input| {
                let is_stranger =
                    [COUNTERPARTY_1, COUNTERPARTY_2].into_iter().all(|side| input.own(side) != input.own(party));
                is_stranger.then(|| format!("{}: it must be counterparty 1 or counterparty 2", input.shown(party)))
            }),
            rule(party, 5).when(!fact(&PAYER_IS_CENTRAL)).differs_from([other]).when(!has_type()).blank(),
        ]);
    }
    rules
}

static PAYER_IS_CENTRAL: Fact = Fact {
    if_true: "the payer is the central counterparty",
    if_false: "the payer is not the central counterparty",
    field: None,
    data: None,
    holds: |input| Some(input.read(CENTRAL_COUNTERPARTY)? == input.own(OTHER_PAYMENT_PAYER)),
};
