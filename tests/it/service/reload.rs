//! The config, the certificate, the roster and the addresses change while the node serves.

use std::{
    fs,
    io::{self, Read},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    thread,
};

use reqwest::{Certificate, Method, blocking::Body};

use super::health::certificate_ending_in;
use crate::support::{
    BANK, Report,
    reference::lei,
    service::{Answer, Service, eventually, federate, member, own_loopback},
    xml,
};

/// A body whose second half comes only when the test says so.
struct Held {
    halves: std::vec::IntoIter<Vec<u8>>,
    has_begun: mpsc::Sender<()>,
    may_end: mpsc::Receiver<()>,
}

impl Read for Held {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.halves.len() == 1 {
            self.has_begun.send(()).unwrap();
            self.may_end.recv().unwrap();
        }
        self.halves.next().unwrap_or_default().as_slice().read(buffer)
    }
}

fn reloads(service: &Service) -> usize {
    service.log().matches("the config was taken").count()
}

#[test]
fn an_upload_that_is_under_way_outlasts_a_new_certificate_and_a_first_roster() {
    let peers = format!("{}:7400", own_loopback());
    let mut members = [member("north", &peers)];
    members[0].start();
    let (service, bank) = (&members[0], members[0].account(BANK, "firm"));
    let ((has_begun, begun), (end, may_end)) = (mpsc::channel(), mpsc::channel());
    let file = xml(&[&Report::swap(1)]).into_bytes();
    let body = Held { halves: vec![file[..900].to_vec(), file[900..].to_vec()].into_iter(), has_begun, may_end };
    let request = service.request(Method::POST, "/v1/submissions", &bank).body(Body::new(body));
    let upload = thread::spawn(move || Answer::to(request));
    begun.recv().unwrap();

    let (certificate, key) = certificate_ending_in(90);
    fs::write(service.path("north/certs/server.pem"), &certificate).unwrap();
    fs::write(service.path("north/certs/server.key"), key).unwrap();
    service.hang_up();
    let trusted = [Certificate::from_pem(certificate.as_bytes()).unwrap()];
    let client = reqwest::blocking::Client::builder().no_proxy().tls_certs_only(trusted).build().unwrap();
    eventually("the new certificate", || match client.get(format!("{}/health", service.url)).send() {
        Ok(_) => true,
        Err(error) => {
            assert!(format!("{error:?}").contains("InvalidCertificate"), "the API was down: {error:?}");
            false
        }
    });
    // A client that knows only the old one fails, and the node says so.
    assert!(service.request(Method::GET, "/health", "").send().is_err());
    eventually("a word on the handshake", || service.log().contains("TLS handshake failed"));
    federate(&members);
    eventually("the peers' port", || TcpStream::connect(&peers).is_ok());

    end.send(()).unwrap();
    assert_eq!(upload.join().unwrap().unwrap().json()["accepted"], 1);
    assert_eq!(service.log().matches("the node is running").count(), 1);
}

#[test]
fn sighup_takes_a_sound_config_and_a_wrong_one_is_a_trouble() {
    let service = Service::running("");
    let bank = service.account(BANK, "firm");
    service.configure("nonsense");
    service.hang_up();
    eventually("a complaint", || service.troubles() == ["config"]);
    service.configure("limits.reports_in_file = 1");
    service.hang_up();
    eventually("a reload", || reloads(&service) == 1);
    assert!(service.troubles().is_empty());
    assert_eq!(service.submit(&bank, &[&Report::swap(1), &Report::swap(2)]).json()["accepted"], 0);
}

#[test]
fn an_address_that_is_in_use_leaves_the_node_where_it_was() {
    let host = own_loopback();
    let members = [member("north", &format!("{host}:7400"))];
    federate(&members);
    let [mut service] = members;
    service.start();
    let taken = [7443, 7401].map(|port| TcpListener::bind((&*host, port)).unwrap());
    fs::write(service.path("north/config.toml"), format!("api.listen = '{host}:7443'\npeers.listen = '{host}:7401'"))
        .unwrap();
    service.hang_up();
    eventually("a reload", || reloads(&service) == 1);
    assert_eq!(service.troubles(), ["config"]);
    assert!(TcpStream::connect((&*host, 7400)).is_ok());

    drop(taken);
    service.hang_up();
    eventually("another reload", || reloads(&service) == 2);
    assert_eq!(service.wait_until_idle()["api"], format!("https://{host}:7443"));
    assert_eq!([7400, 7401, 7443].map(|port| TcpStream::connect((&*host, port)).is_ok()), [false, true, true]);
}

#[test]
fn a_peer_is_never_given_an_address_that_means_any() {
    let service = Service::with("");
    let said = service.ok(&format!("init open --name open --lei {} --peers 0.0.0.0:7400", lei("OPEN")));
    assert!(said.contains("no address for peers"), "{said}");
    assert!(!fs::read_to_string(service.path("open/member.toml")).unwrap().contains("0.0.0.0"));
}

#[test]
fn a_name_that_does_not_resolve_is_logged() {
    let host = own_loopback();
    let mut members = [("north", 7400), ("south", 7401)].map(|(name, port)| member(name, &format!("{host}:{port}")));
    // A name with a NUL in it fails before any resolver is asked.
    let entry = members[1].path("north/member.toml");
    fs::write(&entry, fs::read_to_string(&entry).unwrap().replace(&host, r"no\u0000where")).unwrap();
    federate(&members);
    members[0].spawn();
    eventually("a warning", || members[0].log().contains("does not resolve"));
}

#[test]
#[ignore = "needs root, for a network namespace"]
fn a_node_that_listens_on_every_ipv6_address_takes_ipv4_too() {
    let name = format!("intertr-{}", fastrand::u32(..));
    let ip = |line: &str| std::process::Command::new("ip").args(line.split(' ')).status().unwrap().success();
    assert!(ip(&format!("netns add {name}")) && ip(&format!("-n {name} link set lo up")));
    let mut members = [member("north", "[::]:7400")];
    federate(&members);
    members[0].namespace = Some(name.clone());
    members[0].start();
    let mut probe = std::process::Command::new("ip");
    let connected = probe.args(["netns", "exec", &name, "bash", "-c", ": </dev/tcp/127.0.0.1/7400"]).status().unwrap();
    members[0].stop();
    assert!(ip(&format!("netns del {name}")) && connected.success());
}
