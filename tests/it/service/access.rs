//! Every route, as every role and as a stranger, against another party's data.

use reqwest::{Identity, Method};
use serde_json::json;

use crate::support::{
    BANK, FUND, MILL, Report,
    reference::lei,
    service::{Answer, Service},
    uti, xml,
};

const ROLES: [&str; 5] = ["firm", "reader", "authority", "operator", "monitor"];

/// What an account of another LEI gets, in the order of `ROLES`. The authority's mandate is for another country.
const EXPECTED: [(&str, [u16; 5]); 24] = [
    ("get /health", [200; 5]),
    ("get /metrics", [403, 403, 403, 200, 200]),
    ("get /v1/status", [403, 403, 403, 200, 200]),
    ("get /v1/openapi.json", [200; 5]),
    ("post /v1/submissions", [201, 403, 403, 403, 403]),
    ("get /v1/submissions", [200, 200, 200, 403, 403]),
    ("get /v1/submissions/{id}", [404, 404, 404, 403, 403]),
    ("post /v1/instruments", [400, 403, 403, 403, 403]),
    ("get /v1/files", [200, 200, 200, 403, 403]),
    ("get /v1/files/{name}", [404, 404, 404, 403, 403]),
    ("get /v1/derivatives/{uti}", [404, 404, 404, 403, 403]),
    ("get /v1/derivatives/{uti}/history", [404, 404, 404, 403, 403]),
    ("get /v1/breaks", [200, 200, 200, 403, 403]),
    ("get /v1/confirmations", [403, 403, 200, 200, 403]),
    ("get /v1/rates", [403, 403, 200, 200, 403]),
    ("get /v1/discrepancies", [403, 403, 200, 200, 403]),
    ("get /v1/discrepancies/{case}", [403, 403, 403, 404, 403]),
    ("post /v1/discrepancies/{case}/closure", [403, 403, 403, 404, 403]),
    ("post /v1/lei-updates", [422, 403, 403, 403, 403]),
    ("get /v1/lei-updates", [200, 200, 200, 200, 403]),
    ("get /v1/lei-updates/{number}", [404, 404, 404, 200, 403]),
    ("post /v1/lei-updates/{number}/confirmation", [404, 403, 403, 403, 403]),
    ("post /v1/lei-updates/{number}/approval", [403, 403, 403, 200, 403]),
    ("post /v1/lei-updates/{number}/decline", [403, 403, 403, 422, 403]),
];

#[test]
fn no_route_gives_any_role_or_a_stranger_another_partys_data() {
    let mut service = Service::running("");
    let [bank, revoked] = [BANK, BANK].map(|lei| service.account(lei, "firm"));
    service.ok("account revoke north 2");
    let id = service.submit(&bank, &[&Report::swap(1)]).json()["id"].take();
    service.go_to(16);
    let request = json!({"old": [BANK], "new": lei("HEIR"), "date": "2027-03-01", "evidence": "Deed"}).to_string();
    let number = service.post("/v1/lei-updates", &bank, &request).json()["number"].to_string();
    let theirs = [id.as_str().unwrap(), &format!("north_trade-state_{BANK}_2026-12-15_v1_p1.xml"), &uti(1), &number];
    let nobodys = [&"0".repeat(64), "none.xml", &uti(2), "999999"];
    let ask = |route: &str, values: [&str; 4], token: &str| {
        let (method, path) = route.split_once(' ').unwrap();
        let path = ["{id}", "{name}", "{uti}", "{number}"]
            .into_iter()
            .zip(values)
            .fold(path.to_owned(), |path, (name, value)| path.replace(name, value));
        let body = match route {
            "post /v1/submissions" => xml(&[&Report::swap(9)]),
            "post /v1/lei-updates" => request.clone(),
            _ => String::new(),
        };
        Answer::to(service.request(method.to_uppercase().parse().unwrap(), &path, token).body(body)).unwrap()
    };

    let paths = service.get("/v1/openapi.json", &bank).json()["paths"].take();
    let each =
        paths.as_object().unwrap().iter().flat_map(|(path, methods)| {
            methods.as_object().unwrap().keys().map(move |method| format!("{method} {path}"))
        });
    let (mut documented, mut tried) = (Vec::from_iter(each), EXPECTED.map(|(route, _)| route));
    documented.sort();
    tried.sort();
    assert_eq!(documented, tried);

    // Counterparty 2 is as much another party as any.
    let tokens = ROLES.map(|role| service.account(FUND, &role.replace("authority", "authority --country MT")));
    for (route, statuses) in EXPECTED {
        for stranger in ["", "intertr_0000", &revoked] {
            assert_eq!(ask(route, theirs, stranger).status, if route == "get /health" { 200 } else { 401 }, "{route}");
        }
        if statuses[0] == 404 {
            assert_eq!(ask(route, theirs, &bank).status, 200, "{route}");
        }
        for ((role, token), status) in ROLES.iter().zip(&tokens).zip(statuses) {
            let answer = ask(route, theirs, token);
            assert_eq!(answer.status, status, "{route} as {role}: {}", answer.text);
            let may_know = *role == "operator" && route.contains("lei-updates");
            assert!(
                may_know || ![BANK, theirs[0]].iter().any(|secret| answer.text.contains(secret)),
                "{route} as {role}: {}",
                answer.text
            );
            if status == 404 {
                assert_eq!(ask(route, nobodys, token).text.replace("999999", &number), answer.text);
            }
        }
    }
    for (path, stranger, other) in
        [("/v1/nothing", 401, 404), (&format!("/v1/files/..%2F..%2F{BANK}%2Foutbox%2F{}", theirs[1]), 401, 404)]
    {
        assert_eq!((service.get(path, "").status, service.get(path, &tokens[0]).status), (stranger, other));
    }
    assert_eq!(Answer::to(service.request(Method::DELETE, "/v1/files", "")).unwrap().status, 401);
    assert!(service.ok("audit north --acts").contains("  account 6  {\"lei_update\":{\"approved\""));
}

