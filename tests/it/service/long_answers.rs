//! Answers that are too long to be sorted in memory.

use reqwest::Method;

use crate::{
    reading::zip,
    support::{
        BANK, FUND, MILL, Report,
        service::{Answer, Service},
        swaps, texts, xml,
    },
};

/// Enough that their findings pass the 4 MiB that are sorted in memory.
const REPORTS: u32 = 6_600;

/// The bank reports for itself, the fund and the mill in turn. It has a mandate from neither.
fn faulty(number: u32) -> Report {
    Report::swap(number)
        .between([MILL, BANK, FUND][number as usize % 3], "TESTFUND000000000100")
        .with("PARTIES/SubmitgAgt/LEI", BANK)
        .with("TX/ExctnTmStmp", "2030-01-02T10:00:00Z")
        .with("TX/XprtnDt", "2020-01-02")
        .with("TX/SttlmDt", "2020-01-01")
        .with("TX/MstrAgrmt/Vrsn", "2099")
        .reported("2029-01-02T10:00:00Z")
}

#[test]
fn a_long_answer_is_grouped_by_parties_in_the_outbox_over_the_api_and_at_the_end_of_the_day() {
    let mut service = Service::running("");
    let bank = service.account(BANK, "firm");
    let reports = Vec::from_iter((0..REPORTS).map(faulty));
    let file = zip(&[("a.xml", xml(&Vec::from_iter(&reports)).as_bytes()), ("b.xml", b"<broken")]);
    let sent = Answer::to(service.request(Method::POST, "/v1/submissions", &bank).body(file)).unwrap();
    assert_eq!(sent.json()["rejected"], REPORTS + 1);
    service.go_to(16);

    let outbox = service.outbox(BANK);
    let of_kind = |kind: &str| outbox.iter().find(|(name, _)| name.contains(kind)).unwrap().1;
    let answer = of_kind("_answer_");
    let by_counterparty = [1, 2, 0].into_iter().flat_map(|first| (first..REPORTS).step_by(3));
    assert_eq!(swaps(answer), Vec::from_iter(by_counterparty));
    assert_eq!(texts(answer, "TtlNbOfTxsRjctd"), ["6600", "2200", "2200", "2200"]);
    assert_eq!(texts(answer, "TtlNbOfRptsRjctd"), ["1", "1", "0", "0", "0"]);
    assert!(answer.len() > 6 << 20, "{}", answer.len());
    assert!(of_kind("_rejections_") == answer);
    let fetched = Answer::to(service.request(Method::GET, &sent.location.unwrap(), &bank)).unwrap();
    assert!(fetched.text == *answer);
}
