//! One seed's firms, trades and LEI updates, and what each update must do to them by construction.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{Days, NaiveDate};
use fastrand::Rng;
use intertr::{
    InvalidValue,
    internal::{
        lei_update::{Concern, UpdateRequest},
        values::{Lei, Uti, WorkingDay},
    },
};

use crate::generate::{chance, pick};

/// All that is reported before the first day, and the updates that follow.
#[derive(Default)]
pub struct Market {
    pub firms: Vec<Firm>,
    pub sides: Vec<Side>,
    pub margins: Vec<PortfolioMargin>,
    /// Each firm's are in the order in which it asks for them.
    pub updates: Vec<PlannedUpdate>,
    leis_issued: usize,
}

/// A counterparty, with its first LEI and the repository at which it asks for updates.
#[derive(Clone, Copy)]
pub struct Firm {
    pub lei: Lei,
    pub home: usize,
}

/// The LEIs in a report.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Names {
    pub counterparty_1: Lei,
    pub counterparty_2: Lei,
    pub submitter: Lei,
}

/// One side of a trade at one repository.
pub struct Side {
    pub repository: usize,
    pub uti: Uti,
    pub has_ended: bool,
    pub portfolio: Option<String>,
    /// Its index among the sides. A derivative that is there only to clash has none.
    pub other_side: Option<usize>,
    pub reported: Names,
    pub expected: Names,
    /// The new LEI under which its UTI is in use.
    pub clashes_under: Option<Lei>,
}

/// The margin of one portfolio at one repository.
pub struct PortfolioMargin {
    pub repository: usize,
    pub code: String,
    pub reported: Names,
    pub expected: Names,
    /// The side whose LEIs it takes.
    follows: usize,
    /// The new LEI that has a margin for this code already.
    clashes_under: Option<Lei>,
    /// Two margins have its code. Which of them gets the other firm's new LEI depends on the order of the updates.
    pub is_contested: bool,
}

/// A request for an LEI update, what is decided on it, and what it must do. No two have the same new LEI.
pub struct PlannedUpdate {
    pub firm: usize,
    pub old: Lei,
    pub new: Lei,
    pub date: NaiveDate,
    pub utis: Option<BTreeSet<Uti>>,
    pub is_declined: bool,
    pub is_confirmed: bool,
    /// How many derivatives it changes, by repository.
    pub changes: BTreeMap<usize, u64>,
    /// The alerts that it raises, each with its repository.
    pub alerts: Vec<(usize, Concern)>,
}

impl Names {
    fn of(counterparty_1: Lei, counterparty_2: Lei) -> Self {
        Self { counterparty_1, counterparty_2, submitter: counterparty_1 }
    }
}

impl PlannedUpdate {
    pub fn request(&self) -> UpdateRequest {
        let (old, evidence) = ([self.old.to_string()].into(), "Commercial register".into());
        UpdateRequest { old, new: self.new, date: self.date, evidence, utis: self.utis.clone() }
    }
}

impl Market {
    pub fn draw(repositories: usize, first_day: WorkingDay, rng: &mut Rng) -> Result<Self, InvalidValue> {
        let mut market = Self::default();
        for _ in 0..rng.u32(2..=4) {
            let firm = Firm { lei: market.new_lei()?, home: index(repositories, rng) };
            market.firms.push(firm);
        }
        for firm in 0..market.firms.len() {
            market.draw_updates(firm, first_day, rng)?;
        }
        for _ in 0..rng.u32(2..=6) {
            market.draw_trades(repositories, rng)?;
        }
        market.updates.retain(|update| update.utis.as_ref().is_none_or(|utis| !utis.is_empty()));
        for update in 0..market.updates.len() {
            market.expect(update);
        }
        Ok(market)
    }

    fn new_lei(&mut self) -> Result<Lei, InvalidValue> {
        self.leis_issued += 1;
        // A new LEI sorts before the old one as often as after it.
        Lei::with_check_digits(&format!("NETSIMFIRM{:08}", self.leis_issued * 37 % 101))
    }

    /// Perhaps a spin-off, and then a chain of new LEIs for all the rest.
    fn draw_updates(&mut self, firm: usize, first_day: WorkingDay, rng: &mut Rng) -> Result<(), InvalidValue> {
        let (mut old, mut date) = (self.firms[firm].lei, first_day.date() - Days::new(1));
        for step in 0..rng.u32(u32::from(firm == 0)..=3) {
            date = date + Days::new(rng.u64(..=1));
            let (new, is_spin_off, is_declined) = (self.new_lei()?, step == 0 && chance(30, rng), chance(15, rng));
            self.updates.push(PlannedUpdate {
                firm,
                old,
                new,
                date,
                utis: is_spin_off.then(BTreeSet::new),
                is_declined,
                // Whether a later link of a chain can be confirmed depends on when the one before it is applied.
                is_confirmed: old == self.firms[firm].lei && chance(50, rng),
                changes: BTreeMap::new(),
                alerts: Vec::new(),
            });
            if !is_spin_off && !is_declined {
                old = new;
            }
        }
        Ok(())
    }

