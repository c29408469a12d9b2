//! Section 2b: contract information.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let underlying = |kind| is(UNDERLYING_TYPE, kind);
    vec![
        rule(ISIN, 1).when(is(VENUE, "XOFF") | on_trading_venue()).needed(),
        rule(ISIN, 2).isin(),
        rule(UPI, 1).when(given(ISIN)).blank(),
        rule(UPI, 2).when(!given(ISIN) & !on_third_country_platform()).needed(),
        rule(UPI, 3).demands_nothing(OPTIONAL),
        rule(UPI, 4)
            .each_must("have 12 letters and digits", |upi| {
                upi.len() == 12 && upi.bytes().all(|c| c.is_ascii_alphanumeric())
            })
            .listed_in(Dataset::Upi, &[]),
        rule(CLASSIFICATION, 1).each_must("begin with a category and group of ISO 10962", has_category_and_group),
        rule(CLASSIFICATION, 2)
            .each_must("not have X for its category, its group or its underlying asset", names_asset),
        rule(CONTRACT_TYPE, 1).presence_only(),
        rule(ASSET_CLASS, 1).presence_only(),
        rule(CRYPTO_ASSET, 1).presence_only(),
        rule(UNDERLYING_TYPE, 1).when(is(ASSET_CLASS, "EQUI")).needed(),
        rule(UNDERLYING_TYPE, 2).when(is(ASSET_CLASS, "CRDT")).one_needed([UNDERLYING_TYPE, REFERENCE_ENTITY]),
        rule(UNDERLYING_TYPE, 3).when(is(ASSET_CLASS, "INTR")).one_needed([
            UNDERLYING_TYPE,
            FIXED_RATE_1,
            FLOATING_RATE_NAME_1,
        ]),
        rule(UNDERLYING_TYPE, 4).demands_nothing(OPTIONAL),
        rule(UNDERLYING_TYPE, 5).by_schema(CODES),
        rule(UNDERLYING_ISIN, 1).when(underlying("I")).isin(),
        rule(UNDERLYING_ISIN, 2).when(underlying("X")).isin(),
        rule(UNDERLYING_ISIN, 3).by_schema(NO_ROOM),
        rule(INDEX_INDICATOR, 1).by_schema(CODES),
        rule(INDEX_INDICATOR, 2).by_schema(NO_ROOM),
        rule(INDEX_NAME, 1).when(underlying("X")).needed(),
        rule(BASKET_CODE, 1).when(underlying("B")).needed(),
        rule(BASKET_CODE, 2)
            .must("begin with an LEI with the right check digits that GLEIF lists", |input| {
                let start: String = input.own(BASKET_CODE)?.chars().take(20).collect();
                Some(format!("{} begins with {start}, {}", BASKET_CODE.title(), registration_fault(input, &start)?))
            })
            .with_data(Dataset::Gleif),
        rule(BASKET_CODE, 3).by_schema(NO_ROOM),
        rule(BASKET_CONSTITUENTS, 1).isin(),
        rule(SETTLEMENT_CURRENCY_1, 1).when(is(DELIVERY_TYPE, "CASH")).needed(),
        rule(SETTLEMENT_CURRENCY_1, 2).demands_nothing(OPTIONAL),
        rule(SETTLEMENT_CURRENCY_1, 3).currency(),
        rule(SETTLEMENT_CURRENCY_1, 4).no_special_currency(),
        rule(SETTLEMENT_CURRENCY_1, 5).when(is(DELIVERY_TYPE, "PHYS")).blank(),
        rule(SETTLEMENT_CURRENCY_2, 1).currency(),
        rule(SETTLEMENT_CURRENCY_2, 2).no_special_currency(),
        rule(SETTLEMENT_CURRENCY_2, 3).when(is(DELIVERY_TYPE, "PHYS")).blank(),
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
