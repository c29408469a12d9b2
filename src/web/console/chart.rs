//! The pairing and the reconciliation rate over time, as SVG, with the same figures as a table.

use std::collections::BTreeMap;

use askama::Template;

use super::format;
use crate::{federation::RunSummary, values::WorkingDay};

/// The plot's edges, in a picture of 640 by 230.
const LEFT: f64 = 62.0;
const RIGHT: f64 = 604.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = 196.0;
const DATES_SHOWN: usize = 5;

/// The data for an SVG chart of the daily pairing and reconciliation rates.
#[derive(Template)]
#[template(path = "chart.html")]
pub struct Chart {
    /// Each percentage, at its height.
    grid: Vec<(u32, f64)>,
    days: Vec<Day>,
}

/// One day's points in the chart of rates.
struct Day {
    day: WorkingDay,
    x: f64,
    label: Option<String>,
    in_scope: u64,
    /// Each rate, and its height.
    paired: (String, f64),
    reconciled: (String, f64),
}

impl askama::filters::HtmlSafe for Chart {}

impl Chart {
    pub fn of(totals: &BTreeMap<WorkingDay, RunSummary>) -> Self {
        let days = Vec::from_iter(totals.iter().filter(|(_, totals)| totals.in_scope > 0));
        let percent = |part: u64, totals: &RunSummary| 100.0 * part as f64 / totals.in_scope as f64;
        let lowest = days.iter().map(|(_, totals)| percent(totals.reconciled, totals)).fold(100.0, f64::min);
        let step = [1, 2, 5, 10].into_iter().find(|step| f64::from(100 - 4 * step) <= lowest).unwrap_or(25);
        let height = |percent: f64| (TOP + (BOTTOM - TOP) * (100.0 - percent) / f64::from(4 * step)).round();
        let last = days.len().saturating_sub(1);
        let every = days.len().div_ceil(DATES_SHOWN);
        let each = days.iter().enumerate().map(|(at, (day, totals))| {
            let rate = |part| (format::share(part, totals.in_scope), height(percent(part, totals)));
            Day {
                day: **day,
                x: if last == 0 {
                    RIGHT
                } else {
                    (LEFT + 12.0 + (RIGHT - LEFT - 12.0) * at as f64 / last as f64).round()
                },
                label: ((last - at) % every == 0).then(|| day.date().format("%-d %b").to_string()),
                in_scope: totals.in_scope,
                paired: rate(totals.paired),
                reconciled: rate(totals.reconciled),
            }
        });
        Self {
            grid: (0..=4).map(|line| 100 - line * step).map(|percent| (percent, height(percent.into()))).collect(),
            days: each.collect(),
        }
    }
}
