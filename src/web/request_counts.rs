//! The metric that counts HTTP requests.

use prometheus_client::metrics::{counter::Counter, family::Family};

/// The names and values of a metric's labels.
pub(super) type Labels = Vec<(&'static str, String)>;

/// The number of HTTP requests answered, by route and status code.
#[derive(Default)]
pub(super) struct RequestCounts(Family<Labels, Counter>);

impl RequestCounts {
    pub fn count(&self, route: String, status: u16) {
        self.0.get_or_create(&vec![("route", route), ("code", status.to_string())]).inc();
    }

    /// Returns a handle to the counters, for a registry of metrics.
    pub fn metric(&self) -> Family<Labels, Counter> {
        self.0.clone()
    }
}
