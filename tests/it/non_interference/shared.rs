//! The data that both worlds have: what the party has a right to, and what it learns by design.

use fastrand::Rng;

use super::{
    names::*,
    party::{Kind, Party},
    reports::{follow_up, lei_request, margin, old, sent_by, swap},
    script::{Script, Step},
};
use crate::support::reference::lei;

pub fn script(party: &Party, rng: &mut Rng) -> Script {
    let mut script = Script::default();
    if party.is_firm() {
        add_book(&mut script, PARTY, PARTY, rng);
    }
    add_book(&mut script, CLIENT, if party.kind == Kind::Agent { PARTY } else { CLIENT }, rng);
    match party.kind {
        Kind::Agent => script.report(FIRST_DAY, PARTY, swap(CROWDED, PARTY, DEALER)),
        Kind::Successor => add_spin_off(&mut script, CLIENT, PARTY, rng.u32(FIRST_DAY..=FIRST_DAY + 1)),
        Kind::Predecessor => add_spin_off(&mut script, PARTY, HEIR, FIRST_DAY),
        _ => {}
    }
    script
}

/// Three derivatives. Against the dealer's sides one reconciles, one has a break, and one has a near miss.
fn add_book(script: &mut Script, counterparty: &'static str, submitter: &'static str, rng: &mut Rng) {
    let own = |word| sent_by(swap(word, counterparty, DEALER), submitter).with("PARTIES/Brkr/LEI", &lei(BROKER));
    let in_portfolio = own(RECONCILED).in_portfolio(PORTFOLIOS[0]);
    script.report(FIRST_DAY, submitter, in_portfolio.clone());
    script.report(FIRST_DAY, submitter, own(BROKEN).notional(&rng.u32(200..900).to_string()));
    script.report(FIRST_DAY, submitter, own(UNPAIRED));
    for day in FIRST_DAY..LAST_DAY {
        script.report(day, submitter, margin(&in_portfolio, day, rng.u32(1..900)));
        script.attempt(day, submitter, follow_up(&own(BROKEN), "VALU", day, rng.u32(1..900)));
    }
}

/// The party asks for it on the first day, and confirms it once it is approved.
fn add_spin_off(script: &mut Script, from: &'static str, to: &'static str, approved_on: u32) {
    let update = "the party's spin-off";
    script.report(FIRST_DAY, from, old(swap(SPUN_OFF, from, DEALER)));
    let body = lei_request(&[from], to, FIRST_DAY, &[SPUN_OFF], "A deed of transfer");
    script.step(FIRST_DAY, Step::Request { asker: PARTY, update, body });
    script.step(approved_on, Step::Approve { update });
    script.step(approved_on, Step::Confirm { by: PARTY, update });
}
