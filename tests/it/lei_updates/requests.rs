//! Which requests are taken, and the deadlines that then run.

use intertr::internal::{
    access::Permit,
    admin::{AdminCommand, LiveRequest},
    error::NodeError,
    lei_update::{Concern, UpdateDeadline, UpdateRequest, UpdateStage},
    simulation::DriveNode,
};

use super::{TUESDAY, only, request};
use crate::support::{BANK, FUND, MILL, Report, at, date, day, network::Network, reference::lei, uti};

fn refusal(network: &Network, request: UpdateRequest, asker: Option<&str>) -> String {
    match network.nodes["north"].ask_for_lei_update(request, asker.map(|lei| lei.parse().unwrap())) {
        Err(NodeError::Refused(refusal)) => refusal.0,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_request_is_refused_with_its_cause() {
    let (network, heir) = (Network::of(&["north"]), lei("HEIR"));
    network.submit("north", &[&Report::swap(1), &Report::swap(1).between(MILL, &lei("OTHER"))]);
    let mistyped = BANK.replace("47", "48");
    let cases = [
        (request(&[BANK], &mistyped, TUESDAY), None, "check digits"),
        (request(&[&mistyped], &heir, TUESDAY), None, "check digits"),
        (request(&[BANK], BANK, TUESDAY), None, "both old and new"),
        (UpdateRequest { date: "+20266-12-15".parse().unwrap(), ..request(&[BANK], &heir, TUESDAY) }, None, "years"),
        (request(&[], &heir, TUESDAY), None, "old must list"),
        (UpdateRequest { evidence: " ".into(), ..request(&[BANK], &heir, TUESDAY) }, None, "evidence"),
        (only(&[1, 2], request(&[BANK], &heir, TUESDAY)), Some(BANK), &*uti(2)),
        (request(&[BANK], MILL, TUESDAY), None, "two derivatives"),
        (request(&[BANK, MILL], &heir, TUESDAY), None, "two derivatives"),
        (request(&[BANK], &heir, TUESDAY), Some(MILL), "the asker is neither"),
        (request(&[FUND], &heir, TUESDAY), Some(BANK), "the asker is neither"),
    ];
    for (request, asker, cause) in cases {
        let refusal = refusal(&network, request, asker);
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(network.updates("north").is_empty());
}

#[test]
fn a_clash_that_nobody_can_mend_raises_an_alert_and_stops_nothing_else() {
    let (network, heir) = (Network::of(&["north"]), lei("HEIR"));
    let mistake = Report::swap(1).between(&heir, FUND);
    network.submit("north", &[&Report::swap(1), &mistake, &mistake.then("EROR", TUESDAY)]);
    let sides = [(2, BANK), (3, MILL)].map(|(number, old)| Report::swap(number).between(old, FUND).in_portfolio("P1"));
    network.submit("north", &sides.each_ref());
    network.submit("north", &sides.map(|side| side.margin("2026-12-14", Some("5"))).each_ref());
    network.update("north", request(&[BANK, MILL], &heir, TUESDAY));
    network.run_day();
    assert_eq!(Vec::from_iter(network.parties("north").iter().map(|[first, _]| first)), [BANK, &heir, &heir, &heir]);
    assert_eq!(network.concerns("north"), [Concern::Clash, Concern::PortfolioClash]);
}

#[test]
fn a_file_that_is_no_request_is_refused_with_its_place() {
    let text = format!(r#"{{"old": ["{BANK}"], "new": "{MILL}", "date": "{TUESDAY}", "evidence": "Deed of merger"}}"#);
    let read = |bytes: &[u8]| UpdateRequest::read(bytes).unwrap();
    let wide: Vec<_> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(read(&wide), Ok(request(&[BANK], MILL, TUESDAY)));
    for wrong in [text.replace("}", r#", "uti": []}"#), text.replace(TUESDAY, "15/12/2026"), text.replace(MILL, "mill")]
    {
        assert!(read(wrong.as_bytes()).unwrap_err().0.contains("at line 1 column"));
    }
}

#[test]
fn the_answer_shows_only_what_the_asker_may_see() {
    let (network, [heir, agent]) = (Network::of(&["north"]), ["HEIR", "AGENT"].map(lei));
    network.submit("north", &[&Report::swap(1), &Report::swap(2).between(MILL, BANK)]);
    let mandate = Permit::Mandate { from: heir.parse().unwrap(), to: agent.parse().unwrap() };
    network.nodes["north"]
        .act(None, AdminCommand::Permit { permit: mandate, from: Some(date(TUESDAY)), until: None })
        .unwrap();
    let told = |asker: &str| {
        let answer = network.nodes["north"].ask_for_lei_update(request(&[BANK], &heir, TUESDAY), asker.parse().ok());
        answer.unwrap().to_change
    };
    assert_eq!([BANK, &heir, &agent, "the operator"].map(told), [1, 0, 0, 2]);
}

#[test]
fn a_counterparty_asks_for_an_entity_outside_the_union_and_only_its_own_derivatives_change() {
    let (network, [overseas, heir]) = (Network::of(&["north", "south"]), ["OVERSEAS", "HEIR"].map(lei));
    let side = |first| Report::swap(1).between(first, &overseas).with("PARTIES/OthrCtrPty/RptgOblgtn", "false");
    network.submit("north", &[&side(BANK), &side(MILL)]);
    network.submit("south", &[&side(FUND)]);
    let answer = network.nodes["north"].ask_for_lei_update(request(&[&overseas], &heir, TUESDAY), BANK.parse().ok());
    network.approve("north", answer.unwrap().number);
    network.run_day();
    assert_eq!(network.parties("north"), [[BANK, &heir], [MILL, &overseas]]);
    assert_eq!(network.parties("south"), [[FUND, &overseas]]);
}

#[test]
fn nothing_changes_without_approval_or_before_the_date() {
    let (network, [declined, heir]) = (Network::of(&["north"]), ["DECLINED", "HEIR"].map(lei));
    network.submit("north", &[&Report::swap(1)]);
    let node = &network.nodes["north"];
    let number = node.ask_for_lei_update(request(&[BANK], &declined, TUESDAY), None).unwrap().number;
    network.update("north", request(&[BANK], &heir, "2026-12-19"));
    network.run_day();
    node.act(None, LiveRequest::DeclineLeiUpdate(number)).unwrap();
    assert!(matches!(node.approve_lei_update(number), Err(NodeError::Refused(_))));
    network.clock.set(at("2026-12-21T23:00:00Z"));
    assert_eq!(network.parties("north"), [[BANK, FUND]]);
    network.clock.set(at("2026-12-22T00:00:00Z"));
    assert_eq!(network.parties("north"), [[&heir, FUND]]);
    assert_eq!(network.updates("north")[1].stage, UpdateStage::Applied { day: day("2026-12-21"), derivatives: 1 });
}

#[test]
fn each_deadline_raises_an_alert_before_it_is_missed() {
    let network = Network::of(&["north"]);
    network.nodes["north"].ask_for_lei_update(request(&[BANK], MILL, TUESDAY), None).unwrap();
    let (near, missed) = (Concern::Near, Concern::Missed);
    let days = [
        ("2026-12-17", None),
        ("2026-12-18", Some(near(UpdateDeadline::Broadcast))),
        ("2026-12-22", None),
        ("2026-12-23", Some(missed(UpdateDeadline::Broadcast))),
        ("2027-01-11", Some(near(UpdateDeadline::Authorities))),
        ("2027-01-12", Some(near(UpdateDeadline::Application))),
        ("2027-01-14", Some(missed(UpdateDeadline::Authorities))),
        ("2027-01-15", Some(missed(UpdateDeadline::Application))),
    ];
    let mut expected = Vec::new();
    for (day, concern) in days {
        network.clock.set(at(&format!("{day}T09:00:00Z")));
        expected.extend(concern);
        assert_eq!(network.concerns("north"), expected, "{day}");
    }
}
