//! The node claims nothing that did not happen, and shows what would stop its duties.

use std::fs;

use chrono::{Datelike, Days, TimeDelta, Utc};

use crate::support::{
    BANK, FUND, Report, at,
    reference::{gleif, lei},
    service::{Service, eventually, federate, member, own_loopback},
};

/// A certificate for loopback that ends so many days from today, and its key, in PEM.
pub fn certificate_ending_in(days: i64) -> (String, String) {
    let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    let end = Utc::now().date_naive() - Days::new(100) + Days::new((100 + days) as u64);
    params.not_after = rcgen::date_time_ymd(end.year(), end.month() as u8, end.day() as u8);
    let key = rcgen::KeyPair::generate().unwrap();
    (params.self_signed(&key).unwrap().pem(), key.serialize_pem())
}

fn metric(service: &Service, token: &str, name: &str) -> i64 {
    let metrics = service.get("/metrics", token).text;
    let line = metrics.lines().find_map(|line| line.strip_prefix(&format!("intertr_{name} ")));
    line.unwrap_or_else(|| panic!("{name}: {metrics}")).parse().unwrap()
}

#[test]
fn a_missed_day_is_not_shown_as_agreed_and_its_case_reaches_the_observer() {
    let host = own_loopback();
    let names = [("north", 7400), ("south", 7401), ("watch --observer", 7402)];
    let mut members = names.map(|(name, port)| member(name, &format!("{host}:{port}")));
    federate(&members);
    members.iter_mut().for_each(Service::spawn);
    members.iter_mut().for_each(|member| drop(member.wait_until_idle()));
    members[0].submit(&members[0].account(BANK, "firm"), &[&Report::swap(1)]);
    members[1].submit(&members[1].account(FUND, "firm"), &[&Report::swap(1).other_side()]);
    members.iter().for_each(|member| drop(member.ok("clock north 2026-12-16T06:00:00Z")));
    let [_, south, watch] = &mut members;
    eventually("the 16th agrees", || {
        let status = south.wait_until_idle();
        status["last_run"]["day"] == "2026-12-16" && status["peers"][0]["step"] == "confirmed"
    });
    let monitor = south.account(BANK, "monitor");
    south.stop();

    [&*south, watch].iter().for_each(|member| drop(member.ok("clock north 2026-12-18T00:30:00Z")));
    south.start();
    assert_eq!(south.wait_until_idle()["days_missed"][0], "2026-12-17");
    assert!(!south.run("status north").1.contains("countersigned"));
    assert_eq!(metric(south, &monitor, r#"peer_agreed{peer="north"}"#), 0);
    assert!(metric(south, &monitor, "missed_day_age_seconds") < 600);
    assert!(south.run("discrepancies north").1.contains("missed with north, since 2026-12-17"));
    eventually("the observer sees the case", || watch.run("discrepancies north").1.contains("missed"));
}

#[test]
fn certificates_and_keys_show_before_they_end() {
    let members = [member("north", &format!("{}:7400", own_loopback()))];
    let (_, office) = federate(&members);
    let [mut service] = members;
    service.start();
    let monitor = service.account(BANK, "monitor");
    assert!(service.troubles().is_empty());

    fs::write(service.path("client.pem"), certificate_ending_in(20).0).unwrap();
    service.ok(&format!("account add north --lei {BANK} --certificate client.pem"));
    assert_eq!(metric(&service, &monitor, r#"expiry_seconds{what="client_certificate"}"#) / 86_400, 19);

    office.ok("roster remove registrar north --until 2026-12-20");
    office.ok("roster sign registrar");
    service.ok(&format!("roster install north {}", office.path("registrar/roster.json").display()));
    eventually("the key's end shows", || service.troubles() == ["key"]);
    assert_eq!(metric(&service, &monitor, r#"expiry_seconds{what="roster_key"}"#) / 86_400, 5);

    service.stop();
    let (certificate, key) = certificate_ending_in(-3);
    fs::write(service.path("north/certs/server.pem"), certificate).unwrap();
    fs::write(service.path("north/certs/server.key"), key).unwrap();
    service.start();
    let (code, text) = service.run("status north");
    assert!(code == 1 && text.contains("certificate: the server's certificate ended at"), "{text}");
    let client = reqwest::blocking::Client::builder().no_proxy().tls_danger_accept_invalid_certs(true).build().unwrap();
    assert_eq!(client.get(format!("{}/health", service.url)).send().unwrap().status(), 503);
}

#[test]
fn an_authority_that_sees_nothing_for_lack_of_gleifs_data_is_told_and_so_is_the_operator() {
    let mut service = Service::running("");
    let authority = lei("AUTHORITY");
    let said = service.ok(&format!("account add north --lei {authority} --role authority --country DE"));
    assert!(said.contains("sees nothing until"), "{said}");
    service.submit(&service.account(BANK, "firm"), &[&Report::swap(1)]);
    service.go_to(16);
    assert_eq!(service.troubles(), ["reference"]);
    assert!(
        service.outbox(&authority)[&format!("north_incomplete_{authority}_2026-12-15_v1_p1.json")].contains("GLEIF")
    );
    fs::write(service.path("gleif.csv"), gleif()).unwrap();
    service.ok("import north --gleif gleif.csv");
    assert!(service.troubles().is_empty());
}

#[test]
fn one_outbox_that_cannot_be_written_holds_up_no_other_firms_days() {
    let mut service = Service::running("");
    let [bank, _] = [BANK, FUND].map(|lei| service.account(lei, "firm"));
    let outbox = service.path(&format!("north/drop/{FUND}/outbox"));
    fs::remove_dir(&outbox).and_then(|()| fs::write(&outbox, "in the way")).unwrap();
    service.submit(&bank, &[&Report::swap(1)]);
    for day in [16, 17, 18] {
        service.ok(&format!("clock north 2026-12-{day}T06:00:00Z"));
        let results =
            service.path(&format!("north/drop/{BANK}/outbox/north_reconciliation_{BANK}_2026-12-{day}_v1_p1.xml"));
        eventually("the bank's results", || results.exists());
    }
    assert_eq!(service.troubles(), ["outbox"]);
    service.process = None;
}

#[test]
fn retries_for_one_outbox_that_take_longer_than_their_pause_hold_up_no_other_firms_files() {
    let mut service = Service::running("");
    let [bank, _] = [BANK, FUND].map(|lei| service.account(lei, "firm"));
    let outbox = service.path(&format!("north/drop/{FUND}/outbox"));
    fs::remove_dir(&outbox).and_then(|()| fs::write(&outbox, "in the way")).unwrap();
    service.submit(&bank, &Vec::from_iter(&Vec::from_iter((0..1_000).map(Report::swap))));
    let is_out = |kind: &str, day: u32| {
        service.path(&format!("north/drop/{BANK}/outbox/north_{kind}_{BANK}_2026-12-{day}_v1_p1.xml")).exists()
    };
    for day in [16, 17] {
        service.ok(&format!("clock north 2026-12-{day}T06:00:00Z"));
        eventually("the bank's results", || is_out("reconciliation", day));
    }

    // Four deliveries now fail for the fund. The clock races, so each is due again before the others have been tried,
    // as it would be with a large book.
    let mut now = at("2026-12-18T01:00:00Z");
    eventually("the bank's files, while older ones are tried again", || {
        now += TimeDelta::minutes(2);
        service.ok(&format!("clock north {}", now.format("%FT%TZ")));
        is_out("trade-state", 17) && is_out("reconciliation", 18)
    });
    service.process = None;
}

#[test]
fn a_slip_in_the_config_does_not_stop_an_operator_from_revoking_a_token() {
    let service = Service::running("");
    let bank = service.account(BANK, "firm");
    std::fs::write(service.path("north/config.toml"), "bogus = [").unwrap();
    service.ok("status north");
    service.ok("account revoke north 1");
    assert_eq!(service.get("/v1/files", &bank).status, 401);
}
