//! No client can fill the node's disk, or keep it from starting.

use std::{fs, io::Write};

use reqwest::Method;
use serde_json::json;

use crate::{
    poison::zip_with_names_that_read_alike,
    support::{
        BANK, FUND, MILL, Report,
        service::{Answer, Service, eventually},
        uti, xml,
    },
};

/// A small file that unpacks to so many reports.
pub fn gzip_of(reports: u32) -> Vec<u8> {
    let one = xml(&[&Report::swap(0)]);
    let (start, end) = (one.find("<Rpt>").unwrap(), one.find("</TradData>").unwrap());
    let mut file = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    file.write_all(&one.as_bytes()[..start]).unwrap();
    for number in 0..reports {
        file.write_all(one[start..end].replace(&uti(0), &uti(number)).as_bytes()).unwrap();
    }
    file.write_all(&one.as_bytes()[end..]).unwrap();
    file.finish().unwrap()
}

fn send(service: &Service, token: &str, file: Vec<u8>) -> Answer {
    Answer::to(service.request(Method::POST, "/v1/submissions", token).body(file)).unwrap()
}

fn log_bytes(service: &Service) -> u64 {
    fs::metadata(service.path("north/log/00000001.log")).unwrap().len()
}

#[test]
fn a_zip_whose_names_read_alike_is_replayed() {
    let mut service = Service::running("");
    let bank = service.account(BANK, "firm");
    assert_eq!(send(&service, &bank, zip_with_names_that_read_alike()).json()["accepted"], 1);
    service.stop();
    assert!(service.ok("rebuild north").contains("1 accepted report"));
}

#[test]
#[ignore = "needs the first release's program in INTERTR_RELEASED"]
fn such_a_zip_in_a_log_of_the_first_release_is_replayed() {
    let released = std::env::var_os("INTERTR_RELEASED").unwrap().into();
    let mut service = Service::made_by(released, tempfile::tempdir().unwrap(), "--name north", "");
    service.start();
    let bank = service.account(BANK, "firm");
    assert_eq!(send(&service, &bank, zip_with_names_that_read_alike()).status, 201);
    service.stop();
    assert_eq!(service.run("rebuild north").0, 2);
    service.program = crate::support::service::program_under_test();
    service.start();
    assert_eq!(service.get(&format!("/v1/derivatives/{}", uti(1)), &bank).status, 200);
}

#[test]
fn a_daily_quota_counts_what_a_file_unpacks_to_and_spares_other_firms() {
    let mut service = Service::running("limits.stored_mib_per_day = 1\ndrop_folders.settle_seconds = 0");
    let [bank, mill] = [BANK, MILL].map(|lei| service.account(lei, "firm"));
    let (large, before) = (gzip_of(1_000), log_bytes(&service));
    assert!(large.len() < 100 << 10);
    let refused = send(&service, &bank, large.clone());
    assert!(refused.status == 429 && refused.text.contains("1 MiB"), "{}", refused.text);
    assert_eq!(log_bytes(&service), before);

    let mut taken = 0;
    while service.submit(&bank, &[&Report::swap(taken)]).status == 201 {
        taken += 1;
    }
    assert!((20..200).contains(&taken), "{taken}");
    fs::write(service.path(&format!("north/drop/{BANK}/inbox/large.gz")), large).unwrap();
    eventually("a refusal", || service.outbox(BANK).keys().any(|name| name.starts_with("north_refusal_")));
    assert_eq!(service.submit(&mill, &[&Report::swap(1).between(MILL, FUND)]).status, 201);
    service.stop();
    service.start();
    assert_eq!(service.submit(&bank, &[&Report::swap(taken)]).status, 429);
    service.go_to(16);
    assert_eq!(service.submit(&bank, &[&Report::swap(taken)]).status, 201);
}

#[test]
fn refused_lei_requests_leave_little_behind_and_are_limited() {
    let service = Service::running("");
    let bank = service.account(BANK, "firm");
    let request = |utis: usize| {
        let utis = Vec::from_iter((0..utis).map(|_| format!("{BANK}{:032X}", fastrand::u128(..))));
        let request = json!({"old": [BANK], "new": MILL, "date": "2027-03-01", "evidence": "Deed", "utis": utis});
        service.post("/v1/lei-updates", &bank, &request.to_string()).status
    };
    let before = log_bytes(&service);
    assert_eq!(request(5_000), 422);
    assert!(log_bytes(&service) - before < 2_000);
    let statuses = Vec::from_iter((0..100).map(|_| request(1)));
    assert_eq!((statuses[98], statuses[99]), (422, 429));
}

#[test]
fn a_file_that_was_in_hand_at_two_deaths_is_set_aside() {
    let mut service = Service::with("drop_folders.settle_seconds = 0");
    let bank = service.account(BANK, "firm");
    let (inbox, file) = (service.path(&format!("north/drop/{BANK}/inbox")), gzip_of(60_000));
    fs::write(inbox.join("fatal.gz"), &file).unwrap();
    let mark = service.path(&format!("north/suspects/{BANK}-{}", blake3::hash(&file)));
    for deaths in [1, 2] {
        service.spawn();
        eventually("the file is in hand", || mark.metadata().is_ok_and(|mark| mark.len() == deaths));
        service.process = None;
    }
    service.start();
    eventually("it is refused", || !inbox.join("fatal.gz").exists());
    assert!(service.outbox(BANK).values().any(|text| text.contains("stopped twice") && text.contains("fatal.gz")));
    assert_eq!(send(&service, &bank, file).status, 422);
    assert_eq!(service.submit(&bank, &[&Report::swap(1)]).json()["accepted"], 1);
    assert_eq!(service.troubles(), ["intake"]);
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_small_file_that_unpacks_to_more_than_the_disk_has_is_refused() {
    let root = tempfile::tempdir().unwrap();
    let disk = super::faults::Mounted::at(root.path().join("north"), 24);
    let mut service = Service::made(root, "--name north", "limits.free_disk_mib = 4");
    service.start();
    let bank = service.account(BANK, "firm");
    assert_eq!(send(&service, &bank, gzip_of(25_000)).status, 507);
    assert_eq!(send(&service, &bank, gzip_of(500)).json()["accepted"], 500);
    service.stop();
    drop(disk);
}
