//! Section 2f: clearing.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    let is_cleared = || is(CLEARED, "Y");
    vec![
        rule(CLEARING_OBLIGATION, 1).when(!on_regulated_market()).needed(),
        // For a cleared trade on a regulated market these two pull apart, so both UKWN and nothing pass.
        rule(CLEARING_OBLIGATION, 2).when(is_cleared()).one_of("UKWN"),
        rule(CLEARING_OBLIGATION, 3).when(!is_cleared() & on_regulated_market()).blank(),
        rule(CLEARED, 1).by_schema(CODES),
        rule(CLEARING_TIMESTAMP, 1).in_format().when(is_cleared()).needed(),
        rule(CLEARING_TIMESTAMP, 2).on_or_after([EXECUTION_TIMESTAMP]),
        rule(CLEARING_TIMESTAMP, 3).on_or_before([REPORTING_TIMESTAMP]),
        rule(CLEARING_TIMESTAMP, 4).on_or_before([EXPIRATION_DATE, EARLY_TERMINATION_DATE]),
        rule(CLEARING_TIMESTAMP, 5).by_schema(NO_ROOM),
        rule(CENTRAL_COUNTERPARTY, 1).registered().when(is_cleared()).needed(),
        rule(CENTRAL_COUNTERPARTY, 2).current_or_lapsed(),
        rule(CENTRAL_COUNTERPARTY, 3).no_branch(),
        rule(CENTRAL_COUNTERPARTY, 4).by_schema(NO_ROOM),
    ]
}
