//! What a margin report is held to: the derivatives that it covers, taken together. A derivative can be taken out
//! again, so that a change to one does not mean reading all the others.

use std::collections::BTreeMap;

use chrono::NaiveDate;

use crate::derivative::{Counterparty, MarginedDerivative};

/// Derivatives of one portfolio that are read. With more, the rules that need them all do not run.
pub(super) const MAX_COVERED: usize = 10_000;

/// A summary of the derivatives that one margin report covers: their counterparties, venues and dates.
#[derive(Default)]
pub struct MarginScope {
    derivatives: usize,
    /// Those that have not left the portfolio.
    current: usize,
    pub counterparties: Counts<Counterparty>,
    pub central_counterparties: Counts<String>,
    venues: BTreeMap<Option<String>, Dates>,
    dates: Dates,
    /// As [`MarginedDerivative::portfolio`], for a single derivative.
    pub portfolio: Option<(String, Option<NaiveDate>)>,
}

/// A set that counts how often each value was added.
pub struct Counts<T>(BTreeMap<T, usize>);

/// The execution dates and the end dates of some derivatives. An unknown one counts as the earliest or the latest.
#[derive(Default)]
struct Dates {
    executed: Counts<NaiveDate>,
    ends: Counts<NaiveDate>,
}

impl MarginScope {
    pub(super) fn of_one(covered: &MarginedDerivative) -> Self {
        let mut margin_scope = Self { portfolio: covered.portfolio.clone(), ..Self::default() };
        margin_scope.add(covered);
        margin_scope
    }

    pub(super) fn add(&mut self, covered: &MarginedDerivative) {
        self.derivatives += 1;
        self.current += usize::from(!covered.has_left);
        self.counterparties.add(covered.counterparty_2.clone());
        if let Some(central) = &covered.central_counterparty {
            self.central_counterparties.add(central.clone());
        }
        self.venues.entry(covered.venue.clone()).or_default().add(covered);
        self.dates.add(covered);
    }

    /// Takes out what [`Self::add`] was given.
    pub(super) fn remove(&mut self, covered: &MarginedDerivative) {
        self.derivatives -= 1;
        self.current -= usize::from(!covered.has_left);
        self.counterparties.remove(&covered.counterparty_2);
        if let Some(central) = &covered.central_counterparty {
            self.central_counterparties.remove(central);
        }
        if let Some(dates) = self.venues.get_mut(&covered.venue) {
            dates.remove(covered);
            if dates.span().is_none() {
                self.venues.remove(&covered.venue);
            }
        }
        self.dates.remove(covered);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.derivatives == 0
    }

    pub(super) fn has_current_member(&self) -> bool {
        self.current > 0
    }

    /// Whether it counts every derivative of the portfolio. Reading stops above [`MAX_COVERED`].
    pub fn is_whole(&self) -> bool {
        self.derivatives <= MAX_COVERED
    }

    /// The venues where the first execution was not after `day`, and the last end not before it.
    pub fn venues_on(&self, day: NaiveDate) -> Vec<Option<&str>> {
        let mut venues = Vec::new();
        for (venue, dates) in &self.venues {
            if dates.span().is_some_and(|(first, last)| first <= day && day <= last) {
                venues.push(venue.as_deref());
            }
        }
        venues
    }

    /// `None` if one of them has no execution timestamp.
    pub fn first_executed(&self) -> Option<NaiveDate> {
        self.dates.executed.first().copied().filter(|first| *first != NaiveDate::MIN)
    }

    /// `None` if one of them has no end.
    pub fn last_end(&self) -> Option<NaiveDate> {
        self.dates.ends.last().copied().filter(|last| *last != NaiveDate::MAX)
    }
}

impl Dates {
    fn add(&mut self, covered: &MarginedDerivative) {
        self.executed.add(covered.executed.unwrap_or(NaiveDate::MIN));
        self.ends.add(covered.end.unwrap_or(NaiveDate::MAX));
    }

    fn remove(&mut self, covered: &MarginedDerivative) {
        self.executed.remove(&covered.executed.unwrap_or(NaiveDate::MIN));
        self.ends.remove(&covered.end.unwrap_or(NaiveDate::MAX));
    }

    /// The first execution and the last end, unless there is no derivative.
    fn span(&self) -> Option<(NaiveDate, NaiveDate)> {
        Some((*self.executed.first()?, *self.ends.last()?))
    }
}

impl<T> Default for Counts<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Ord> Counts<T> {
    fn add(&mut self, value: T) {
        *self.0.entry(value).or_default() += 1;
    }

    fn remove(&mut self, value: &T) {
        match self.0.get_mut(value) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.0.remove(value)),
        }
    }

    pub fn contains(&self, value: &T) -> bool {
        self.0.contains_key(value)
    }

    pub fn first(&self) -> Option<&T> {
        self.0.keys().next()
    }

    pub fn last(&self) -> Option<&T> {
        self.0.keys().next_back()
    }
}
