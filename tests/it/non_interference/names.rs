//! The entities, UTIs and days that both worlds have.

use std::ops::RangeInclusive;

use crate::support::reference::lei;

/// The one whose answers are compared.
pub const PARTY: &str = "PARTY";
/// Gives the party a mandate or a grant, is in its country, or is its predecessor. Otherwise it is one more rival.
pub const CLIENT: &str = "CLIENT";
/// Reports the other side of the party's and the client's derivatives.
pub const DEALER: &str = "FUND";
/// The owner of most secrets. Its LEI sorts before the party's and the client's, so a search by UTI finds it first.
pub const RIVAL: &str = "BANK";
/// Is named as the broker in the party's derivatives.
pub const BROKER: &str = "MILL";
/// Counterparty 2 of the secret derivatives. It reports nothing.
pub const FARM: &str = "FARM";
/// The new entity of others' LEI updates.
pub const HEIR: &str = "HEIR";
pub const OPERATOR: &str = "NORTH";

/// Those that have a firm's account besides the party.
pub const FIRMS: [&str; 5] = [CLIENT, DEALER, RIVAL, BROKER, HEIR];

/// Days of December 2026, Tuesday to Friday.
pub const DAYS: RangeInclusive<u32> = 15..=18;
pub const FIRST_DAY: u32 = *DAYS.start();
pub const LAST_DAY: u32 = *DAYS.end();

// The words that UTIs end in. No two are close enough for a near miss.
pub const RECONCILED: &str = "RECONCILED";
pub const BROKEN: &str = "BROKEN";
pub const UNPAIRED: &str = "UNPAIRED";
/// Only rivals have these at first. The party sends reports with them.
pub const CONTESTED: [&str; 2] = ["CONTESTED", "DISPUTED"];
/// The party looks for it, and never reports it.
pub const UNREPORTED: &str = "NEVERSENT";
/// The rival hands it to the heir.
pub const SOLD: &str = "SOLD";
/// The party takes it over or hands it on. It was concluded before UTIs had to be unique.
pub const SPUN_OFF: &str = "SPUNOFF";
/// The rival has many old derivatives with it.
pub const CROWDED: &str = "CROWDED";

pub const ALL_UTIS: [&str; 9] =
    [RECONCILED, BROKEN, UNPAIRED, CONTESTED[0], CONTESTED[1], UNREPORTED, SOLD, SPUN_OFF, CROWDED];

pub const PORTFOLIOS: [&str; 2] = ["BOOK1", "BOOK2"];

pub fn uti(word: &str) -> String {
    format!("{}{word}", lei(RIVAL))
}

pub fn date(day: u32) -> String {
    format!("2026-12-{day}")
}

/// Counterparties 2 for the derivatives that share one UTI.
pub fn crowd() -> Vec<String> {
    ('A'..='T').map(|letter| format!("CROWD{letter}")).collect()
}

/// GLEIF's file. Only the party and the client are in Germany, and only the rival is in France.
pub fn gleif() -> String {
    let mut file = String::from(
        "LEI,Entity.LegalName,Entity.LegalAddress.Country,Entity.EntityCategory,Registration.RegistrationStatus\n",
    );
    let crowd = crowd();
    for name in [PARTY, FARM].into_iter().chain(FIRMS).chain(crowd.iter().map(String::as_str)) {
        let country = match name {
            PARTY | CLIENT => "DE",
            RIVAL => "FR",
            _ => "LU",
        };
        file += &format!("{},{name},{country},GENERAL,ISSUED\n", lei(name));
    }
    file
}
