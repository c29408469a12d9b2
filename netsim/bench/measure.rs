//! The day that all benchmarks use, their timer, and the writer of a row of results.

use std::{io::Write, time::Instant};

use intertr::internal::{cli::terminal::Failure, values::WorkingDay};

pub(super) fn day() -> Result<WorkingDay, Failure> {
    Ok("2026-12-16".parse()?)
}

/// Returns the result of `work`, and the seconds that it took.
pub(super) fn timed<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<(T, f64), Failure> {
    let began = Instant::now();
    Ok((work()?, began.elapsed().as_secs_f64()))
}

pub(super) fn row(out: &mut dyn Write, work: &str, target: &str, measured: String) -> std::io::Result<()> {
    writeln!(out, "| {work} | {target} | {measured} |").and_then(|()| out.flush())
}
