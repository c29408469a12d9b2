//! Section 2d: collateral.

use super::vocabulary::*;

pub fn rules() -> Vec<Rule> {
    vec![rule(IN_PORTFOLIO, 1).presence_only(), rule(PORTFOLIO_CODE, 1).letters_and_digits()]
}
