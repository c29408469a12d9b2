//! The conditions on the venue of execution, which consult the MIC list.

use super::{
    RuleInput,
    condition::{Condition, Predicate, predicate},
};
use crate::{
    derivative::field::VENUE,
    reference::{Dataset, Market, MarketKind},
};

/// The two codes that say that there was no venue.
pub const NO_VENUE: [&str; 2] = ["XXXX", "XOFF"];

/// Whether the venue passes a test. `None` where the MIC list is not loaded or does not tell.
fn venue_is(input: &RuleInput<'_>, mic: &str, test: fn(Market) -> Option<bool>) -> Option<bool> {
    if NO_VENUE.contains(&mic) {
        return Some(false);
    }
    // A MIC that the list lacks fails a rule of its own.
    test(input.consult(Dataset::Mic, |reference| reference.market(mic))??).or_else(|| input.lacks(Dataset::Mic))
}

/// Whether the venue is a regulated market, or a third country's market that the rulebook lists as equivalent.
pub fn is_regulated(input: &RuleInput<'_>, mic: &str) -> Option<bool> {
    if !NO_VENUE.contains(&mic) && input.regulated_markets().contains(mic) {
        return Some(true);
    }
    venue_is(input, mic, Market::is_regulated)
}

pub fn on_regulated_market() -> Condition {
    predicate(&Predicate {
        if_true: "the venue is a regulated market",
        if_false: "the venue is no regulated market",
        field: Some(VENUE),
        data: Some(Dataset::Mic),
        holds: |input| is_regulated(input, input.read(VENUE)??),
    })
}

pub fn on_trading_venue() -> Condition {
    predicate(&Predicate {
        if_true: "the venue is a regulated market, an MTF or an OTF",
        if_false: "the venue is no regulated market, MTF or OTF",
        field: Some(VENUE),
        data: Some(Dataset::Mic),
        holds: |input| venue_is(input, input.read(VENUE)??, Market::is_trading_venue),
    })
}

pub fn on_third_country_platform() -> Condition {
    predicate(&Predicate {
        if_true: "the venue is a trading platform outside the EEA",
        if_false: "the venue is no trading platform outside the EEA",
        field: Some(VENUE),
        data: Some(Dataset::Mic),
        holds: |input| {
            venue_is(input, input.read(VENUE)??, |market| Some(!market.is_in_eea && market.kind != MarketKind::NoVenue))
        },
    })
}
