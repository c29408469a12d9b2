//! Article 1(1)(c), and the answer of Article 1(3).

use intertr::{
    Category, Rulebook, Verdict,
    internal::{access::Permit, admin::AdminCommand, simulation::DriveNode},
};

use crate::support::{BANK, FUND, MILL, Report, at, date, network::Network, reference::lei, texts, uti, xml};

fn permit(network: &Network, permit: Permit, from: &str, until: Option<&str>) {
    network.nodes["north"]
        .act(None, AdminCommand::Permit { permit, from: Some(date(from)), until: until.map(date) })
        .unwrap();
}

fn onboarded(submitters: &[&str]) -> Network {
    let network = Network::of(&["north"]);
    submitters
        .iter()
        .for_each(|lei| permit(&network, Permit::Onboarded { submitter: lei.parse().unwrap() }, "2026-01-01", None));
    network
}

fn mandate(from: &str, to: &str) -> Permit {
    Permit::Mandate { from: from.parse().unwrap(), to: to.parse().unwrap() }
}

fn send(network: &Network, sender: &str, file: &str) -> Vec<Verdict> {
    network.nodes["north"].submit("a<b>.xml", Some(sender.parse().unwrap()), file.as_bytes()).unwrap()
}

/// The codes of the bank's swap, with `sender` as its submitter.
fn codes(network: &Network, sender: &str, swap: Report) -> String {
    let verdict = send(network, sender, &xml(&[&swap.with("PARTIES/SubmitgAgt/LEI", sender)])).remove(0);
    verdict.rules.iter().map(|rule| rule.id.as_str()).collect()
}

#[test]
fn the_submitter_must_be_onboarded_and_be_the_sender() {
    let network = onboarded(&[MILL]);
    assert_eq!(codes(&network, BANK, Report::swap(1)), "EMIR-AUTH-001");
    assert_eq!(codes(&network, MILL, Report::swap(1).between(MILL, FUND)), "");
    let network = onboarded(&[BANK, MILL]);
    assert_eq!(send(&network, MILL, &xml(&[&Report::swap(1)]))[0].rules[0].id, "EMIR-AUTH-001");
}

#[test]
fn a_mandate_holds_on_its_own_days_until_it_is_withdrawn_and_outlasts_a_restart() {
    let mut network = onboarded(&[MILL]);
    permit(&network, mandate(BANK, MILL), "2026-12-16", Some("2026-12-17"));
    permit(&network, mandate(BANK, MILL), "2026-12-19", None);
    network.nodes["north"]
        .act(None, AdminCommand::Withdraw { permit: mandate(BANK, MILL), from: Some(date("2026-12-20")) })
        .unwrap();
    network.start("north", Rulebook::default());
    let accepted = (15..=20).filter(|day| {
        network.clock.set(at(&format!("2026-12-{day}T23:00:00Z")));
        codes(&network, MILL, Report::swap(*day)).is_empty()
    });
    assert_eq!(accepted.collect::<Vec<_>>(), [16, 17, 19]);
}

#[test]
fn field_1_3_alone_proves_nothing() {
    let (agent, network) = (lei("AGENT"), onboarded(&[MILL, &lei("AGENT")]));
    let claimed = |number| Report::swap(number).with("PARTIES/NttyRspnsblForRpt/LEI", MILL);
    permit(&network, mandate(MILL, &agent), "2026-01-01", None);
    assert_eq!([codes(&network, MILL, claimed(1)), codes(&network, &agent, claimed(2))], ["EMIR-AUTH-002"; 2]);
    permit(
        &network,
        Permit::Responsible { entity: MILL.parse().unwrap(), counterparty: BANK.parse().unwrap() },
        "2026-01-01",
        None,
    );
    assert_eq!([codes(&network, MILL, claimed(1)), codes(&network, &agent, claimed(2))], [""; 2]);
}

#[test]
fn a_stranger_gets_the_same_verdict_whether_or_not_the_derivative_exists() {
    let network = onboarded(&[BANK, MILL]);
    assert_eq!(codes(&network, BANK, Report::swap(1)), "");
    let probe = |report: Report| send(&network, MILL, &xml(&[&report])).remove(0);
    let [known, unknown] =
        [1, 2].map(|number| Report::swap(number).between(BANK, MILL).with("PARTIES/SubmitgAgt/LEI", MILL));
    assert_eq!(probe(known.clone()).rules, probe(unknown.clone()).rules);
    assert_eq!(probe(known.margin("2026-12-15", None)).rules, probe(unknown.margin("2026-12-15", None)).rules);
    assert_eq!(probe(known.then("EROR", "2026-12-15")).category, Some(Category::Permission));
    assert!(network.files("north", BANK, "answer").iter().all(|answer| !answer.contains("RJCT")));
}

#[test]
fn the_sender_is_answered_with_a_status_for_every_report() {
    let network = onboarded(&[BANK]);
    let file =
        xml(&[&Report::swap(1), &Report::swap(2).then("TERM", "2026-12-15"), &Report::swap(3).between(FUND, BANK)]);
    send(&network, BANK, &file);
    send(&network, BANK, &file.replace("PHYS", "x"));
    let [verdicts, corrupt] = &network.files("north", BANK, "north_answer_")[..] else { panic!("not two answers") };
    assert_eq!(texts(verdicts, "UnqTxIdr"), [1, 2, 3].map(uti));
    assert_eq!(texts(verdicts, "Sts"), ["ACPT", "RJCT", "RJCT"]);
    assert_eq!(
        texts(verdicts, "Id").into_iter().filter(|id| !id.is_empty()).collect::<Vec<_>>(),
        ["EMIR-VR-2151-02", "EMIR-AUTH-001"]
    );
    assert!(texts(verdicts, "Desc")[0].starts_with("Logical: Termntn: TERM is for a derivative"));
    let totals = |answer| {
        ["RptsAccptd", "RptsRjctd", "TxsAccptd", "TxsRjctd"].map(|of| texts(answer, &format!("TtlNbOf{of}")).remove(0))
    };
    assert_eq!([totals(verdicts), totals(corrupt)], [["1", "0", "1", "2"], ["0", "1", "0", "0"]]);
    assert_eq!(
        (texts(corrupt, "Sts"), texts(corrupt, "MsgRptId").remove(0)),
        (vec!["CRPT".into(); 2], "a<b>.xml".into())
    );
    assert!(network.files("north", FUND, "").is_empty());
}

#[test]
fn a_repository_applies_every_rule_but_those_that_its_config_switches_off() {
    let mut network = onboarded(&[BANK]);
    network.categories = vec![Category::Logical, Category::Business];
    network.config = "verification.disabled_rules = ['EMIR-VR-2037-01']".parse().unwrap();
    network.start("north", Rulebook::default());
    assert_eq!(
        codes(&network, BANK, Report::swap(1).without("TX/TradClr/IntraGrp").without("TX/SttlmDt")),
        "EMIR-VR-2046-01"
    );
}
