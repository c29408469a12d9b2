//! A node that has lost its disk, and with it all that happened after the last copy.

use std::{collections::BTreeMap, fs};

use intertr::internal::store::Store;
use serde_json::{Value, json};

use crate::support::{
    BANK, FUND, Report,
    reference::{gleif, lei},
    service::{Service, eventually, federate, member, own_loopback},
    swaps,
};

/// Keeps a copy of the archive as it is now, so that the node's later copies are lost with it.
fn last_copy(service: &Service) {
    service.ok("archive north");
    crate::storage::copy(&service.path("copies"), &service.path("last-copy"));
}

/// Leaves only the files that the manual says to keep.
fn lose_disk(service: &mut Service, kept: &[&str]) {
    service.process = None;
    fs::rename(service.path("north"), service.path("lost")).unwrap();
    fs::remove_dir_all(service.path("copies")).unwrap();
    fs::rename(service.path("last-copy"), service.path("copies")).unwrap();
    fs::create_dir(service.path("north")).unwrap();
    for name in kept {
        fs::rename(service.path("lost").join(name), service.path("north").join(name)).unwrap();
    }
}

fn of_type<'a>(files: &'a BTreeMap<String, String>, kind: &str) -> Vec<&'a String> {
    files.iter().filter(|(name, _)| name.split('_').nth(1) == Some(kind)).map(|(_, text)| text).collect()
}

#[test]
fn a_restored_node_says_what_it_knows_and_uses_no_name_for_other_bytes() {
    let mut service = Service::with("archive.url = '../copies'\nreconciliation.rulebook = 'ours.toml'");
    let rulebook = service.ok("rulebook").replace("hours_apart = 3", "hours_apart = 4");
    fs::write(service.path("north/ours.toml"), &rulebook).unwrap();
    fs::write(service.path("gleif.csv"), gleif()).unwrap();
    service.ok("import north --gleif gleif.csv");
    service.start();
    let [bank, leaver] = [BANK, BANK].map(|lei| service.account(lei, "firm"));
    let known = service.submit(&bank, &[&Report::swap(1)]).json();
    service.go_to(16);
    let archived = service.outbox(BANK);
    last_copy(&service);
    service.submit(&bank, &[&Report::swap(2)]);
    service.ok("account revoke north 2");
    service.go_to(17);
    let lost = service.outbox(BANK);
    lose_disk(&mut service, &["config.toml", "node.key", "certs"]);

    let said = service.ok("restore north");
    for part in ["reaches up to 2026-12-16T06:0", "GLEIF's data", &format!("2  {BANK}  firm"), "--reviewed"] {
        assert!(said.contains(part), "{part}: {said}");
    }
    assert_eq!(fs::read_to_string(service.path("north/ours.toml")).unwrap(), rulebook);
    service.start();
    assert_eq!(service.troubles(), ["reference", "restored"]);
    assert_eq!(service.get("/v1/files", &leaver).status, 200, "the revocation is lost, as the trouble says");
    service.ok("import north --gleif gleif.csv");
    service.wait_until_idle();
    let files = service.outbox(BANK);
    assert!(archived.iter().all(|(name, text)| files.get(name) == Some(text)), "{:?}", files.keys());
    let notice: Value = serde_json::from_str(of_type(&files, "restored")[0]).unwrap();
    assert_eq!(notice["last_submission"]["id"], known["id"]);
    assert!(notice["known_until"].as_str().unwrap().starts_with("2026-12-16T06:0"));

    // Enough files for their entries to have the numbers that the lost answer had.
    for number in 3..12 {
        service.submit(&bank, &[&Report::swap(number)]);
    }
    service.go_to(17);
    let files = service.outbox(BANK);
    assert!(files.iter().all(|(name, text)| lost.get(name).is_none_or(|before| before == text)), "{:?}", files.keys());
    assert_eq!(swaps(of_type(&files, "trade-state")[1]).len(), 10);
    for file in service.get("/v1/files", &bank).json()["files"].as_array().unwrap() {
        assert_eq!(file["digest"], blake3::hash(files[file["name"].as_str().unwrap()].as_bytes()).to_string());
    }
    assert!(service.ok("restore north --review").contains("reaches up to"));
    service.ok("restore north --reviewed");
    assert!(service.troubles().is_empty());
}

#[test]
fn a_file_that_cannot_be_made_as_it_was_comes_back_under_another_name() {
    let mut service = Service::running("archive.url = '../copies'");
    let bank = service.account(BANK, "firm");
    service.submit(&bank, &[&Report::swap(1)]);
    service.go_to(16);
    let before = service.outbox(BANK);
    service.ok(&format!("dead north {BANK} --from 2026-12-15"));
    last_copy(&service);
    lose_disk(&mut service, &["config.toml", "node.key", "certs"]);
    service.ok("restore north");
    service.start();
    let files = service.outbox(BANK);
    assert!(files.iter().all(|(name, text)| before.get(name).is_none_or(|before| before == text)));
    assert_eq!(Vec::from_iter(of_type(&files, "trade-state").into_iter().map(|text| swaps(text).len())), [0]);
}

#[test]
fn a_version_that_was_replaced_does_not_come_back_with_a_higher_number() {
    let mut service = Service::running("archive.url = '../copies'");
    let bank = service.account(BANK, "firm");
    service.submit(&bank, &[&Report::swap(1)]);
    service.go_to(16);
    service.ok(&format!("dead north {BANK} --from 2026-12-15"));
    service.ok("end-of-day north --day 2026-12-15");
    service.wait_until_idle();
    last_copy(&service);
    lose_disk(&mut service, &["config.toml", "node.key", "certs"]);
    service.ok("restore north");
    service.start();
    let states = Vec::from_iter(service.outbox(BANK).into_keys().filter(|name| name.contains("_trade-state_")));
    assert!(matches!(&states[..], [only] if only.contains("_v2_")), "{states:?}");
}

