//! Section 2b: contract information.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let underlying = |kind| is(UNDERLYING_TYPE, kind);
    vec![
        rule("EMIR-VR-2007-01", ISIN).when(is(VENUE, "XOFF") | on_trading_venue()).needed(),
        rule("EMIR-VR-2007-02", ISIN).isin(),
        rule("EMIR-VR-2008-01", UPI).when(given(ISIN)).blank(),
        rule("EMIR-VR-2008-02", UPI).when(!given(ISIN) & !on_third_country_platform()).needed(),
        rule("EMIR-VR-2008-03", UPI).demands_nothing(OPTIONAL),
        rule("EMIR-VR-2008-04", UPI)
            .each_must("have 12 letters and digits", |upi| {
                upi.len() == 12 && upi.bytes().all(|c| c.is_ascii_alphanumeric())
            })
            .listed_in(Dataset::Upi, &[]),
        rule("EMIR-VR-2009-01", CLASSIFICATION)
            .each_must("begin with a category and group of ISO 10962", has_category_and_group),
        rule("EMIR-VR-2009-02", CLASSIFICATION)
            .each_must("not have X for its category, its group or its underlying asset", names_asset),
        rule("EMIR-VR-2010-01", CONTRACT_TYPE).presence_only(),
        rule("EMIR-VR-2011-01", ASSET_CLASS).presence_only(),
        rule("EMIR-VR-2012-01", CRYPTO_ASSET).presence_only(),
        rule("EMIR-VR-2013-01", UNDERLYING_TYPE).when(is(ASSET_CLASS, "EQUI")).needed(),
        rule("EMIR-VR-2013-02", UNDERLYING_TYPE)
            .when(is(ASSET_CLASS, "CRDT"))
            .one_needed([UNDERLYING_TYPE, REFERENCE_ENTITY]),
        rule("EMIR-VR-2013-03", UNDERLYING_TYPE).when(is(ASSET_CLASS, "INTR")).one_needed([
            UNDERLYING_TYPE,
            FIXED_RATE_1,
            FLOATING_RATE_NAME_1,
        ]),
        rule("EMIR-VR-2013-04", UNDERLYING_TYPE).demands_nothing(OPTIONAL),
        rule("EMIR-VR-2013-05", UNDERLYING_TYPE).by_schema(CODES),
        rule("EMIR-VR-2014-01", UNDERLYING_ISIN).when(underlying("I")).isin(),
        rule("EMIR-VR-2014-02", UNDERLYING_ISIN).when(underlying("X")).isin(),
        rule("EMIR-VR-2014-03", UNDERLYING_ISIN).by_schema(NO_ROOM),
        rule("EMIR-VR-2015-01", INDEX_INDICATOR).by_schema(CODES),
        rule("EMIR-VR-2015-02", INDEX_INDICATOR).by_schema(NO_ROOM),
        rule("EMIR-VR-2016-01", INDEX_NAME).when(underlying("X")).needed(),
        rule("EMIR-VR-2017-01", BASKET_CODE).when(underlying("B")).needed(),
        rule("EMIR-VR-2017-02", BASKET_CODE)
            .must("begin with an LEI with the right check digits that GLEIF lists", |input| {
                let start: String = input.own(BASKET_CODE)?.chars().take(20).collect();
                Some(format!("{} begins with {start}, {}", BASKET_CODE.title(), registration_fault(input, &start)?))
            })
            .with_data(Dataset::Gleif),
        rule("EMIR-VR-2017-03", BASKET_CODE).by_schema(NO_ROOM),
        rule("EMIR-VR-2018-01", BASKET_CONSTITUENTS).isin(),
        rule("EMIR-VR-2019-01", SETTLEMENT_CURRENCY_1).when(is(DELIVERY_TYPE, "CASH")).needed(),
        rule("EMIR-VR-2019-02", SETTLEMENT_CURRENCY_1).demands_nothing(OPTIONAL),
        rule("EMIR-VR-2019-03", SETTLEMENT_CURRENCY_1).currency(),
        rule("EMIR-VR-2019-04", SETTLEMENT_CURRENCY_1).no_special_currency(),
        rule("EMIR-VR-2019-05", SETTLEMENT_CURRENCY_1).when(is(DELIVERY_TYPE, "PHYS")).blank(),
        rule("EMIR-VR-2020-01", SETTLEMENT_CURRENCY_2).currency(),
        rule("EMIR-VR-2020-02", SETTLEMENT_CURRENCY_2).no_special_currency(),
        rule("EMIR-VR-2020-03", SETTLEMENT_CURRENCY_2).when(is(DELIVERY_TYPE, "PHYS")).blank(),
    ]
}

/// Groups are checked for the five categories of derivatives only, and attributes not at all.
fn has_category_and_group(cfi: &str) -> bool {
    let [category, group, ..] = *cfi.as_bytes() else { return false };
    match category {
        b'O' => b"CPM".contains(&group),
        b'F' => b"FC".contains(&group),
        b'S' | b'H' => b"RTECFM".contains(&group),
        b'J' => b"RTECF".contains(&group),
        _ => b"ECDRIKLTM".contains(&category),
    }
}

/// For swaps, forwards and unlisted options the group is the asset class.
fn names_asset(cfi: &str) -> bool {
    !matches!(cfi.as_bytes(), [b'X', ..] | [_, b'X', ..] | [b'F', _, b'X', ..] | [b'O', b'C' | b'P', _, b'X', ..])
}
