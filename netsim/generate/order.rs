//! The parameters of a generated market.

use intertr::internal::values::WorkingDay;

/// The parameters of a generated market: the numbers of trades and repositories, the day and the seed.
pub struct Order {
    pub trades: u64,
    pub repositories: usize,
    pub day: WorkingDay,
    pub seed: u64,
    pub has_merger: bool,
}