#[test]
fn mandates_grants_and_roles_take_effect_while_the_node_runs() {
    let service = Service::running("");
    let [agent, auditor, authority] = [(MILL, "firm"), (FUND, "reader"), (&lei("AUTHORITY"), "authority")]
        .map(|(lei, role)| service.account(lei, role));
    let for_bank = Report::swap(1).with("PARTIES/SubmitgAgt/LEI", MILL);
    let sees = |token: &str| {
        ["", "/history"].map(|rest| service.get(&format!("/v1/derivatives/{}{rest}", uti(1)), token).status == 200)
    };
    assert_eq!(service.submit(&agent, &[&for_bank]).json()["rejected"], 1);
    assert_eq!((sees(&agent), sees(&authority)), ([false, true], [false; 2]));
    service.ok(&format!("permit give north mandate --by {BANK} --to {MILL}"));
    assert_eq!(service.submit(&agent, &[&for_bank]).json()["rejected"], 1);
    assert_eq!(service.post("/v1/submissions?again=true", &agent, &xml(&[&for_bank])).json()["accepted"], 1);

    assert_eq!([&agent, &auditor, &authority].map(|token| sees(token)), [[true; 2], [false; 2], [true; 2]]);
    service.ok(&format!("permit give north grant --by {BANK} --to {FUND}"));
    assert_eq!(sees(&auditor), [true; 2]);
    service.ok(&format!("permit withdraw north grant --by {BANK} --to {FUND}"));
    service.ok("account role north 3 reader");
    assert_eq!([&auditor, &authority].map(|token| sees(token)), [[false; 2]; 2]);
    assert!(
        service.ok("permit list north").contains("withdrawn from 2026-12-15")
            && service.ok("account list north").lines().count() == 3
    );
}

#[test]
fn a_certificate_counts_only_on_an_account_and_only_with_its_key() {
    let service = Service::running("");
    let [known, other] = ["known", "other"].map(|name| rcgen::generate_simple_self_signed([name.into()]).unwrap());
    std::fs::write(service.path("known.pem"), known.cert.pem()).unwrap();
    std::fs::write(service.path("known.key"), known.key_pair.serialize_pem()).unwrap();
    service.ok(&format!("account add north --lei {BANK} --certificate known.pem"));
    let status = |certificate: &rcgen::CertifiedKey, key: &rcgen::CertifiedKey| {
        let identity = Identity::from_pem((certificate.cert.pem() + &key.key_pair.serialize_pem()).as_bytes()).unwrap();
        let client = service.client_builder().identity(identity).build().ok()?;
        Answer::to(client.get(format!("{}/v1/files", service.url))).ok().map(|answer| answer.status)
    };
    assert_eq!([status(&known, &known), status(&other, &other), status(&known, &other)], [Some(200), Some(401), None]);
    service.ok(&format!("fetch --url {} --ca north/certs/ca.pem --certificate known.pem --key known.key", service.url));
    service.ok("account revoke north 1");
    assert_eq!(status(&known, &known), Some(401));
}
