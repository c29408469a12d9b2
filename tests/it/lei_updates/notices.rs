//! Who hears of an update, and what a peer's word can do.

use intertr::{
    Rulebook,
    internal::{
        access::Permit,
        admin::AdminCommand,
        federation::{
            Content, MemberRole, Notice, Statement,
            wire::{Request, Response},
        },
        lei_update::{Concern, UpdateStage},
    },
};
use serde_json::{Value, json};

use super::{TUESDAY, request};
use crate::support::{BANK, FUND, MILL, Report, date, day, network::Network, reference::lei, spy::Spy, uti};

#[test]
fn each_party_hears_of_its_own_derivatives_and_an_authority_beforehand() {
    let (network, [heir, authority, other]) =
        (Network::of(&["north", "south"]), ["HEIR", "AUTHORITY", "OTHER"].map(lei));
    let permit = Permit::Authority { authority: authority.parse().unwrap(), country: None };
    network.nodes["south"].act(None, AdminCommand::Permit { permit, from: Some(date(TUESDAY)), until: None }).unwrap();
    network.both_report(Report::swap(1), "north", "south");
    network.both_report(Report::swap(2).between(BANK, MILL), "north", "south");
    network.submit("south", &[&Report::swap(3).between(&other, MILL)]);
    network.update("north", request(&[BANK], &heir, "2026-12-16"));
    let told = |name, party, stage| {
        network.updates(name);
        network.wait_for_files(name);
        let files = network.files(name, party, &format!("lei-update-{stage}"));
        assert!(files.iter().all(|file| !file.contains("Deed")));
        Value::from_iter(files.iter().map(|file| serde_json::from_str::<Value>(file).unwrap()["utis"].take()))
    };
    assert_eq!(told("south", &authority, "approved"), json!([[uti(1), uti(2)]]));
    assert_eq!((told("south", FUND, "approved"), told("south", FUND, "applied")), (json!([[uti(1)]]), json!([])));
    network.run_day();
    network.run_day();
    assert_eq!((told("south", MILL, "applied"), told("south", &other, "")), (json!([[uti(2)]]), json!([])));
    assert_eq!(told("north", &heir, "applied"), json!([[uti(1), uti(2)]]));
}

#[test]
fn a_notice_waits_for_approval_where_that_is_configured() {
    let (mut network, heir) = (Network::of(&["north", "south"]), lei("HEIR"));
    network.config = "lei_updates.notices = 'after_approval'".parse().unwrap();
    network.start("south", Rulebook::default());
    let swap = network.both_report(Report::swap(1), "north", "south");
    network.update("north", request(&[BANK], &heir, TUESDAY));
    network.run_day();
    let update = network.updates("south").remove(0);
    assert_eq!((update.stage, &*network.parties("south")[0][1]), (UpdateStage::AwaitingApproval, BANK));
    assert!(!update.alerts.is_empty());
    network.approve("south", update.number);
    network.run_day();
    network.assert_reconciled("north", "south", &swap.between(&heir, FUND));
}

#[test]
fn a_notice_counts_once_and_only_from_a_repository_and_never_renames_our_own_client() {
    let (mut network, [heir, thief]) = (Network::of(&["north"]), ["HEIR", "THIEF"].map(lei));
    network.submit("north", &[&Report::swap(1), &Report::swap(2).between(FUND, MILL)]);
    let (key, watcher) = (network.enrol("spy", MemberRole::Repository), network.enrol("watcher", MemberRole::Observer));
    let notice = |author: &str, old: &str, new: &str| {
        let notice = Notice {
            number: 1,
            old: [old.parse().unwrap()].into(),
            new: new.parse().unwrap(),
            date: date(TUESDAY),
            closing_day: day(TUESDAY),
            utis: None,
            is_local: false,
        };
        Statement { author: author.parse().unwrap(), day: day(TUESDAY), content: Content::Notice(notice) }
    };
    let notices = vec![
        notice("watcher", MILL, &thief).sign(&watcher),
        notice("north", MILL, &thief).sign(&key),
        notice("spy", FUND, &heir).sign(&key),
        notice("spy", FUND, &heir).sign(&key),
        notice("spy", MILL, &thief).sign(&key),
    ];
    let mut spy = Spy::new(&key);
    spy.answer = Box::new(move |_| Response::Notices { notices: notices.clone() });
    let north = spy.dial(network.nodes["north"].address()).unwrap();
    let has_it = |response| matches!(response, Response::Notices { notices } if notices.len() == 1);
    while !has_it(spy.insist(north, &Request::Notices { after: Default::default() })) {}
    network.clock.set(network.today().next().start());
    assert_eq!(network.parties("north"), [[BANK, &heir], [FUND, MILL]]);
    assert_eq!(network.concerns("north"), [Concern::OwnClient, Concern::Contradicted]);
}
