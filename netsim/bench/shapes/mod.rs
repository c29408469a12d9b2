//! The shapes of load, by name. Each file has one shape, or a family that shares its input.

mod check;
mod clients;
mod console;
mod errors;
mod history;
mod intake;
mod large_file;
mod lei_update;
mod mandates;
mod memory;
mod replay;
mod schema_faults;
pub mod size;
mod undeliverable;
mod waits_for_others;

use intertr::internal::cli::terminal::Failure;

use super::trial::Trial;

/// A named kind of load, which can be measured at any size.
pub struct Shape {
    pub name: &'static str,
    pub sizes: Sizes,
    pub run: fn(&mut Trial) -> Result<(), Failure>,
}

/// Where a shape's sizes come from.
pub enum Sizes {
    /// This size, multiplied by each of `--times`.
    Usual(u64),
    /// `--trades`
    Trades,
    /// `--sizes`
    Derivatives,
    /// `--days`
    Days,
}

/// In the order in which they run. The longest come last.
pub const SHAPES: [Shape; 19] = [
    Shape { name: "check", sizes: Sizes::Trades, run: check::run },
    Shape { name: "intake", sizes: Sizes::Trades, run: intake::run },
    Shape { name: "replay", sizes: Sizes::Trades, run: replay::run },
    Shape { name: "clients", sizes: Sizes::Usual(1_000), run: clients::run },
    Shape { name: "bulk", sizes: Sizes::Usual(10_000), run: waits_for_others::during_bulk_loads },
    Shape { name: "daily", sizes: Sizes::Usual(50_000), run: waits_for_others::during_daily_work },
    Shape { name: "lei-update", sizes: Sizes::Usual(60_000), run: lei_update::run },
    Shape { name: "errors", sizes: Sizes::Usual(5_000), run: errors::run },
    Shape { name: "valid-file", sizes: Sizes::Usual(50_000), run: large_file::valid },
    Shape { name: "rejected-file", sizes: Sizes::Usual(50_000), run: large_file::rejected },
    Shape { name: "verdicts", sizes: Sizes::Usual(50_000), run: large_file::verdicts },
    Shape { name: "schema-faults", sizes: Sizes::Usual(1_000), run: schema_faults::run },
    Shape { name: "undeliverable", sizes: Sizes::Usual(300), run: undeliverable::run },
    Shape { name: "mandates", sizes: Sizes::Usual(500), run: mandates::run },
    Shape { name: "check-memory", sizes: Sizes::Usual(100_000), run: memory::of_check },
    Shape { name: "compare", sizes: Sizes::Usual(100_000), run: memory::of_compare },
    Shape { name: "history", sizes: Sizes::Usual(6), run: history::run },
    Shape { name: "days", sizes: Sizes::Days, run: history::run },
    Shape { name: "size", sizes: Sizes::Derivatives, run: size::run },
];
