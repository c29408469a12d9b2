//! Ways in which one firm could learn of another's derivatives.

use serde_json::json;

use crate::support::{BANK, FUND, MILL, Report, reference::lei, service::Service, swaps, uti};

fn request(service: &Service, token: &str, old: &[&str], new: &str) -> crate::support::service::Answer {
    let request = json!({"old": old, "new": new, "date": "2026-12-15", "evidence": "Deed"});
    service.post("/v1/lei-updates", token, &request.to_string())
}

#[test]
fn a_firm_that_claims_to_succeed_another_learns_nothing_until_that_is_approved() {
    let service = Service::running("");
    let [bank, mill] = [BANK, MILL].map(|lei| service.account(lei, "firm"));
    service.submit(&bank, &[&Report::swap(1), &Report::swap(2)]);
    let number = request(&service, &mill, &[BANK], MILL).json()["number"].take();
    let confirm = |token, body: &str| service.post(&format!("/v1/lei-updates/{number}/confirmation"), token, body);
    let of = |swap| json!({"utis": [uti(swap)]}).to_string();
    assert_eq!(
        [confirm(&mill, ""), confirm(&mill, &of(1)), confirm(&mill, &of(3))].map(|answer| answer.status),
        [404; 3]
    );
    // Nor does the bank learn of a request that nobody has made for it.
    assert_eq!(confirm(&bank, "").status, 404);
    service.ok(&format!("lei approve north {number}"));
    assert_eq!(confirm(&mill, "").json()["confirmed"], 2);
}

#[test]
fn a_clash_of_utis_tells_nothing_of_a_rivals_derivative() {
    let service = Service::running("");
    let [bank, mill] = [BANK, MILL].map(|lei| service.account(lei, "firm"));
    service.submit(&bank, &[&Report::swap(1)]);
    service.submit(&mill, &[&Report::swap(1).between(MILL, FUND)]);
    for (old, new) in [(&[MILL][..], BANK), (&[MILL, BANK], &lei("HEIR"))] {
        let answer = request(&service, &mill, old, new);
        assert_eq!(answer.status, 201, "{}", answer.text);
        assert!(service.run(&format!("lei approve north {}", answer.json()["number"])).1.contains("two derivatives"));
    }
}

#[test]
fn a_successor_inherits_the_history_of_its_own_derivative_alone() {
    let mut service = Service::running("");
    let heir = lei("HEIR");
    let [bank, successor] = [BANK, &heir].map(|lei| service.account(lei, "firm"));
    let old =
        |other| Report::swap(1).between(BANK, other).with("TX/ExctnTmStmp", "2023-03-01T10:00:00Z").on("2023-03-01");
    let stays = old(MILL).notional("777");
    let answer = service.submit(&bank, &[&old(FUND), &stays, &stays.then("TERM", "2026-12-14")]);
    assert_eq!(answer.json()["accepted"], 3, "{}", service.get(&answer.location.clone().unwrap(), &bank).text);
    service.ok(&format!("lei approve north {}", request(&service, &bank, &[BANK], &heir).json()["number"]));
    service.go_to(16);
    let history = service.get(&format!("/v1/derivatives/{}/history", uti(1)), &successor).text;
    assert!(history.contains(FUND) && !history.contains(MILL) && !history.contains("777"), "{history}");
}

/// The swaps in a party's trade states, on the disk. The API must list and serve just the files that are there.
fn states_of(service: &Service, party: &str, token: &str) -> Vec<u32> {
    let files = service.outbox(party);
    let listed = service.get("/v1/files", token).json()["files"].take();
    let listed = Vec::from_iter(listed.as_array().unwrap().iter().map(|file| file["name"].as_str().unwrap()));
    assert_eq!(listed, Vec::from_iter(files.keys()));
    files.iter().filter(|(name, _)| name.contains("_trade-state_")).flat_map(|(_, text)| swaps(text)).collect()
}

#[test]
fn a_withdrawn_grant_takes_its_files_with_it_and_leaves_the_rest() {
    let mut service = Service::running("");
    let (auditor, authority) = (lei("AUDITOR"), lei("AUTHORITY"));
    let [bank, mill] = [BANK, MILL].map(|lei| service.account(lei, "firm"));
    let (reader, supervisor) = (service.account(&auditor, "reader"), service.account(&authority, "authority"));
    service.submit(&bank, &[&Report::swap(1)]);
    service.submit(&mill, &[&Report::swap(2).between(MILL, FUND)]);
    for holder in [MILL, &auditor] {
        service.ok(&format!("permit give north grant --by {BANK} --to {holder}"));
    }
    service.ok(&format!("lei approve north {}", request(&service, &bank, &[FUND], BANK).json()["number"]));
    service.go_to(16);
    assert_eq!((states_of(&service, MILL, &mill), states_of(&service, &auditor, &reader)), (vec![1, 2], vec![1]));
    let name = format!("north_trade-state_{MILL}_2026-12-15_v1_p1.xml");
    let kept = service.outbox(MILL)[&name].clone();

    service.ok(&format!("permit withdraw north grant --by {BANK} --to {MILL}"));
    assert_eq!(service.get(&format!("/v1/files/{name}"), &mill).status, 404);
    service.wait_until_idle();
    assert_eq!(states_of(&service, MILL, &mill), [2]);
    assert!(service.outbox(MILL).values().all(|text| !text.contains(&uti(1))));
    // Whatever put it back there, the API does not serve it.
    std::fs::write(service.path(&format!("north/drop/{MILL}/outbox/{name}")), kept).unwrap();
    assert_eq!(service.get(&format!("/v1/files/{name}"), &mill).status, 404);

    service.ok(&format!("permit withdraw north grant --by {BANK} --to {auditor} --from 2026-12-17"));
    assert_eq!(states_of(&service, &auditor, &reader), [1]);
    service.go_to(17);
    assert_eq!((service.outbox(&auditor).len(), states_of(&service, MILL, &mill)), (0, vec![2, 2]));

    assert_eq!(states_of(&service, &authority, &supervisor), [1, 2, 1, 2]);
    service.stop();
    service.ok("account revoke north 4");
    assert_eq!(service.outbox(&authority).len(), 0);
}
