//! The firms of a made-up market. Their LEIs have right check digits, and a prefix that no issuer has.

use chrono::NaiveDate;
use fastrand::Rng;
use intertr::{
    InvalidValue,
    internal::{
        lei_update::UpdateRequest,
        values::{Lei, WorkingDay, isin},
    },
};

use super::Order;

/// Far enough from the year 10000 for the longest swap.
pub const LAST_DAY: NaiveDate = NaiveDate::from_ymd_opt(2999, 12, 31).unwrap();

/// What 10,000 euros buy.
pub const RATES: [(&str, i64); 6] =
    [("USD", 10_850), ("GBP", 8_540), ("CHF", 9_410), ("SEK", 112_300), ("JPY", 1_632_000), ("PLN", 42_700)];

/// The made-up firms and shares that generated trades are drawn from.
pub struct Market {
    /// The working day on which reports are sent.
    pub reporting_day: WorkingDay,
    pub dealers: Vec<Firm>,
    pub clients: Vec<Firm>,
    pub clearing_house: Firm,
    /// The ISINs of some shares.
    pub shares: Vec<String>,
}

/// A made-up counterparty, with the repository that it reports to.
pub struct Firm {
    pub lei: Lei,
    pub nature: Nature,
    pub repository: usize,
    /// It has its dealer report its side too.
    pub delegates: bool,
}

/// A made-up counterparty's nature: financial, non-financial or a CCP.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nature {
    Financial { sector: &'static str, above_threshold: bool },
    NonFinancial { sector: &'static str, above_threshold: bool },
    ClearingHouse,
}

impl Market {
    pub fn new(order: &Order, rng: &mut Rng) -> Result<Self, InvalidValue> {
        let clients = (order.trades / 200).clamp(8, 2_000) as usize;
        let dealers = (clients / 20).max(2 * order.repositories);
        let mut number = 0;
        let mut firm = |nature, delegates, rng: &mut Rng| {
            number += 1;
            let lei = Lei::with_check_digits(&format!("NETSIM{}{number:04}", code(8, rng)))?;
            Ok(Firm { lei, nature, repository: number % order.repositories, delegates })
        };
        let bank = Nature::Financial { sector: "CDTI", above_threshold: true };
        let dealers = (0..dealers).map(|_| firm(bank, false, rng)).collect::<Result<_, _>>()?;
        let clients = (0..clients).map(|client| {
            let above_threshold = client % 3 != 0;
            let nature = match client % 5 {
                0 | 1 => Nature::NonFinancial { sector: pick(&["C", "D", "G", "H"], rng), above_threshold },
                _ => {
                    Nature::Financial { sector: pick(&["AIFD", "UCIT", "INUN", "INVF", "ORPI"], rng), above_threshold }
                }
            };
            firm(nature, nature.is_nfc_minus() || client % 11 == 4, rng)
        });
        let clients = clients.collect::<Result<_, _>>()?;
        let clearing_house = firm(Nature::ClearingHouse, false, rng)?;
        let stems = (0..50).map(|_| format!("{}SIM{}", pick(&["DE", "FR", "NL", "IT", "ES"], rng), code(6, rng)));
        let shares = stems.map(|stem| format!("{stem}{}", isin::check_digit(&stem))).collect();
        Ok(Self { reporting_day: order.day.previous(), dealers, clients, clearing_house, shares })
    }

    /// The takeover of a client that reports for itself, and the repository that is told.
    pub fn merger(&self) -> Result<Option<(usize, UpdateRequest)>, InvalidValue> {
        let Some(firm) = self.clients.iter().find(|firm| !firm.delegates) else { return Ok(None) };
        let request = UpdateRequest {
            old: [firm.lei.to_string()].into(),
            new: Lei::with_check_digits("NETSIMSUCCESSOR001")?,
            date: self.reporting_day.date(),
            evidence: "A made-up entry in a commercial register".into(),
            utis: None,
        };
        Ok(Some((firm.repository, request)))
    }
}

impl Nature {
    pub fn is_nfc_minus(self) -> bool {
        matches!(self, Self::NonFinancial { above_threshold: false, .. })
    }
}

/// One of a list that is not empty.
pub fn pick<T: Copy>(choices: &[T], rng: &mut Rng) -> T {
    *one_of(choices, rng)
}

/// The index is drawn as a `u32`, so that a seed gives the same on every machine.
pub fn one_of<'a, T>(choices: &'a [T], rng: &mut Rng) -> &'a T {
    &choices[rng.u32(..choices.len() as u32) as usize]
}

pub fn chance(percent: u32, rng: &mut Rng) -> bool {
    rng.u32(..100) < percent
}

/// Capital letters and digits.
pub fn code(len: usize, rng: &mut Rng) -> String {
    (0..len).map(|_| rng.digit(36).to_ascii_uppercase()).collect()
}
