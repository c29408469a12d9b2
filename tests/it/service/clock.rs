//! A node that follows the system's clock, when that clock and its log disagree.

use chrono::{TimeDelta, Utc};
use intertr::internal::store::Store;

use crate::support::{BANK, Report, fuzz::handing::Handing, reference::lei, service::Service, xml};

/// A node with no test clock, whose log has a file that it received so long after now.
fn node_last_at_work(after: TimeDelta, config: &str) -> (Service, String) {
    let mut service = Service::with("");
    std::fs::rename(service.path("north"), service.path("first")).unwrap();
    service.ok(&format!("init north --name north --lei {}", lei("NORTH")));
    std::fs::remove_dir_all(service.path("north/certs")).unwrap();
    std::fs::rename(service.path("first/certs"), service.path("north/certs")).unwrap();
    service.configure(config);
    let token = service.account(BANK, "firm");
    let mut store = Store::open(&service.path("north")).unwrap();
    Handing::default().submit(&mut store, b"<broken", Utc::now() + after);
    drop(store);
    service.start();
    (service, token)
}

#[test]
fn a_clock_that_is_weeks_ahead_of_the_log_closes_no_day_until_an_operator_accepts_it() {
    let (mut service, bank) = node_last_at_work(TimeDelta::days(-12), "");
    let status = service.wait_until_idle();
    assert!(status["last_closed"].is_null() && status["troubles"]["clock"].as_str().unwrap().contains("--accept"));
    assert_eq!(service.get("/health", "").status, 503);
    assert_eq!(service.post("/v1/submissions", &bank, &xml(&[&Report::swap(1)])).status, 503);
    assert_eq!(service.get("/v1/files", &bank).status, 503, "a right may have been withdrawn since");
    service.ok("clock north --accept");
    assert_eq!(service.get("/v1/files", &bank).status, 200);
    assert!(service.wait_until_idle()["last_closed"].is_string() && service.troubles().is_empty());
    assert_eq!(service.submit(&bank, &[&Report::swap(1)]).status, 201);
}

#[test]
fn once_it_has_held_it_is_followed_with_no_operator() {
    let (mut service, _) = node_last_at_work(TimeDelta::days(-12), "clock.hold_minutes = 0");
    assert!(service.wait_until_idle()["last_closed"].is_string());
}

#[test]
fn a_log_that_is_ahead_of_the_clock_is_a_trouble() {
    let (service, _) = node_last_at_work(TimeDelta::days(30), "");
    assert_eq!(service.troubles(), ["clock"]);
    assert!(service.run("status north").1.contains("ahead of the clock"));
}
