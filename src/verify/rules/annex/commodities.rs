//! Section 2j: commodities and emission allowances. The schema ties each class of product to the classes below it.

use super::vocabulary::*;

/// Stands for a delivery or interconnection point outside the Union.
const NO_EIC: &str = "XXXXXXXXXXXXXXXX";

pub fn rules() -> Vec<Rule> {
    let of_energy = || is(SUB_PRODUCT, "NGAS ELEC");
    let has_eic = || predicate(&HAS_EIC);
    vec![
        rule("EMIR-VR-2116-01", BASE_PRODUCT).exactly_when(is(ASSET_CLASS, "COMM")),
        rule("EMIR-VR-2117-01", SUB_PRODUCT).when(is(BASE_PRODUCT, "AGRI")).needed(),
        rule("EMIR-VR-2117-02", SUB_PRODUCT).when(is(BASE_PRODUCT, "NRGY")).needed(),
        rule("EMIR-VR-2117-03", SUB_PRODUCT).when(is(BASE_PRODUCT, "ENVR")).needed(),
        rule("EMIR-VR-2117-04", SUB_PRODUCT).when(is(BASE_PRODUCT, "FRGT")).needed(),
        rule("EMIR-VR-2117-05", SUB_PRODUCT).when(is(BASE_PRODUCT, "FRTL")).needed(),
        rule("EMIR-VR-2117-06", SUB_PRODUCT).when(is(BASE_PRODUCT, "INDP")).needed(),
        rule("EMIR-VR-2117-07", SUB_PRODUCT).when(is(BASE_PRODUCT, "METL")).needed(),
        rule("EMIR-VR-2117-08", SUB_PRODUCT).when(is(BASE_PRODUCT, "PAPR")).needed(),
        rule("EMIR-VR-2117-09", SUB_PRODUCT).when(is(BASE_PRODUCT, "POLY")).needed(),
        rule("EMIR-VR-2117-10", SUB_PRODUCT).by_schema(NO_ROOM),
        rule("EMIR-VR-2118-01", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "GROS")).needed(),
        rule("EMIR-VR-2118-02", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "SOFT")).needed(),
        rule("EMIR-VR-2118-03", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "OOLI")).needed(),
        rule("EMIR-VR-2118-04", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "GRIN")).needed(),
        rule("EMIR-VR-2118-05", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "ELEC")).needed(),
        rule("EMIR-VR-2118-06", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "NGAS")).needed(),
        rule("EMIR-VR-2118-07", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "OILP")).needed(),
        rule("EMIR-VR-2118-08", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "EMIS")).needed(),
        rule("EMIR-VR-2118-09", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "WETF")).needed(),
        rule("EMIR-VR-2118-10", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "DRYF")).needed(),
        rule("EMIR-VR-2118-11", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "NPRM")).needed(),
        rule("EMIR-VR-2118-12", FURTHER_SUB_PRODUCT).when(is(SUB_PRODUCT, "PRME")).needed(),
        rule("EMIR-VR-2118-13", FURTHER_SUB_PRODUCT).by_schema(NO_ROOM),
        rule("EMIR-VR-2119-01", DELIVERY_POINT).exactly_when(of_energy()).listed_in(Dataset::Eic, &[NO_EIC]),
        rule("EMIR-VR-2120-01", INTERCONNECTION_POINT).listed_in(Dataset::Eic, &[NO_EIC]).when(of_energy()).needed(),
        rule("EMIR-VR-2121-01", LOAD_TYPE).exactly_when(has_eic()),
        rule("EMIR-VR-2122-01", DELIVERY_START_TIME).exactly_when(has_eic()).in_format(),
        rule("EMIR-VR-2123-01", DELIVERY_END_TIME).exactly_when(has_eic()).in_format(),
        rule("EMIR-VR-2124-01", DELIVERY_START_DATE).exactly_when(has_eic()).in_format(),
        rule("EMIR-VR-2125-01", DELIVERY_END_DATE).exactly_when(has_eic()).in_format(),
        rule("EMIR-VR-2126-01", DELIVERY_DURATION).exactly_when(has_eic()),
        rule("EMIR-VR-2127-01", DELIVERY_DAYS).exactly_when(has_eic()),
        rule("EMIR-VR-2128-01", DELIVERY_CAPACITY).exactly_when(has_eic()),
        rule("EMIR-VR-2129-01", DELIVERY_UNIT).exactly_when(has_eic()),
        rule("EMIR-VR-2130-01", DELIVERY_PRICE).exactly_when(has_eic()),
        rule("EMIR-VR-2131-01", DELIVERY_PRICE_CURRENCY).exactly_when(has_eic()).currency().no_special_currency(),
    ]
}

/// The rules do not say whether the stand-in counts as an EIC, so with it alone the delivery may be given or not.
static HAS_EIC: Predicate = Predicate {
    if_true: "the delivery or interconnection point is an EIC",
    if_false: "there is no delivery or interconnection point",
    field: None,
    data: None,
    holds: |input| {
        if !input.has(DELIVERY_POINT) && !input.has(INTERCONNECTION_POINT) {
            return Some(false);
        }
        [DELIVERY_POINT, INTERCONNECTION_POINT]
            .into_iter()
            .find_map(|point| input.text_where(point, |code| code != NO_EIC))
            .map(|_| true)
    },
};
