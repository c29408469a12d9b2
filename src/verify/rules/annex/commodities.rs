//! Section 2j: commodities and emission allowances. The schema ties each class of product to the classes below it.

use super::vocabulary::*;

/// Stands for a delivery or interconnection point outside the Union.
const NO_EIC: &str = "XXXXXXXXXXXXXXXX";

const WITH_SUB_PRODUCT: [&str; 9] = ["AGRI", "NRGY", "ENVR", "FRGT", "FRTL", "INDP", "METL", "PAPR", "POLY"];
const WITH_FURTHER_SUB_PRODUCT: [&str; 12] =
    ["GROS", "SOFT", "OOLI", "GRIN", "ELEC", "NGAS", "OILP", "EMIS", "WETF", "DRYF", "NPRM", "PRME"];

pub fn rules() -> Vec<Rule> {
    let of_energy = || is(SUB_PRODUCT, "NGAS ELEC");
    let of_delivery = |field| rule(field, 1).exactly_when(fact(&HAS_EIC));
    let mut rules = vec![
        rule(BASE_PRODUCT, 1).exactly_when(is(ASSET_CLASS, "COMM")),
        rule(SUB_PRODUCT, 10).by_schema(NO_ROOM),
        rule(FURTHER_SUB_PRODUCT, 13).by_schema(NO_ROOM),
        rule(DELIVERY_POINT, 1).exactly_when(of_energy()).listed_in(Dataset::Eic, &[NO_EIC]),
        rule(INTERCONNECTION_POINT, 1).listed_in(Dataset::Eic, &[NO_EIC]).when(of_energy()).needed(),
        of_delivery(DELIVERY_PRICE_CURRENCY).currency().no_special_currency(),
    ];
    rules.extend(
        (1..)
            .zip(WITH_SUB_PRODUCT)
            .map(|(number, base)| rule(SUB_PRODUCT, number).when(is(BASE_PRODUCT, base)).needed()),
    );
    let further = (1..).zip(WITH_FURTHER_SUB_PRODUCT);
    rules.extend(further.map(|(number, sub)| rule(FURTHER_SUB_PRODUCT, number).when(is(SUB_PRODUCT, sub)).needed()));
    let times = [DELIVERY_START_TIME, DELIVERY_END_TIME, DELIVERY_START_DATE, DELIVERY_END_DATE];
    rules.extend(times.map(|field| of_delivery(field).in_format()));
    rules.extend(
        [LOAD_TYPE, DELIVERY_DURATION, DELIVERY_DAYS, DELIVERY_CAPACITY, DELIVERY_UNIT, DELIVERY_PRICE]
            .map(of_delivery),
    );
    rules
}

/// The rules do not say whether the stand-in counts as an EIC, so with it alone the delivery may be given or not.
static HAS_EIC: Fact = Fact {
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
