//! The log beyond one disk.

use std::{
    fs,
    net::TcpStream,
    process::{Command, Stdio},
};

use intertr::internal::{
    federation::{Roster, SecretKey},
    store::{Fact, Store},
};

use crate::support::{
    BANK, FUND, Report, at,
    service::{Process, Service, eventually, own_loopback},
    swaps,
};

/// `config` names the archive, and `from` does as flags.
fn archive_lose_and_restore(config: &str, from: &str) -> Service {
    let mut service = Service::running(&format!("[archive]\nkeep_local_days = 0\n{config}"));
    let [bank, fund] = [BANK, FUND].map(|lei| service.account(lei, "firm"));
    service.submit(&bank, &[&Report::swap(1), &Report::swap(2)]);
    // Large enough, and random enough, to be uploaded in parts.
    let noise: Vec<_> = std::iter::repeat_with(|| fastrand::u64(..).to_le_bytes()).take(3 << 19).flatten().collect();
    service
        .request(reqwest::Method::POST, "/v1/submissions", &fund)
        .body(noise)
        .send()
        .unwrap()
        .error_for_status()
        .unwrap();
    service.ok("archive north");
    service.submit(&fund, &[&Report::swap(1).other_side()]);
    service.go_to(16);
    service.go_to(17);
    service.ok("archive north");
    assert!(!service.path("north/log/00000001.log").exists());
    assert!(service.ok("audit north --archive").contains("and so do the archive's"));
    // The outbox's last trade state of Wednesday. After a restore its version is a large number.
    let state = |service: &Service| {
        let name = format!("north_trade-state_{BANK}_2026-12-16_v");
        let versions = service.outbox(BANK).into_iter().filter(|(found, _)| found.starts_with(&name));
        versions.max_by_key(|(name, _)| name.len()).unwrap()
    };
    let (first_name, before) = state(&service);
    assert!(swaps(&before) == [1, 2] && before.contains("DPRW"));
    service.stop();
    service.ok("rebuild north");

    fs::rename(service.path("north"), service.path("lost")).unwrap();
    assert!(service.ok(&format!("restore north {from} --api 127.0.0.1:0")).contains("3 files, 3 accepted reports"));
    assert!(service.run(&format!("restore north {from}")).1.contains("has a reporting log already"));
    ["ca.pem", "server.pem", "server.key"].iter().for_each(|file| {
        fs::rename(service.path("lost/certs").join(file), service.path("north/certs").join(file)).unwrap()
    });
    service.configure(&format!("[archive]\n{config}"));
    service.start();
    service.ok("end-of-day north --day 2026-12-16");
    service.wait_until_idle();
    let (name, after) = state(&service);
    assert!(name != first_name && after == before, "{name}");
    assert_eq!(service.submit(&bank, &[&Report::swap(1), &Report::swap(2)]).status, 200);
    service.ok("archive north");
    service.ok("audit north --archive");
    service
}

#[test]
fn a_node_comes_back_from_a_folder_and_a_changed_copy_is_found() {
    let service = archive_lose_and_restore("url = '../copies'", "--url copies");
    let (path, other) = (
        service.path("copies/00000002.log"),
        Service::with(&format!("archive.url = '{}'", service.path("copies").display())),
    );
    assert!(other.run("archive north").1.contains("another node's"));
    let mut bytes = fs::read(&path).unwrap();
    bytes[100] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_eq!((service.run("audit north").0, service.run("audit north --archive").0), (0, 1));
    assert!(service.run("restore again --url copies").1.contains("damaged") && !service.path("again/log").exists());
}

#[test]
#[ignore = "needs moto, an S3 server, where python3 finds it"]
fn a_node_comes_back_from_s3() {
    let host = own_loopback();
    let mut moto = Command::new("python3");
    moto.args(["-m", "moto.server", "-H", &host, "-p", "9000"]).stdout(Stdio::null()).stderr(Stdio::null());
    let mut server = Process(moto.spawn().unwrap());
    eventually("the S3 server", || {
        assert!(server.0.try_wait().unwrap().is_none(), "moto did not start");
        TcpStream::connect((&*host, 9000)).is_ok()
    });
    let endpoint = format!("http://{host}:9000");
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    client.put(format!("{endpoint}/reporting")).send().unwrap().error_for_status().unwrap();
    let config = format!("url = 's3://reporting/logs/north'\nendpoint = '{endpoint}'");
    archive_lose_and_restore(&config, &format!("--url s3://reporting/logs/north --endpoint {endpoint}"));
}

#[test]
fn audit_finds_a_flipped_byte_a_missing_end_and_a_wrong_signature() {
    let mut service = Service::running("");
    service.submit(&service.account(BANK, "firm"), &[&Report::swap(1)]);
    service.stop();
    let path = service.path("north/log/00000001.log");
    let whole = fs::read(&path).unwrap();
    let flipped = (0..whole.len()).step_by(whole.len() / 20).chain([whole.len() - 1]).map(|at| {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x10;
        bytes
    });
    for changed in flipped.chain([whole[..whole.len() - 40].to_vec()]) {
        fs::write(&path, changed).unwrap();
        let (status, text) = service.run("audit north");
        assert!(status == 1 && text.contains("00000001.log"), "{text}");
    }
    fs::write(&path, whole).unwrap();
    service.ok("audit north");

    let mut signed = Roster::new(5, Vec::new()).sign(&SecretKey::generate().unwrap());
    signed.text = signed.text.replace('5', "6");
    Store::open(&service.path("north"))
        .unwrap()
        .record(Fact::Roster { number: 6, signed }, &[], at("2026-12-15T13:00:00Z"))
        .unwrap();
    assert!(service.run("audit north").1.contains("the signature is wrong"));
}
