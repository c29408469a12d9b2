//! Files that come by SFTP.

use std::fs;

use crate::support::{
    BANK, FUND, Report,
    service::{Service, eventually},
    swaps, texts, xml,
};

fn sent(service: &Service, kind: &str) -> Vec<String> {
    let mut paths = Vec::from_iter(
        fs::read_dir(service.path(&format!("north/drop/{BANK}/outbox"))).unwrap().map(|entry| entry.unwrap().path()),
    );
    paths.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with(&format!("north_{kind}_")));
    paths.sort();
    paths.iter().map(|path| fs::read_to_string(path).unwrap()).collect()
}

#[test]
fn a_file_is_taken_only_once_it_is_whole() {
    let service = Service::running("drop_folders.settle_seconds = 0");
    service.account(BANK, "firm");
    let (inbox, file) = (service.path(&format!("north/drop/{BANK}/inbox")), |number| xml(&[&Report::swap(number)]));
    let zipped = crate::reading::zip(&[("a.xml", file(3).as_bytes())]);
    for (name, bytes) in [
        ("half.xml", &file(1).as_bytes()[..900]),
        ("half.zip", &zipped[..500]),
        ("empty.xml", b""),
        ("a.xml.filepart", file(4).as_bytes()),
        ("whole.xml", file(2).as_bytes()),
    ] {
        fs::write(inbox.join(name), bytes).unwrap();
    }
    eventually("the whole one is taken", || !inbox.join("whole.xml").exists());
    assert_eq!((fs::read_dir(&inbox).unwrap().count(), sent(&service, "answer").len()), (4, 1));
    fs::write(inbox.join("half.xml"), file(1)).unwrap();
    fs::write(inbox.join("half.zip"), zipped).unwrap();
    fs::write(inbox.join("repeat.xml"), file(2)).unwrap();
    eventually("the rest is taken", || fs::read_dir(&inbox).unwrap().count() == 2);
    let answers = sent(&service, "answer");
    assert_eq!(
        std::collections::BTreeSet::from_iter(answers.iter().flat_map(|answer| swaps(answer))),
        [1, 2, 3].into()
    );
    assert!(answers.len() == 3 && answers.iter().all(|answer| texts(answer, "Sts") == ["ACPT"]));
}

#[test]
fn a_link_leads_nowhere_and_what_is_refused_stays_with_its_cause() {
    let service = Service::running("drop_folders.settle_seconds = 0\nlimits.file_mib = 1");
    let bank = service.account(BANK, "firm");
    let (folder, secret) = (service.path(&format!("north/drop/{BANK}")), service.path("secret.xml"));
    fs::write(&secret, xml(&[&Report::swap(1).between(FUND, BANK)])).unwrap();
    ["inbox", "outbox"]
        .iter()
        .for_each(|box_| std::os::unix::fs::symlink(&secret, folder.join(box_).join("link.xml")).unwrap());
    fs::write(folder.join("inbox/large.xml"), vec![b' '; 2 << 20]).unwrap();
    let refused = || {
        fs::read_dir(folder.join("inbox"))
            .unwrap()
            .filter(|entry| entry.as_ref().unwrap().path().extension().unwrap() == "refused")
            .count()
    };
    eventually("both are refused", || refused() == 2);
    let causes = sent(&service, "refusal").concat();
    assert!(
        causes.contains(r#""error":"the limit is 1 MiB"#)
            && causes.contains("plain file")
            && sent(&service, "answer").is_empty()
    );
    assert_eq!(service.get("/v1/files/link.xml", &bank).status, 404);
}

#[test]
fn a_file_that_came_before_midnight_is_in_that_days_reports_however_late_it_is_taken() {
    let mut service = Service::running("drop_folders.settle_seconds = 600");
    service.account(BANK, "firm");
    let file = service.path(&format!("north/drop/{BANK}/inbox/late.xml"));
    fs::write(&file, xml(&[&Report::swap(1)])).unwrap();
    eventually("the time to answer it is running", || {
        let status = service.status();
        let time = |value: &serde_json::Value| crate::support::at(value.as_str().unwrap());
        time(&status["deadlines"]["answer"]) < time(&status["now"]) + chrono::TimeDelta::minutes(60)
    });
    service.ok("clock north 2026-12-16T06:00:00Z");
    service.configure("drop_folders.settle_seconds = 0");
    service.hang_up();
    service.wait_until_idle();
    assert_eq!(Vec::from_iter(sent(&service, "trade-activity").iter().map(|text| swaps(text))), [[1]]);
}

#[test]
fn one_firms_backlog_does_not_make_another_wait() {
    let mut service = Service::running("drop_folders.settle_seconds = 0");
    for firm in [BANK, FUND] {
        service.account(firm, "firm");
    }
    service.stop();
    let inbox = |service: &Service, firm: &str| service.path(&format!("north/drop/{firm}/inbox"));
    let (busy, other) = (BANK.min(FUND), BANK.max(FUND));
    for (firm, numbers) in [(busy, 1..=10), (other, 11..=11)] {
        for number in numbers {
            fs::write(inbox(&service, firm).join(format!("{number}.xml")), xml(&[&Report::swap(number)])).unwrap();
        }
    }
    service.start();
    eventually("all are taken", || {
        [busy, other].iter().all(|firm| fs::read_dir(inbox(&service, firm)).unwrap().count() == 0)
    });
    let entries_of = |firm: &str| -> Vec<u64> {
        let names = service.outbox(firm).into_keys().filter(|name| name.contains("_answer_"));
        names.map(|name| name.rsplit(['_', '.']).nth(1).unwrap().parse().unwrap()).collect()
    };
    let (of_busy, of_other) = (entries_of(busy), entries_of(other));
    assert_eq!(of_busy.len(), 10);
    assert!(of_busy.iter().any(|entry| *entry > of_other[0]), "{of_busy:?}, {of_other:?}");
}
