//! What a client gets from the API, and its limits.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use reqwest::{Method, blocking::Body};
use serde_json::{Value, json};

use crate::support::{
    BANK, FUND, Report,
    network::PATIENCE,
    reference::lei,
    service::{Answer, Service},
    texts, uti, xml,
};

#[test]
fn a_file_is_answered_as_auth_092_or_json_and_taken_once() {
    let service = Service::running("");
    let bank = service.account(BANK, "firm");
    let [first, second] = [1, 2].map(Report::swap);
    let file =
        crate::reading::zip(&[("a.xml", xml(&[&first]).as_bytes()), ("b.xml", xml(&[&first, &second]).as_bytes())]);
    let send = || {
        let request = service.request(Method::POST, "/v1/submissions?name=a%00%3Cb.zip", &bank);
        Answer::to(request.header("content-type", "application/x-www-form-urlencoded").body(file.clone())).unwrap()
    };
    let (answer, again) = (send(), send());
    assert_eq!((answer.status, again.status, &answer.text, &answer.location), (201, 200, &again.text, &again.location));
    let location = answer.location.unwrap();
    assert_eq!(location, format!("/v1/submissions/{}", blake3::hash(&file)));

    let as_xml = Answer::to(service.request(Method::GET, &location, &bank)).unwrap();
    assert_eq!(texts(&as_xml.text, "Sts"), ["ACPT", "RJCT", "ACPT"]);
    let verdicts = service.get(&location, &bank).json()["verdicts"].take();
    let essence = Value::from_iter(
        verdicts.as_array().unwrap().iter().map(|it| json!([it["member"], it["index"], it["status"]])),
    );
    assert_eq!(essence, json!([["a.xml", 0, "accepted"], ["b.xml", 0, "rejected"], ["b.xml", 1, "accepted"]]));
    assert_eq!(service.get("/v1/submissions", &bank).json()["submissions"], json!([again.json()]));
}

#[test]
fn a_firm_reads_its_state_its_history_and_its_breaks_page_by_page() {
    let mut service = Service::running("");
    let [bank, fund] = [BANK, FUND].map(|lei| service.account(lei, "firm"));
    let swaps = [1, 2, 3, 4, 5].map(|number| Report::swap(number).valued("5", "MTMA"));
    swaps.iter().for_each(|swap| drop(service.submit(&bank, &[swap])));
    let other = |at: usize| swaps[at].other_side().valued("-5", "MTMA");
    service.submit(&fund, &[&other(0), &other(1).notional("7")]);
    service.go_to(16);
    service.submit(&bank, &[&swaps[0].then("MODI", "2026-12-16").reported("2026-12-16T05:00:00Z").notional("120")]);
    let all = |path: &str, list: &str, key: &str| {
        let (mut found, mut after) = (Vec::new(), String::new());
        loop {
            let page = service.get(&format!("{path}?limit=3{after}"), &bank).json();
            found.extend(page[list].as_array().unwrap().iter().map(|item| item[key].as_str().unwrap().to_owned()));
            if page["next"].is_null() {
                return found;
            }
            after = format!("&after={}", page["next"].to_string().trim_matches('"'));
        }
    };
    assert_eq!(all("/v1/breaks", "results", "uti"), [2, 3, 4, 5].map(uti));
    assert_eq!(
        (all("/v1/submissions", "submissions", "id").len(), all("/v1/files", "files", "name").len()),
        (6, 6 + 7 + 1)
    );
    let notional =
        |query: &str| service.get(&format!("/v1/derivatives/{}{query}", uti(1)), &bank).json()["sides"].take();
    assert_eq!(
        (&notional("")[0]["fields"]["2.55"], &notional("?day=2026-12-15")[0]["fields"]["2.55"]),
        (&json!("120"), &json!("100"))
    );
    assert_eq!((notional("").as_array().unwrap().len(), &notional("")[0]["result"]["reconciled"]), (1, &json!(true)));
    let history = service.get(&format!("/v1/derivatives/{}/history", uti(1)), &bank).json()["history"].take();
    assert_eq!(
        Vec::from_iter(history.as_array().unwrap().iter().map(|moment| &moment["type"])),
        ["report", "result", "report"]
    );
    for wrong in ["/v1/breaks?after=x", "/v1/breaks?limit=0", "/v1/breaks?day=2026-12-19", "/v1/files?dya=1"] {
        let answer = service.get(wrong, &bank);
        assert!(answer.status == 400 && answer.json()["error"].is_string(), "{wrong}");
    }
}

#[test]
fn a_firm_asks_for_an_lei_update_and_its_heir_inherits_the_history() {
    let (mut service, heir) = (Service::running(""), lei("HEIR"));
    let [bank, of_heir] = [BANK, &heir].map(|lei| service.account(lei, "firm"));
    service.submit(&bank, &[&Report::swap(1)]);
    let request = json!({"old": [BANK], "new": heir, "date": "2026-12-15", "evidence": "Deed"}).to_string();
    let location = service.post("/v1/lei-updates", &bank, &request).location.unwrap();
    assert_eq!(service.post(&format!("{location}/confirmation"), &bank, "").json()["confirmed"], 1);
    assert!(service.ok("lei list north").contains("AWAITING APPROVAL\n  asked by"));
    service.ok(&format!("lei approve north {}", location.rsplit('/').next().unwrap()));
    service.go_to(16);
    assert_eq!(service.get(&location, &bank).json()["stage"], "applied");
    let [state, history] = ["", "/history"].map(|rest| format!("/v1/derivatives/{}{rest}", uti(1)));
    assert_eq!(
        (service.get(&state, &bank).status, &service.get(&state, &of_heir).json()["sides"][0]["fields"]["1.2"]),
        (404, &json!(heir))
    );
    let moments = |token| service.get(&history, token).json()["history"].as_array().unwrap().len();
    assert_eq!((moments(&bank), moments(&of_heir)), (1, 3));
}

