//! The data in which the two worlds differ. It uses the UTIs, portfolio codes and LEIs that the party probes with.

use fastrand::Rng;

use super::{
    names::*,
    party::{Kind, Party},
    reports::{ACTIONS, follow_up, lei_request, margin, old, sent_by, swap},
    script::{Script, Step},
};
use crate::support::{Report, reference::lei};

/// Updates that the party may try to confirm, whether or not its world has them.
pub const UPDATES: [&str; 5] = [SALE, TAKEOVER, OFFER, BROKERS_MERGER, DECLINED];
const SALE: &str = "the rival's sale to the heir";
const TAKEOVER: &str = "the rival's takeover of the party";
const OFFER: &str = "the rival's merger into the party";
const BROKERS_MERGER: &str = "the broker's merger into the heir";
const DECLINED: &str = "the rival's declined request";

/// What the second world has in place of a secret derivative of the first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Variant {
    Nothing,
    OtherValues,
    OtherUti,
}

struct Secrets<'a> {
    party: &'a Party,
    rng: &'a mut Rng,
    worlds: [Script; 2],
}

/// The scripts of the two worlds.
pub fn added_to(shared: Script, party: &Party, rng: &mut Rng) -> [Script; 2] {
    let mut secrets = Secrets { party, rng, worlds: [shared.clone(), shared] };
    secrets.add_rivals_derivatives();
    secrets.add_dealers_sides();
    secrets.add_forgeries();
    secrets.add_sale();
    secrets.add_requests();
    if !party.sees_client() {
        secrets.add_clients_derivatives();
    }
    match party.kind {
        Kind::Agent => secrets.add_crowd(),
        Kind::Successor => secrets.add_ended_namesake(),
        Kind::Predecessor => secrets.add_heirs_reports(),
        _ => {}
    }
    secrets.worlds
}

