//! Derivatives of different firms that share a UTI. What one firm is told does not depend on the others'.

use intertr::internal::{
    access::{Permit, Permits, Validity},
    verify::Sender,
};

use crate::{
    margins::Counting,
    support::{BANK, FUND, MILL, Report, check, checker, date, reference::lei, service::Service, xml},
};

const TODAY: &str = "2026-12-15";

/// Their LEIs sort before the bank's.
fn rivals(count: usize) -> Vec<String> {
    (0..count).map(|number| lei(&format!("A{number:03}"))).collect()
}

/// A swap with the one UTI of these tests, which the mill submits for a counterparty.
fn by_mill(counterparty: &str) -> Report {
    Report::swap(1).between(counterparty, FUND).with("PARTIES/SubmitgAgt/LEI", MILL)
}

/// What the mill is told when it names itself as counterparty 1 of a trade report, and of a margin report.
fn answers(service: &Service, token: &str) -> [String; 2] {
    [by_mill(MILL).then("MODI", TODAY), by_mill(MILL).margin(TODAY, None)].map(|report| {
        let sent = service.post("/v1/submissions?again=true", token, &xml(&[&report]));
        service.get(&sent.location.unwrap(), token).json()["verdicts"][0]["rules"].to_string()
    })
}

/// A running node at which the mill has reported the bank's swap, and the mill's token.
fn node_with_the_banks_swap() -> (Service, String) {
    let service = Service::running("");
    let mill = service.account(MILL, "firm");
    service.ok(&format!("permit give north mandate --by {BANK} --to {MILL}"));
    assert_eq!(service.submit(&mill, &[&by_mill(BANK)]).json()["accepted"], 1);
    (service, mill)
}

#[test]
fn a_changed_counterparty_1_is_named_however_many_rivals_hold_the_uti() {
    let (service, mill) = node_with_the_banks_swap();
    let alone = answers(&service, &mill);
    assert!(alone[0].contains("1004-05") && alone[1].contains("3004-04"), "{alone:?}");
    for rival in rivals(17) {
        let token = service.account(&rival, "firm");
        assert_eq!(service.submit(&token, &[&Report::swap(1).between(&rival, FUND)]).json()["accepted"], 1);
    }
    assert_eq!(answers(&service, &mill), alone);
}

#[test]
fn a_former_submitter_is_not_told_that_the_derivative_is_still_there() {
    let (service, mill) = node_with_the_banks_swap();
    service.ok(&format!("permit withdraw north mandate --by {BANK} --to {MILL}"));
    for answer in answers(&service, &mill) {
        assert!(
            answer.contains("EMIR-VR") && !answer.contains("as first reported") && !answer.contains("004-0"),
            "{answer}"
        );
    }
}

#[test]
fn the_search_passes_rivals_without_reading_them() {
    let mut register = Counting::default();
    let mut swaps: Vec<_> = rivals(200).iter().map(|rival| Report::swap(1).between(rival, FUND)).collect();
    swaps.push(by_mill(BANK));
    register.submit(&[xml(&Vec::from_iter(&swaps))], None);

    let (mut permits, term) = (Permits::default(), Validity { from: date("2026-01-01"), until: None });
    let [bank, mill] = [BANK, MILL].map(|lei| lei.parse().unwrap());
    permits.give(Permit::Onboarded { submitter: mill }, term);
    permits.give(Permit::Responsible { entity: mill, counterparty: bank }, term);
    let sender = Sender { lei: mill, permits: &permits };
    let codes = register.submit(&[xml(&[&by_mill(MILL).then("MODI", TODAY)])], Some(sender));
    assert!(codes[0].contains("1004-05"), "{codes:?}");
    assert!(register.reads.get() < 10, "{}", register.reads.get());
}

#[test]
fn a_namesake_is_found_behind_many_old_derivatives_of_the_same_firm() {
    let old = |second: &str| {
        let swap = by_mill(BANK).with("PARTIES/OthrCtrPty/IdTp/Lgl/Id/LEI", second);
        swap.with("TX/ExctnTmStmp", "2020-01-06T10:00:00Z")
    };
    let mut swaps: Vec<_> = rivals(20).iter().map(|second| old(second)).collect();
    swaps.push(old(FUND));
    let mut checker = checker().with_categories(&[intertr::Category::Logical]);
    assert!(check(&mut checker, &Vec::from_iter(&swaps)).iter().all(|verdict| verdict.is_accepted()));
    let verdict = check(&mut checker, &[&by_mill(MILL).then("MODI", TODAY)]).remove(0);
    assert!(verdict.rules.iter().any(|rule| rule.id == "EMIR-VR-1004-05"), "{verdict:?}");
}
