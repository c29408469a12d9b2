//! Section 2e: risk mitigation, which is the confirmation.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    vec![
        rule("EMIR-VR-2028-01", CONFIRMATION_TIMESTAMP).in_format(),
        rule("EMIR-VR-2028-02", CONFIRMATION_TIMESTAMP).on_or_after([EXECUTION_TIMESTAMP]),
        rule("EMIR-VR-2028-03", CONFIRMATION_TIMESTAMP).on_or_before([REPORTING_TIMESTAMP]),
        rule("EMIR-VR-2028-04", CONFIRMATION_TIMESTAMP).on_or_before([EXPIRATION_DATE, EARLY_TERMINATION_DATE]),
        rule("EMIR-VR-2028-05", CONFIRMATION_TIMESTAMP).by_schema(NO_ROOM),
        rule("EMIR-VR-2029-01", CONFIRMED).exactly_when(is(CLEARED, "N") & !on_regulated_market()),
    ]
}
