//! Section 2d: collateral.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    vec![
        rule("EMIR-VR-2026-01", IN_PORTFOLIO).presence_only(),
        rule("EMIR-VR-2027-01", PORTFOLIO_CODE).letters_and_digits(),
    ]
}