#[test]
fn the_config_comes_from_the_log_and_a_restore_that_was_cut_off_can_be_begun_again() {
    let mut service = Service::running("archive.url = '../copies'\nlimits.reports_in_file = 1");
    let bank = service.account(BANK, "firm");
    last_copy(&service);
    lose_disk(&mut service, &["certs"]);
    // It fails after the log is fetched and the databases are made.
    fs::create_dir(service.path("north/node.key")).unwrap();
    assert_eq!(service.run("restore north --url copies").0, 2);
    fs::remove_dir(service.path("north/node.key")).unwrap();
    assert!(service.ok("restore north --url copies").contains("Set archive.url"));
    service.start();
    assert_eq!(service.submit(&bank, &[&Report::swap(1), &Report::swap(2)]).json()["accepted"], 0);
}

#[test]
fn an_approval_that_was_lost_comes_back_from_a_peer_and_the_pairs_hold() {
    let host = own_loopback();
    let mut members = [("north", 7400), ("south", 7401)].map(|(name, port)| member(name, &format!("{host}:{port}")));
    members[0].configure(&format!("peers.listen = '{host}:7400'\narchive.url = '../copies'"));
    federate(&members);
    members.iter_mut().for_each(Service::spawn);
    members.iter_mut().for_each(|member| drop(member.wait_until_idle()));
    let [north, south] = &mut members;
    let (bank, fund) = (north.account(BANK, "firm"), south.account(FUND, "firm"));
    north.submit(&bank, &[&Report::swap(1)]);
    south.submit(&fund, &[&Report::swap(1).other_side()]);
    last_copy(north);
    let request = json!({"old": [BANK], "new": lei("HEIR"), "date": "2026-12-15", "evidence": "Deed"});
    let number = north.post("/v1/lei-updates", &bank, &request.to_string()).json()["number"].take();
    north.ok(&format!("lei approve north {number}"));
    eventually("south has the notice", || south.ok("lei list north").contains(BANK));
    lose_disk(north, &["config.toml", "node.key", "certs"]);

    north.ok("restore north");
    north.start();
    eventually("the approval is back", || {
        north.ok("lei list north --format json").contains(r#""concern":"recovered""#)
    });
    members.iter().for_each(|member| drop(member.ok("clock north 2026-12-16T06:00:00Z")));
    for member in &mut members {
        eventually("a run", || member.wait_until_idle()["last_run"]["day"] == "2026-12-16");
        assert_eq!(member.wait_until_idle()["last_run"]["totals"]["paired"], 1);
    }
    members[0].ok("audit north");
}

/// A node that has lost its disk. It had swap 1 and a swap that ended long ago before its checkpoint, and swap 2 after.
/// Returns the bank's token too.
fn lost_after_checkpoint(config: &str) -> (Service, String) {
    let mut service = Service::running("");
    let bank = service.account(BANK, "firm");
    let ended = Report::swap(3).with("TX/ExctnTmStmp", "2026-10-01T10:00:00Z").on("2026-10-01");
    let termination = ended.then("TERM", "2026-10-02");
    let [ended, termination] = [ended, termination].map(|report| report.reported("2026-12-15T10:00:00Z"));
    assert_eq!(service.submit(&bank, &[&Report::swap(1), &ended, &termination]).json()["accepted"], 3);
    service.go_to(16);
    service.ok("clock north 2027-01-25T12:00:00Z");
    service.wait_until_idle();
    service.configure(&format!("archive.url = '../copies'\n{config}"));
    service.hang_up();
    eventually("a checkpoint", || service.log().contains("a checkpoint is archived"));
    assert_eq!(service.submit(&bank, &[&Report::swap(2).reported("2027-01-25T10:00:00Z")]).json()["accepted"], 1);
    last_copy(&service);
    lose_disk(&mut service, &["config.toml", "node.key", "certs"]);
    (service, bank)
}

#[test]
fn a_restore_needs_no_file_of_the_log_before_its_checkpoint() {
    let (mut service, bank) = lost_after_checkpoint("archive.keep_local_days = 30");
    // The checkpoint is at the end of the second file. The first has the account and swap 1.
    fs::write(service.path("copies/00000001.log"), "unreadable").unwrap();
    fs::rename(service.path("copies/views-1.checkpoint"), service.path("checkpoint")).unwrap();
    assert_eq!(service.run("restore north").0, 2);
    fs::rename(service.path("checkpoint"), service.path("copies/views-1.checkpoint")).unwrap();
    assert!(service.ok("restore north").contains("2 files, 4 accepted reports"));
    service.start();
    let again = [1, 2, 4].map(|number| Report::swap(number).notional("5").reported("2027-01-25T11:00:00Z"));
    let answer = service.submit(&bank, &again.each_ref()).json();
    assert_eq!([&answer["accepted"], &answer["rejected"]], [1, 2], "{answer}");
}

#[test]
fn a_restore_that_fetches_the_whole_log_still_replays_only_what_follows_its_checkpoint() {
    let (mut service, _) = lost_after_checkpoint("");
    // A run has retired the swap that ended. The log does not say so, and a replay of its reports makes it live again.
    let live = |service: &Service| Store::open(&service.path("north")).unwrap().register().live(None).count();
    service.ok("restore north");
    assert_eq!(live(&service), 2);
    service.start();
    service.stop();
    service.ok("rebuild north");
    assert_eq!(live(&service), 3);
}
