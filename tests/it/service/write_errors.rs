//! A write fails while the node runs, and the node goes on with no person needed.

use std::{fs, process::Command};

use reqwest::Method;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::quotas::gzip_of;
use crate::support::{
    BANK, FUND, Report,
    service::{Answer, Process, Service, eventually, federate, member, own_loopback},
};

/// Starts a node for which a write past [`limit_file_size`] is an error. By default the kernel would kill it.
fn spawn_ignoring_sigxfsz(service: &mut Service) {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", r#"trap '' XFSZ; exec "$0" run north"#]).arg(&service.program);
    shell.env_clear().current_dir(service.root.path()).stderr(fs::File::create(service.path("log")).unwrap());
    service.process = Some(Process(shell.spawn().unwrap()));
}

fn limit_file_size(service: &Service, bytes: Option<u64>) {
    let node = Pid::from_child(&service.process.as_ref().unwrap().0);
    prlimit(Some(node), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
}

fn send(service: &Service, token: &str, file: Vec<u8>) -> reqwest::Result<Answer> {
    Answer::to(service.request(Method::POST, "/v1/submissions", token).body(file))
}

#[test]
#[ignore = "waits the 10 seconds after which a failed run goes on"]
fn a_run_that_fails_after_its_results_are_out_goes_on_and_hears_a_late_peer() {
    let host = own_loopback();
    let mut members = [("north", 7400), ("south", 7401)].map(|(name, port)| member(name, &format!("{host}:{port}")));
    federate(&members);
    let [north, south] = &mut members;
    spawn_ignoring_sigxfsz(north);
    south.start();
    north.wait_until_idle();
    let bank = north.account(BANK, "firm");
    north.submit(&bank, &[&Report::swap(1)]);
    south.submit(&south.account(FUND, "firm"), &[&Report::swap(1).other_side()]);
    south.stop();
    // This makes the reporting log north's longest file, so that a limit on size stops only that.
    let mut noise = vec![0; 8 << 20];
    fastrand::fill(&mut noise);
    assert_eq!(send(north, &bank, noise).unwrap().status, 201);

    north.ok("clock north 2026-12-16T06:00:00Z");
    eventually("north's run", || north.status()["last_run"]["day"] == "2026-12-16");
    north.ok("clock north 2026-12-16T20:30:00Z");
    assert_eq!(north.wait_until_idle()["last_run"]["totals"]["reconciled"], 0);

    // South comes after the cut-off, and north cannot log what it says.
    limit_file_size(north, Some(fs::metadata(north.path("north/log/00000001.log")).unwrap().len()));
    south.ok("clock north 2026-12-16T20:30:00Z");
    south.spawn();
    eventually("north's run fails", || north.troubles().contains(&"run".into()));
    limit_file_size(north, None);

    eventually("north's run goes on", || north.status()["last_run"]["totals"]["reconciled"] == 1);
    eventually("the totals agree", || south.status()["peers"][0]["step"] == "confirmed");
    north.wait_until_idle();
    assert!(north.outbox(BANK).contains_key(&format!("north_reconciliation_{BANK}_2026-12-16_v2_p1.xml")));
    assert_eq!(north.troubles(), [""; 0]);
}

#[test]
#[ignore = "sends enough reports to make the database write a table"]
fn a_database_whose_own_thread_has_failed_is_noticed_before_the_next_file_and_its_error_is_logged() {
    let mut service = Service::running("");
    let bank = service.account(BANK, "firm");
    for keyspace in fs::read_dir(service.path("north/views/register/keyspaces")).unwrap() {
        let tables = keyspace.unwrap().path().join("tables");
        fs::remove_dir_all(&tables).and_then(|()| fs::write(&tables, "in the way")).unwrap();
    }
    // An answer that went out would be logged, and that write would come upon the failure.
    let outbox = service.path(&format!("north/drop/{BANK}/outbox"));
    fs::remove_dir(&outbox).and_then(|()| fs::write(&outbox, "in the way")).unwrap();
    // The failure may come before the response or after it.
    let _ = send(&service, &bank, gzip_of(40_000));

    let has_reopened = || service.log().matches("the node is running").count() > 1;
    let says_200 = || Answer::to(service.request(Method::GET, "/health", "")).is_ok_and(|answer| answer.status == 200);
    eventually("/health stops saying 200 of a failed database", || has_reopened() || !says_200());
    eventually("the database's own error", || service.log().contains("NotADirectory"));
    eventually("the node opens its store again", has_reopened);
    service.url = service.status()["api"].as_str().unwrap().into();
    assert_eq!(service.submit(&bank, &[&Report::swap(50_000)]).json()["accepted"], 1);
}
