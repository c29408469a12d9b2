//! A party learns nothing from data that it has no right to.
//!
//! Each test runs two real nodes, called worlds, whose data differ only in secrets. The party sends both the same
//! requests over four days, and must get the same answers: from every route of the API, every page of the console and
//! every file of its outbox. `disclosed.rs` lists what it learns by design, and `mask.rs` what is not compared.
//!
//! Each kind of party gets seed 0. `INTERTR_LEAK_SEEDS=1..20` gives it seeds 1 to 19 instead.

mod api;
mod console;
mod disclosed;
mod mask;
mod names;
mod party;
mod plan;
mod pools;
mod probes;
mod reports;
mod script;
mod secrets;
mod shared;
mod transcript;
mod visitor;
mod world;

use std::{ops::Range, panic::resume_unwind, thread};

use party::Kind;
use plan::Plan;
use world::Outcome;

const SEEDS: &str = "INTERTR_LEAK_SEEDS";

/// These have data only in a federation, or at an observer. The party's answers from them are still compared.
const EMPTY_AT_A_LONE_NODE: [&str; 8] = [
    "GET /v1/rates",
    "GET /v1/confirmations",
    "GET /v1/discrepancies",
    "GET /v1/discrepancies/{case}",
    "POST /v1/discrepancies/{case}/closure",
    "GET /console/cases/{case}",
    "POST /v1/instruments",
    "GET /instruments",
];

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var(SEEDS) else { return 0..1 };
    if let Some((first, end)) = text.split_once("..")
        && let (Ok(first), Ok(end)) = (first.parse(), end.parse())
        && first < end
    {
        return first..end;
    }
    panic!("{SEEDS} is {text:?}, and must be a range such as 1..20");
}

fn learns_nothing(kind: Kind) {
    for seed in seeds() {
        let plan = Plan::new(kind, seed);
        println!("{kind:?} as {}, {SEEDS}={seed}..{}", plan.party.role, seed + 1);
        let [first, second] = thread::scope(|scope| {
            let worlds = plan.worlds.each_ref().map(|script| scope.spawn(|| world::play(&plan, script)));
            worlds.map(|world| world.join().unwrap_or_else(|panic| resume_unwind(panic)))
        });
        assert_is_not_vacuous(&plan, &first, &second);
        let differences = first.party.differences(&second.party);
        assert!(
            differences.is_empty(),
            "{kind:?} tells the worlds apart, with {SEEDS}={seed}..{}\n\n{}\nDisclosed by design:\n{}",
            seed + 1,
            transcript::in_words(&differences),
            disclosed::in_words()
        );
    }
}

/// Equal answers prove nothing unless the secrets show to those with a right, and each route has something to give.
fn assert_is_not_vacuous(plan: &Plan, first: &Outcome, second: &Outcome) {
    let seen_by_owner = first.owner.differences(&second.owner);
    for route in ["GET /v1/derivatives/{uti}", "GET /console/derivative", "the outbox folder"] {
        let differs = seen_by_owner.iter().any(|difference| difference.question.route == route);
        assert!(differs, "the owner of the secrets sees no difference in {route}");
    }
    if plan.party.loses_a_right() {
        let seen = first.while_entitled.differences(&second.while_entitled);
        assert!(!seen.is_empty(), "the party saw no secret under the right that it then lost");
    }
    let mut empty = Vec::new();
    for (route, &has_data) in &first.routes {
        if !has_data && !EMPTY_AT_A_LONE_NODE.contains(&route.as_str()) {
            empty.push(route);
        }
    }
    assert!(empty.is_empty(), "{empty:?} gave nobody a success with data: add some to the scripts or the pools");
}

#[test]
fn a_firm_learns_nothing_of_its_rivals() {
    learns_nothing(Kind::Firm);
}

#[test]
fn an_agent_learns_nothing_beyond_its_mandate() {
    learns_nothing(Kind::Agent);
}

#[test]
fn a_third_party_learns_nothing_beyond_its_grant() {
    learns_nothing(Kind::Grantee);
}

#[test]
fn a_third_party_learns_nothing_of_the_days_after_its_grant() {
    learns_nothing(Kind::GranteeOfOneDay);
}

#[test]
fn a_reader_learns_nothing_once_its_grant_is_withdrawn() {
    learns_nothing(Kind::FormerReader);
}

#[test]
fn a_firm_learns_nothing_once_its_grant_is_withdrawn() {
    learns_nothing(Kind::FormerGrantee);
}

#[test]
fn an_authority_learns_nothing_of_other_countries() {
    learns_nothing(Kind::Authority);
}

#[test]
fn an_authority_learns_nothing_of_a_country_that_it_has_lost() {
    learns_nothing(Kind::NarrowedAuthority);
}

#[test]
fn a_successor_learns_nothing_of_what_stayed_behind() {
    learns_nothing(Kind::Successor);
}

#[test]
fn a_predecessor_learns_nothing_of_what_it_has_handed_on() {
    learns_nothing(Kind::Predecessor);
}

#[test]
fn a_monitor_learns_nothing_but_totals() {
    learns_nothing(Kind::Monitor);
}
