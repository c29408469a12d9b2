//! A report while it is put together.

use std::fmt::Display;

use intertr::internal::{derivative::field::slot, iso20022::Record};

/// A builder of one generated report.
#[derive(Clone, Default)]
pub struct Draft(pub Record);

impl Draft {
    /// Adds a value at a path as the field table writes it. In a group that repeats, it goes into the last row.
    pub fn put(&mut self, path: &str, value: impl Display) -> &mut Self {
        self.0.add(slot(path), &value.to_string());
        self
    }

    /// Begins a row of a group that repeats.
    pub fn row(&mut self, path: &str) -> &mut Self {
        self.put(path, "")
    }

    pub fn money(&mut self, path: &str, amount: impl Display, currency: &str) -> &mut Self {
        self.put(path, amount).put(&format!("{path}/@Ccy"), currency)
    }

    pub fn months(&mut self, path: &str, months: u32) -> &mut Self {
        self.put(&format!("{path}/Unit"), "MNTH").put(&format!("{path}/Val"), months)
    }
}

/// `units` of ten to the minus `places`, as a decimal number.
pub fn decimal(units: i64, places: u32) -> String {
    let sign = if units < 0 { "-" } else { "" };
    let scale = 10_i64.pow(places);
    let text = format!("{sign}{}.{:0width$}", units.abs() / scale, units.abs() % scale, width = places as usize);
    text.trim_end_matches('0').trim_end_matches('.').into()
}
