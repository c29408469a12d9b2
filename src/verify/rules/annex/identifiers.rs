//! Section 2a: identifiers and links.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let is_new = || is(ACTION_TYPE, "NEWT");
    let has_event = || is(ACTION_TYPE, "NEWT MODI TERM");
    let has_provider = || is(EVENT_TYPE, "COMP") & is(PTRR_TECHNIQUE, "PWAS PRBM OTHR");
    vec![
        rule(UTI, 1).trade_identifier(),
        rule(UTI, 2).by_schema("The schema allows only capital letters and digits in NEWT and POSC."),
        rule(UTI, 3).demands_nothing("Another UTI is another derivative, so a change of it fails EMIR-VR-2151-02."),
        rule(UTI, 4).differs_from([TRACKING_NUMBER, PRIOR_UTI, POSITION_UTI]),
        rule(TRACKING_NUMBER, 1).when(on_trading_venue()).needed(),
        rule(TRACKING_NUMBER, 2).differs_from([UTI, PRIOR_UTI, POSITION_UTI]),
        rule(TRACKING_NUMBER, 3).when(!on_trading_venue()).blank(),
        rule(TRACKING_NUMBER, 4).when(is(LEVEL, "PSTN")).blank(),
        rule(PRIOR_UTI, 1).when(is_new() & is(EVENT_TYPE, "NOVA EXER ALOC")).needed(),
        rule(PRIOR_UTI, 2).demands_nothing(OPTIONAL),
        rule(PRIOR_UTI, 3).when(is_new() & !is(EVENT_TYPE, "NOVA EXER ALOC CLRG CORP")).blank(),
        rule(PRIOR_UTI, 4).trade_identifier(),
        rule(PRIOR_UTI, 5).differs_from([UTI, TRACKING_NUMBER, POSITION_UTI]),
        rule(POSITION_UTI, 1).when(is(ACTION_TYPE, "TERM") & is(EVENT_TYPE, "INCP")).needed(),
        rule(POSITION_UTI, 2).demands_nothing(OPTIONAL),
        rule(POSITION_UTI, 3).trade_identifier(),
        rule(POSITION_UTI, 4).differs_from([UTI, TRACKING_NUMBER, PRIOR_UTI]),
        rule(PTRR_ID, 1).when(has_event() & has_provider()).needed(),
        rule(PTRR_ID, 2).when(has_event() & !has_provider()).blank(),
        rule(PTRR_ID, 3).each_must("have only capital letters and digits", |text| {
            text.bytes().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit())
        }),
        rule(PTRR_ID, 4).must("begin with the LEI of the PTRR service provider", |input| {
            let provider = input.own(PTRR_PROVIDER).filter(|provider| input.own(PTRR_ID) != Some(provider))?;
            Some(format!("{}: it must begin with {} {provider}", input.shown(PTRR_ID), PTRR_PROVIDER.title()))
        }),
        rule(PACKAGE, 1).by_schema(LENGTH),
    ]
}
