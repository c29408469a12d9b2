//! The kinds of party, and the rights that the operator gives each.

use fastrand::Rng;

use super::names::*;
use crate::support::reference::lei;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Firm,
    /// It has the client's mandate.
    Agent,
    /// It has the client's grant.
    Grantee,
    /// It has the rival's grant for the first day only.
    GranteeOfOneDay,
    /// A reader that has the rival's grant until that is withdrawn, and then gets no files at all.
    FormerReader,
    /// A firm that has the rival's grant until that is withdrawn, and goes on getting files of its own.
    FormerGrantee,
    /// Its mandate is for the client's country.
    Authority,
    /// Its mandate is for the rival's country too, until the operator narrows it.
    NarrowedAuthority,
    /// It takes over one of the client's two old derivatives with one UTI.
    Successor,
    /// It hands one derivative to the heir.
    Predecessor,
    Monitor,
}

pub struct Party {
    pub kind: Kind,
    /// As `account add` takes it.
    pub role: &'static str,
    pub has_gleif: bool,
    /// The first day on which it has no right to the secrets.
    pub compared_from: u32,
    /// Whether a grant's withdrawal is put on record before the day on which it counts.
    is_withdrawn_ahead: bool,
}

impl Party {
    pub fn new(kind: Kind, seed: u64, rng: &mut Rng) -> Self {
        let role = match kind {
            Kind::Grantee | Kind::GranteeOfOneDay if rng.bool() => "reader",
            Kind::FormerReader => "reader",
            Kind::Authority | Kind::NarrowedAuthority => "authority",
            Kind::Monitor => "monitor",
            _ => "firm",
        };
        // Any one seed tries both ways: one with the reader, and the other with the firm.
        let is_withdrawn_ahead = seed.is_multiple_of(2) == (kind == Kind::FormerReader);
        let compared_from = match kind {
            // A right that ends at midnight must outlast the first closing, or no end-of-day file is made under it.
            Kind::FormerReader | Kind::FormerGrantee if is_withdrawn_ahead => FIRST_DAY + 2,
            Kind::FormerReader | Kind::FormerGrantee | Kind::NarrowedAuthority => rng.u32(FIRST_DAY + 1..LAST_DAY),
            _ => FIRST_DAY,
        };
        Self { kind, role, has_gleif: role == "authority" || rng.bool(), compared_from, is_withdrawn_ahead }
    }

    pub fn is_firm(&self) -> bool {
        self.role == "firm"
    }

    pub fn loses_a_right(&self) -> bool {
        self.compared_from > FIRST_DAY
    }

    pub fn sees_totals(&self) -> bool {
        matches!(self.role, "authority" | "monitor")
    }

    /// Whether it may see all that the client reports.
    pub fn sees_client(&self) -> bool {
        self.kind == Kind::Grantee || self.role == "authority"
    }

    /// The role and its flags, for `account add`.
    pub fn account(&self) -> &'static str {
        match self.kind {
            Kind::Authority => "authority --country DE",
            Kind::NarrowedAuthority => "authority --country DE,FR",
            _ => self.role,
        }
    }

    /// The commands that change its rights on a day. Its account is the first.
    pub fn orders(&self, day: u32) -> Vec<String> {
        let of_client = format!("--by {} --to {}", lei(CLIENT), lei(PARTY));
        let of_rival = format!("--by {} --to {}", lei(RIVAL), lei(PARTY));
        let is_former = matches!(self.kind, Kind::FormerReader | Kind::FormerGrantee);
        let mut orders = Vec::new();
        if day == FIRST_DAY {
            match self.kind {
                Kind::Agent => orders.push(format!("permit give north mandate {of_client}")),
                Kind::Grantee => orders.push(format!("permit give north grant {of_client}")),
                Kind::GranteeOfOneDay => {
                    orders.push(format!("permit give north grant {of_rival} --until {}", date(FIRST_DAY)))
                }
                _ if is_former => orders.push(format!("permit give north grant {of_rival}")),
                _ => {}
            }
        }
        let withdrawn_on = if self.is_withdrawn_ahead { FIRST_DAY } else { self.compared_from };
        if is_former && day == withdrawn_on {
            orders.push(format!("permit withdraw north grant {of_rival} --from {}", date(self.compared_from)));
        }
        if self.kind == Kind::NarrowedAuthority && day == self.compared_from {
            orders.push("account role north 1 authority --country DE".into());
        }
        orders
    }
}
