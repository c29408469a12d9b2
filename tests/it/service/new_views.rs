//! After an upgrade that gives a view a new revision, the node serves at once and changes over by itself.

use std::fs;

use intertr::internal::store::Store;
use serde_json::json;

use crate::{
    storage::set_earlier_revision,
    support::{
        BANK, FUND, Report,
        fuzz::contents,
        service::{Answer, Service, eventually, federate, member, own_loopback},
        xml,
    },
};

fn has_swapped(service: &Service) -> bool {
    let status = service.status();
    status.is_object() && status["new_views"].is_null()
}

#[test]
fn a_node_serves_without_its_old_log_and_swaps_while_files_come_in() {
    let mut service = Service::with("");
    // The address must outlast the swap, and the certificate names only this one of loopback.
    let free = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    fs::write(service.path("north/config.toml"), format!("api.listen = '{free}'\narchive.url = '../copies'")).unwrap();
    service.start();
    let bank = service.account(BANK, "firm");
    service.submit(&bank, &[&Report::swap(1)]);
    service.ok("archive north");
    service.go_to(16);
    service.stop();
    ["register", "books"].iter().for_each(|view| set_earlier_revision(&service.path("north"), view));

    // Without the first file of the log no view can be made, so it is the old ones that serve.
    fs::remove_file(service.path("north/log/00000001.log")).unwrap();
    fs::rename(service.path("copies/00000001.log"), service.path("first.log")).unwrap();
    service.start();
    assert_eq!(service.status()["new_views"]["views"], json!(["register", "books"]));
    assert!(service.run("status north").1.contains("making the register and the books again"));
    assert_eq!(service.submit(&bank, &[&Report::swap(1).notional("5"), &Report::swap(2)]).json()["accepted"], 1);
    eventually("the failure shows", || service.troubles().contains(&"views".into()));
    service.process = None;

    fs::rename(service.path("first.log"), service.path("copies/00000001.log")).unwrap();
    service.spawn();
    let mut acknowledged = 2;
    let mut send_next = |service: &Service| {
        // A file whose answer the swap cuts off is sent again, and is not taken twice.
        let file = xml(&[&Report::swap(acknowledged + 1)]);
        let answer = Answer::to(service.request(reqwest::Method::POST, "/v1/submissions", &bank).body(file));
        acknowledged +=
            u32::from(answer.is_ok_and(|answer| matches!(answer.status, 200 | 201) && answer.json()["accepted"] == 1));
    };
    eventually("the swap", || {
        send_next(&service);
        service.log().contains("new views have replaced the old") && has_swapped(&service)
    });
    send_next(&service);
    assert!(service.troubles().is_empty());
    service.stop();

    let folder = service.path("north");
    fs::copy(service.path("copies/00000001.log"), folder.join("log/00000001.log")).unwrap();
    let store = Store::open(&folder).unwrap();
    assert!(acknowledged > 2);
    assert_eq!(store.register().live(None).count(), acknowledged as usize);
    let swapped = contents(&store);
    drop(store);
    assert_eq!(contents(&Store::rebuild(&folder, None).unwrap()), swapped);
}

#[test]
fn the_swap_waits_for_the_end_of_a_run() {
    let host = own_loopback();
    let mut members = [("north", 7400), ("south", 7401)].map(|(name, port)| member(name, &format!("{host}:{port}")));
    federate(&members);
    members.iter_mut().for_each(Service::spawn);
    members.iter_mut().for_each(|member| drop(member.wait_until_idle()));
    let [north, south] = &mut members;
    north.submit(&north.account(BANK, "firm"), &[&Report::swap(1)]);
    south.submit(&south.account(FUND, "firm"), &[&Report::swap(1).other_side()]);
    // South is a day behind, so north's run waits for it.
    north.ok("clock north 2026-12-16T06:00:00Z");
    eventually("north's run", || north.status()["last_run"]["day"] == "2026-12-16");
    north.stop();
    set_earlier_revision(&north.path("north"), "register");
    north.spawn();

    let mut entries_read = 0;
    for _ in 0..3 {
        eventually("the new register has read all", || {
            assert!(!has_swapped(north));
            let progress = north.status()["new_views"].take();
            let read = progress["entries_read"].as_u64().unwrap_or(0);
            let has_read_more = read > entries_read && progress["entries"] == read;
            entries_read = if has_read_more { read } else { entries_read };
            has_read_more
        });
        north.account(BANK, "reader");
    }
    south.ok("clock north 2026-12-16T06:00:00Z");
    eventually("the swap", || has_swapped(north));
    assert_eq!(north.wait_until_idle()["last_run"]["totals"]["paired"], 1);
}
