//! Section 2a: identifiers and links.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let is_new = || is(ACTION_TYPE, "NEWT");
    let has_event = || is(ACTION_TYPE, "NEWT MODI TERM");
    let has_provider = || is(EVENT_TYPE, "COMP") & is(PTRR_TECHNIQUE, "PWAS PRBM OTHR");
    vec![
        rule("EMIR-VR-2001-01", UTI).trade_identifier(),
        rule("EMIR-VR-2001-02", UTI).by_schema("The schema allows only capital letters and digits in NEWT and POSC."),
        rule("EMIR-VR-2001-03", UTI)
            .demands_nothing("Another UTI is another derivative, so a change of it fails EMIR-VR-2151-02."),
        rule("EMIR-VR-2001-04", UTI).differs_from([TRACKING_NUMBER, PRIOR_UTI, POSITION_UTI]),
        rule("EMIR-VR-2002-01", TRACKING_NUMBER).when(on_trading_venue()).needed(),
        rule("EMIR-VR-2002-02", TRACKING_NUMBER).differs_from([UTI, PRIOR_UTI, POSITION_UTI]),
        rule("EMIR-VR-2002-03", TRACKING_NUMBER).when(!on_trading_venue()).blank(),
        rule("EMIR-VR-2002-04", TRACKING_NUMBER).when(is(LEVEL, "PSTN")).blank(),
        rule("EMIR-VR-2003-01", PRIOR_UTI).when(is_new() & is(EVENT_TYPE, "NOVA EXER ALOC")).needed(),
        rule("EMIR-VR-2003-02", PRIOR_UTI).demands_nothing(OPTIONAL),
        rule("EMIR-VR-2003-03", PRIOR_UTI).when(is_new() & !is(EVENT_TYPE, "NOVA EXER ALOC CLRG CORP")).blank(),
        rule("EMIR-VR-2003-04", PRIOR_UTI).trade_identifier(),
        rule("EMIR-VR-2003-05", PRIOR_UTI).differs_from([UTI, TRACKING_NUMBER, POSITION_UTI]),
        rule("EMIR-VR-2004-01", POSITION_UTI).when(is(ACTION_TYPE, "TERM") & is(EVENT_TYPE, "INCP")).needed(),
        rule("EMIR-VR-2004-02", POSITION_UTI).demands_nothing(OPTIONAL),
        rule("EMIR-VR-2004-03", POSITION_UTI).trade_identifier(),
        rule("EMIR-VR-2004-04", POSITION_UTI).differs_from([UTI, TRACKING_NUMBER, PRIOR_UTI]),
        rule("EMIR-VR-2005-01", PTRR_ID).when(has_event() & has_provider()).needed(),
        rule("EMIR-VR-2005-02", PTRR_ID).when(has_event() & !has_provider()).blank(),
        rule("EMIR-VR-2005-03", PTRR_ID).each_must("have only capital letters and digits", |text| {
            text.bytes().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit())
        }),
        rule("EMIR-VR-2005-04", PTRR_ID).must("begin with the LEI of the PTRR service provider", |input| {
            let provider = input.own(PTRR_PROVIDER).filter(|provider| input.own(PTRR_ID) != Some(provider))?;
            Some(format!("{}: it must begin with {} {provider}", input.shown(PTRR_ID), PTRR_PROVIDER.title()))
        }),
        rule("EMIR-VR-2006-01", PACKAGE).by_schema(LENGTH),
    ]
}
