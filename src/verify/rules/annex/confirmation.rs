//! Section 2e: risk mitigation, which is the confirmation.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    vec![
        rule(CONFIRMATION_TIMESTAMP, 1).in_format(),
        rule(CONFIRMATION_TIMESTAMP, 2).on_or_after([EXECUTION_TIMESTAMP]),
        rule(CONFIRMATION_TIMESTAMP, 3).on_or_before([REPORTING_TIMESTAMP]),
        rule(CONFIRMATION_TIMESTAMP, 4).on_or_before([EXPIRATION_DATE, EARLY_TERMINATION_DATE]),
        rule(CONFIRMATION_TIMESTAMP, 5).by_schema(NO_ROOM),
        rule(CONFIRMED, 1).exactly_when(is(CLEARED, "N") & !on_regulated_market()),
    ]
}