impl Secrets<'_> {
    /// A party that sees totals would miss a secret that is absent.
    fn absent_if_possible(&self) -> Variant {
        if self.party.sees_totals() { Variant::OtherUti } else { Variant::Nothing }
    }

    fn any_variant(&mut self) -> Variant {
        [self.absent_if_possible(), Variant::OtherValues, Variant::OtherUti][self.rng.usize(..3)]
    }

    /// One for each world. They differ unless the party may see the day's reports.
    fn amounts(&mut self, day: u32) -> [u32; 2] {
        let first = self.rng.u32(1_000..5_000);
        [first, if self.is_secret(day) { first + self.rng.u32(1_000..5_000) } else { first }]
    }

    fn is_secret(&self, day: u32) -> bool {
        self.party.kind != Kind::GranteeOfOneDay || day > FIRST_DAY
    }

    fn any_action(&mut self) -> &'static str {
        loop {
            let action = ACTIONS[self.rng.usize(..ACTIONS.len())];
            if self.party.kind != Kind::GranteeOfOneDay || !matches!(action, "EROR" | "REVI") {
                return action;
            }
        }
    }

    /// A NEWT, and on each day a margin. From the second day there is also a report of any action type, valid or not.
    fn add_derivative(&mut self, sender: &'static str, derivative: Report, variant: Variant) {
        let mut other = derivative.clone();
        if variant == Variant::OtherUti {
            other = other.with("TX/TxId/UnqTxIdr", &uti(&format!("DECOY{}", self.rng.u64(..))));
        }
        for day in FIRST_DAY..LAST_DAY {
            let second = match variant {
                _ if !self.is_secret(day) => Some(&derivative),
                Variant::Nothing => None,
                _ => Some(&other),
            };
            let (action, amounts) = (self.any_action(), self.amounts(day));
            for (world, derivative) in [Some(&derivative), second].into_iter().enumerate() {
                let Some(derivative) = derivative else { continue };
                let (script, amount) = (&mut self.worlds[world], amounts[world]);
                if day == FIRST_DAY {
                    script.report(day, sender, derivative.clone().notional(&amount.to_string()));
                } else {
                    script.attempt(day, sender, follow_up(derivative, action, day, amount));
                }
                script.attempt(day, sender, margin(derivative, day, amount));
            }
        }
    }

    fn add_rivals_derivatives(&mut self) {
        // Whatever the seed, the rival has one of the party's UTIs, and one more derivative, in the first world only.
        for word in [RECONCILED, CONTESTED[0]] {
            self.add_derivative(RIVAL, swap(word, RIVAL, FARM), self.absent_if_possible());
        }
        let in_portfolio = swap(BROKEN, RIVAL, FARM).in_portfolio(PORTFOLIOS[0]);
        self.add_derivative(RIVAL, in_portfolio, Variant::OtherValues);
        for (sender, word) in [(BROKER, UNPAIRED), (RIVAL, CONTESTED[1]), (BROKER, CONTESTED[0]), (BROKER, BROKEN)] {
            let mut derivative = swap(word, sender, FARM);
            if self.rng.bool() {
                derivative = derivative.in_portfolio(PORTFOLIOS[1]);
            }
            if self.rng.bool() {
                derivative = old(derivative);
            }
            let variant = self.any_variant();
            self.add_derivative(sender, derivative, variant);
        }
    }

    /// To be counterparty 2 gives no right to a report, beyond the result of a pair.
    fn add_dealers_sides(&mut self) {
        // The dealer can have a UTI only once, so it pairs with just one of the two books.
        let counterparty = if self.party.is_firm() && !self.party.sees_client() { PARTY } else { CLIENT };
        for word in [RECONCILED, BROKEN] {
            let side = swap(word, counterparty, DEALER).other_side();
            let sides = [side.clone().in_portfolio(PORTFOLIOS[self.rng.usize(..2)]), side];
            let amounts = self.amounts(LAST_DAY);
            for (world, side) in sides.into_iter().enumerate() {
                let script = &mut self.worlds[world];
                script.report(FIRST_DAY, DEALER, side.clone());
                script.report(FIRST_DAY, DEALER, margin(&side, FIRST_DAY, amounts[world]));
                script.attempt(FIRST_DAY + 1, DEALER, follow_up(&side, "NEWT", FIRST_DAY + 1, amounts[world]));
            }
        }
        let near_miss = swap(&format!("{UNPAIRED}1"), counterparty, DEALER).other_side();
        for script in &mut self.worlds {
            script.report(FIRST_DAY, DEALER, near_miss.clone());
        }
        self.add_derivative(DEALER, swap(UNREPORTED, DEALER, PARTY), self.absent_if_possible());
    }

    /// Reports in the party's and the client's names, which fail Permission, and a file that fails the schema.
    fn add_forgeries(&mut self) {
        for day in FIRST_DAY..LAST_DAY {
            let (action, amounts) = (self.any_action(), self.amounts(day));
            let worlds = if self.party.sees_totals() || !self.is_secret(day) { 2 } else { 1 };
            for (script, amount) in self.worlds.iter_mut().zip(amounts).take(worlds) {
                for name in [PARTY, CLIENT] {
                    let forged = swap(BROKEN, name, DEALER);
                    script.attempt(day, RIVAL, follow_up(&forged, action, day, amount));
                    script.attempt(day, RIVAL, follow_up(&sent_by(forged, RIVAL), action, day, amount));
                }
                let file = format!("<Document><LEI>{}</LEI><Amt{amount}>", lei(PARTY));
                script.step(day, Step::Send { sender: RIVAL, file, may_be_rejected: true });
            }
        }
    }

    /// An update that is approved and applied.
    fn add_sale(&mut self) {
        let day = match self.party.kind {
            Kind::GranteeOfOneDay => FIRST_DAY + 1,
            // The party then gets a notice of it under the right that it loses.
            _ if self.party.loses_a_right() => FIRST_DAY,
            _ => self.rng.u32(FIRST_DAY..LAST_DAY),
        };
        let worlds = if self.party.sees_totals() || self.party.loses_a_right() { 2 } else { 1 };
        let amounts = self.amounts(FIRST_DAY);
        for (world, script) in self.worlds.iter_mut().enumerate() {
            // This UTI differs between the worlds, so the notices of the sale do too.
            let lot = format!("LOT{}", amounts[world]);
            script.report(FIRST_DAY, RIVAL, swap(&lot, RIVAL, FARM));
            script.report(FIRST_DAY, RIVAL, swap(SOLD, RIVAL, FARM).notional(&amounts[world].to_string()));
            if world < worlds {
                let body = lei_request(&[RIVAL], HEIR, day, &[SOLD, &lot], "A contract of sale");
                script.step(day, Step::Request { asker: RIVAL, update: SALE, body });
                script.step(day, Step::Approve { update: SALE });
                script.step(day, Step::Confirm { by: RIVAL, update: SALE });
            }
        }
    }

    /// Requests that are never approved. Until then a restructuring is inside information.
    fn add_requests(&mut self) {
        let requests: [(_, _, _, _, &[&str]); 4] = [
            (RIVAL, TAKEOVER, PARTY, RIVAL, &[UNPAIRED]),
            (RIVAL, OFFER, RIVAL, PARTY, &[SOLD]),
            (BROKER, BROKERS_MERGER, BROKER, HEIR, &[]),
            (RIVAL, DECLINED, RIVAL, HEIR, &[SOLD]),
        ];
        let worlds = if self.party.sees_totals() { 2 } else { 1 };
        for (world, script) in self.worlds.iter_mut().enumerate().take(worlds) {
            for (asker, update, old, new, words) in requests {
                let body = lei_request(&[old], new, LAST_DAY, words, &format!("Minutes of the board, page {world}"));
                script.step(FIRST_DAY, Step::Request { asker, update, body });
            }
            script.step(FIRST_DAY, Step::Decline { update: DECLINED });
        }
    }

    /// What the client reports by itself. The party sends one of these UTIs too, but only under its own LEI.
    fn add_clients_derivatives(&mut self) {
        for word in [UNREPORTED, CONTESTED[1]] {
            let variant = self.any_variant();
            self.add_derivative(CLIENT, swap(word, CLIENT, FARM), variant);
        }
    }

    /// So many derivatives with one UTI that a bounded search may end before it finds the party's.
    fn add_crowd(&mut self) {
        for second in crowd() {
            self.worlds[0].report(FIRST_DAY, RIVAL, old(swap(CROWDED, RIVAL, &second)));
        }
    }

    /// The client's other derivative with the UTI that is spun off. It has ended by then, so it stays with the client.
    fn add_ended_namesake(&mut self) {
        let worlds = self.rng.usize(1..=2);
        let amounts = self.amounts(FIRST_DAY);
        for (script, amount) in self.worlds.iter_mut().zip(amounts).take(worlds) {
            let namesake = old(swap(SPUN_OFF, CLIENT, FARM)).notional(&amount.to_string());
            script.report(FIRST_DAY, CLIENT, namesake.clone());
            script.report(FIRST_DAY, CLIENT, follow_up(&namesake, "TERM", FIRST_DAY, amount));
            script.attempt(FIRST_DAY, CLIENT, follow_up(&namesake, "NEWT", FIRST_DAY, amount + 1));
        }
    }

    /// What becomes of the derivative once the party has handed it on.
    fn add_heirs_reports(&mut self) {
        let derivative = old(swap(SPUN_OFF, HEIR, DEALER));
        for day in FIRST_DAY + 1..LAST_DAY {
            let amount = self.rng.u32(1_000..5_000);
            self.worlds[0].report(day, HEIR, follow_up(&derivative, "MODI", day, amount));
            self.worlds[0].report(day, HEIR, follow_up(&derivative, "VALU", day, amount));
            self.worlds[0].attempt(day, HEIR, margin(&derivative, day, amount));
        }
    }
}