#[test]
fn the_client_tells_verdicts_and_failures_by_its_exit_status() {
    let service = Service::running("");
    fs::write(service.path("token"), service.account(BANK, "firm") + "\r\n").unwrap();
    fs::write(service.path("wrong"), "intertr_0").unwrap();
    fs::write(service.path("new.xml"), xml(&[&Report::swap(1)])).unwrap();
    fs::write(service.path("lone.xml"), xml(&[&Report::swap(2).then("TERM", "2026-12-15")])).unwrap();
    let client =
        |rest: &str| service.run(&format!("{rest} --url {} --ca north/certs/ca.pem --token-file token", service.url));
    assert_eq!(client("submit new.xml"), (0, "new.xml: 1 report accepted, 0 rejected\n".into()));
    let (status, text) = client("submit new.xml lone.xml");
    assert!(status == 1 && text.contains("sent before") && text.contains("lone.xml:3: rejected (Logical)"), "{text}");
    assert!(client("submit lone.xml --format json").1.starts_with(r#"{"file":"lone.xml""#));
    assert!(
        client("fetch --out files").1.contains("Fetched 2 files")
            && client("fetch --out files").1.contains("Fetched 0 files")
    );
    let refused =
        service.run(&format!("submit new.xml --url {} --ca north/certs/ca.pem --token-file wrong", service.url));
    assert!(refused.0 == 2 && refused.1.contains("401"));
}

#[test]
fn each_limit_has_its_refusal() {
    let service =
        Service::running("[limits]\nfile_mib = 1\nunpacked_mib = 1\nreports_in_file = 2\nrequests_per_minute = 8");
    let [bank, fund] = [BANK, FUND].map(|lei| service.account(lei, "firm"));
    let long = xml(&[&Report::swap(1)]) + &"<!-- -->\n".repeat(200_000);
    let send = |body: Body| Answer::to(service.request(Method::POST, "/v1/submissions", &bank).body(body)).unwrap();
    let (announced, unannounced) = (send(long.clone().into()), send(Body::new(std::io::Cursor::new(long.clone()))));
    assert!([announced, unannounced].iter().all(|answer| answer.status == 413 && answer.text.contains("1 MiB")));
    let cause = |answer: Answer| {
        service.get(&answer.location.unwrap(), &bank).json()["verdicts"][0]["rules"][0]["message"].to_string()
    };
    assert!(cause(send(crate::reading::zip(&[("a.xml", long.as_bytes())]).into())).contains("over 1 MiB of XML"));
    assert!(cause(service.submit(&bank, &[1, 2, 3].map(Report::swap).each_ref())).contains("over 2 reports"));
    assert!((0..20).any(|_| service.get("/v1/files", &bank).status == 429));
    assert_eq!(service.get("/v1/files", &fund).status, 200);
}

#[test]
fn a_comment_of_1_mib_is_taken_and_one_byte_more_is_not() {
    let service = Service::running("");
    let bank = service.account(BANK, "firm");
    let accepted = [0, 1].map(|excess| {
        let comment = format!("<!--{}-->", "x".repeat((1 << 20) - "<!---->".len() + excess as usize));
        let file = xml(&[&Report::swap(excess)]).replacen("<Rpt>", &format!("{comment}<Rpt>"), 1);
        service.post("/v1/submissions", &bank, &file).json()["accepted"].take()
    });
    assert_eq!(accepted, [1, 0]);
}

#[test]
fn a_silent_connection_and_one_too_many_are_closed_and_a_stalled_body_is_not_taken() {
    let service = Service::running("[limits]\nsilence_seconds = 1\nconnections_per_address = 2");
    let bank = service.account(BANK, "firm");
    let connect = || {
        let stream = TcpStream::connect(service.url.trim_start_matches("https://")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    };
    let [first, second, third] = [(); 3].map(|()| connect());
    assert!([third, first, second].iter().all(|mut stream| stream.read(&mut [0]).unwrap_or(0) == 0));
    assert_eq!(service.log().matches("connections_per_address").count(), 1);

    use tokio_rustls::rustls::{
        self,
        pki_types::{CertificateDer, pem::PemObject},
    };
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(service.path("north/certs/ca.pem")).unwrap()).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let connection = rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
    let (mut stream, mut answer, file) =
        (rustls::StreamOwned::new(connection, connect()), String::new(), xml(&[&Report::swap(1)]));
    write!(
        stream,
        "POST /v1/submissions HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {bank}\r\nContent-Length: {}\r\n\r\n{file}",
        file.len() + 1
    )
    .unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 408"), "{answer}");
    assert_eq!(service.get("/v1/submissions", &bank).json()["submissions"], json!([]));
}
