//! Permits for many clients at once.

use std::fs;

use crate::support::{BANK, FUND, Report, reference::lei, service::Service};

fn client(number: usize) -> String {
    lei(&format!("CLIENT{number}X"))
}

fn import(service: &Service, text: &str) -> (i32, String) {
    fs::write(service.path("permits.csv"), text).unwrap();
    service.run("permit import north permits.csv")
}

#[test]
fn a_file_of_mandates_is_given_whole_or_not_at_all() {
    let service = Service::running("");
    let bank = service.account(BANK, "firm");
    let rows = String::from_iter((0..300).map(|number| format!("mandate,{},{BANK},,\n", client(number))));
    let mandates = format!("kind,by,to,from,until\n{rows}");
    for (last_row, cause) in [
        (format!("grant,{FUND},{BANK},2026-12-20,2026-12-19"), "permit 301: its last day is before its first"),
        (format!("grant,{FUND},TESTBANK000000000100,,"), "permit 301: "),
        (format!("favour,{FUND},{BANK},,"), "permit 301: "),
        (rows.repeat(33), "over 10000 permits"),
    ] {
        let (status, text) = import(&service, &format!("{mandates}{last_row}"));
        assert!(status != 0 && text.contains(cause), "{text}");
    }
    assert_eq!(service.ok("permit list north"), "");

    assert_eq!(import(&service, &mandates), (0, "Permits put on record: 300.\n".into()));
    assert_eq!(import(&service, &format!("to,by,kind\n{BANK},{FUND},grant")).0, 0);
    assert_eq!(service.ok("permit list north").lines().count(), 301);
    for (number, accepted) in [(0, 1), (299, 1), (300, 0)] {
        let report = Report::swap(number as u32).between(&client(number), FUND).with("PARTIES/SubmitgAgt/LEI", BANK);
        assert_eq!(service.submit(&bank, &[&report]).json()["accepted"], accepted);
    }
}
