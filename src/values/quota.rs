//! How much each of several askers may still do.

use std::{
    collections::HashMap,
    hash::Hash,
    time::{Duration, Instant},
};

/// A rate limit for each of several askers, kept as a token bucket.
/// A period's allowance may be used at once, and comes back evenly.
pub struct Quota<K> {
    allowance: f64,
    period: Duration,
    /// What each has left, and when that was counted.
    left: HashMap<K, (f64, Instant)>,
}

impl<K: Eq + Hash> Quota<K> {
    pub fn new(allowance: u64, period: Duration) -> Self {
        Self { allowance: allowance as f64, period, left: HashMap::new() }
    }

    pub fn set_allowance(&mut self, allowance: u64) {
        self.allowance = allowance as f64;
    }

    /// Takes `cost` from what the asker has left. Returns false, and takes nothing, if that is too little.
    pub fn take(&mut self, asker: K, cost: usize, now: Instant) -> bool {
        let (left, counted_at) = self.left.entry(asker).or_insert((self.allowance, now));
        let earned = now.duration_since(*counted_at).div_duration_f64(self.period) * self.allowance;
        *left = self.allowance.min(*left + earned);
        *counted_at = now;
        let has_enough = *left >= cost as f64;
        if has_enough {
            *left -= cost as f64;
        }
        has_enough
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_runs_out_and_comes_back_for_each_asker() {
        let (mut quota, start) = (Quota::new(2, Duration::from_secs(60)), Instant::now());
        let take = |(asker, second)| quota.take(asker, 1, start + Duration::from_secs(second));
        let taken = [(1, 0), (1, 0), (1, 1), (2, 1), (1, 31), (1, 32), (1, 999), (1, 999), (1, 999)].map(take);
        assert_eq!(taken, [true, true, false, true, true, false, true, true, false]);
    }
}