    /// A few trades between two firms, which each may keep in one portfolio.
    fn draw_trades(&mut self, repositories: usize, rng: &mut Rng) -> Result<(), InvalidValue> {
        let one = index(self.firms.len(), rng);
        let firms = [one, (one + 1 + index(self.firms.len() - 1, rng)) % self.firms.len()];
        let leis = firms.map(|firm| self.firms[firm].lei);
        let homes = firms.map(|firm| self.firms[firm].home);
        // A firm may report some trades at a repository that it does not ask.
        let places = homes.map(|home| if chance(15, rng) { index(repositories, rng) } else { home });
        let codes = [(); 2].map(|()| chance(70, rng).then(|| format!("CSA{}", self.sides.len())));
        let first = self.sides.len();
        let mut outstanding = BTreeSet::new();
        for trade in 0..rng.u32(1..=4) {
            let at = self.sides.len();
            let uti: Uti = format!("{}{:03}N{at}", self.firms[0].lei, rng.u32(..1_000)).parse()?;
            let has_ended = trade > 0 && chance(15, rng);
            outstanding.extend((!has_ended).then(|| uti.clone()));
            for side in 0..2 {
                let names = Names::of(leis[side], leis[1 - side]);
                self.sides.push(Side {
                    repository: places[side],
                    uti: uti.clone(),
                    has_ended,
                    portfolio: codes[side].clone(),
                    other_side: Some(at + 1 - side),
                    reported: names,
                    expected: names,
                    clashes_under: None,
                });
            }
        }
        for (side, code) in codes.into_iter().enumerate() {
            let mut new_leis = Vec::new();
            for update in self.updates.iter_mut().filter(|update| update.firm == firms[side]) {
                match &mut update.utis {
                    Some(utis) if places[side] == homes[side] && chance(50, rng) => utis.extend(outstanding.clone()),
                    Some(_) => {}
                    None => new_leis.push(update.new),
                }
            }
            let taken = (!new_leis.is_empty() && chance(35, rng)).then(|| pick(&new_leis, rng));
            self.add_margin_and_clash(first + side, code, taken, rng)?;
        }
        Ok(())
    }

    /// Gives a side's portfolio its margin. Under `taken`, either the side's UTI or the portfolio's code is in use.
    fn add_margin_and_clash(
        &mut self,
        side: usize,
        code: Option<String>,
        taken: Option<Lei>,
        rng: &mut Rng,
    ) -> Result<(), InvalidValue> {
        let Side { repository, reported, .. } = self.sides[side];
        let is_contested = taken.is_some() && code.is_some() && rng.bool();
        if let Some(code) = code {
            let margin = |names, clashes_under| PortfolioMargin {
                repository,
                code: code.clone(),
                reported: names,
                expected: names,
                follows: side,
                clashes_under,
                is_contested,
            };
            self.margins.push(margin(reported, taken.filter(|_| is_contested)));
            if let Some(new) = taken.filter(|_| is_contested) {
                self.margins.push(margin(Names::of(new, reported.counterparty_2), None));
            }
        }
        if let Some(new) = taken.filter(|_| !is_contested) {
            self.sides[side].clashes_under = Some(new);
            let names = Names::of(new, self.new_lei()?);
            self.sides.push(Side {
                repository,
                uti: self.sides[side].uti.clone(),
                has_ended: true,
                portfolio: None,
                other_side: None,
                reported: names,
                expected: names,
                clashes_under: None,
            });
        }
        Ok(())
    }

    /// Works out what an update does. No two firms share an LEI, so only the order of one firm's updates matters.
    fn expect(&mut self, update: usize) {
        let update = &mut self.updates[update];
        let (old, new, home) = (update.old, update.new, self.firms[update.firm].home);
        let mut can_be_confirmed = false;
        for at in 0..self.sides.len() {
            let other_side_at = self.sides[at].other_side.map(|other| self.sides[other].repository);
            let side = &mut self.sides[at];
            let (before, repository) = (side.expected, side.repository);
            if update.is_declined || side.has_ended || update.utis.as_ref().is_some_and(|it| !it.contains(&side.uti)) {
                continue;
            }
            let mut after = before;
            if before.counterparty_1 == old {
                if repository != home {
                    update.alerts.push((repository, Concern::OwnClient));
                } else if side.clashes_under == Some(new) {
                    update.alerts.push((repository, Concern::Clash));
                } else {
                    can_be_confirmed = true;
                    after.counterparty_1 = new;
                    after.submitter = if update.is_confirmed { new } else { before.submitter };
                }
            } else if before.counterparty_2 == old {
                if other_side_at == Some(home) {
                    after.counterparty_2 = new;
                } else {
                    update.alerts.push((repository, Concern::Waiting));
                }
            }
            if after == before {
                continue;
            }
            side.expected = after;
            *update.changes.entry(repository).or_default() += 1;
            for margin in &mut self.margins {
                if margin.follows != at || margin.expected.counterparty_1 != before.counterparty_1 {
                    continue;
                }
                if margin.clashes_under == Some(after.counterparty_1) {
                    update.alerts.push((repository, Concern::PortfolioClash));
                } else {
                    margin.expected = after;
                }
            }
        }
        update.is_confirmed &= can_be_confirmed;
    }
}

pub fn index(len: usize, rng: &mut Rng) -> usize {
    rng.u32(..len as u32) as usize
}
