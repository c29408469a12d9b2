//! Downloads, and `intertr fetch`.

pub(super) mod mock;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::Read,
    sync::Arc,
};

use intertr::internal::{values::Digest, web};
use mock::{Mock, Reply, Request};
use reqwest::{Method, header::HeaderMap};
use serde_json::json;

use crate::support::{BANK, Report, service::Service, xml};

const NAME: &str = "north_answer_LEI_2026-12-15_1.xml";

struct Download {
    status: u16,
    headers: HeaderMap,
    body: Vec<u8>,
}

/// A running node that has answered a file, the bank's token, and the paths of the answer and of the verdicts.
fn node_with_an_answer() -> (Service, String, [String; 2]) {
    let mut service = Service::running("");
    let token = service.account(BANK, "firm");
    fs::write(service.path("token"), &token).unwrap();
    let swaps: Vec<_> = (0..300).map(|number| Report::swap(number).then("MODI", "2026-12-15")).collect();
    let verdicts = service.submit(&token, &Vec::from_iter(&swaps)).location.unwrap();
    service.wait_until_idle();
    let name = service.get("/v1/files", &token).json()["files"][0]["name"].take();
    (service, token, [format!("/v1/files/{}", name.as_str().unwrap()), verdicts])
}

fn get(service: &Service, token: &str, path: &str, headers: &[(&str, &str)]) -> Download {
    let mut request = service.request(Method::GET, path, token);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let response = request.send().unwrap();
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    Download { status, headers, body: response.bytes().unwrap().into() }
}

#[test]
fn a_download_can_be_resumed_while_the_file_is_the_same() {
    let (service, token, paths) = node_with_an_answer();
    for path in &paths {
        let whole = get(&service, &token, path, &[]);
        let len = whole.body.len();
        for (range, part) in [("10-19", 10..20), ("7-", 7..len), ("-5", len - 5..len), ("3-999999999", 3..len)] {
            let range = format!("bytes={range}");
            let got = get(&service, &token, path, &[("range", &range), ("accept-encoding", "gzip")]);
            assert_eq!(got.status, 206, "{range}");
            assert_eq!(got.headers["content-range"], format!("bytes {}-{}/{len}", part.start, part.end - 1));
            assert!(got.body == whole.body[part], "{range}");
        }
        for range in [&format!("bytes={len}-"), "bytes=-0"] {
            let got = get(&service, &token, path, &[("range", range)]);
            assert!(got.status == 416 && got.headers["content-range"] == format!("bytes */{len}"), "{range}");
        }
        for range in ["bytes=0-1,5-6", "bytes=9-3", "bytes=-", "lines=1-2", "bytes=99999999999999999999999-"] {
            let got = get(&service, &token, path, &[("range", range)]);
            assert!(got.status == 200 && got.body == whole.body, "{range}");
        }
        let resume = |tag| get(&service, &token, path, &[("range", "bytes=1-"), ("if-range", tag)]).status;
        assert_eq!([resume(whole.headers["etag"].to_str().unwrap()), resume("\"another\"")], [206, 200]);
    }

    // The verdicts in another form are other bytes.
    let tag = get(&service, &token, &paths[1], &[]).headers["etag"].to_str().unwrap().to_owned();
    let headers = [("range", "bytes=1-"), ("if-range", &tag), ("accept", "application/json")];
    assert_eq!(get(&service, &token, &paths[1], &headers).status, 200);
}

#[test]
fn a_download_is_compressed_for_a_client_that_accepts_gzip_unless_it_is_a_zip() {
    let (service, token, paths) = node_with_an_answer();
    for path in &paths {
        let whole = get(&service, &token, path, &[]);
        let packed = get(&service, &token, path, &[("accept-encoding", "br, GZIP;q=0.5")]);
        let mut unpacked = Vec::new();
        flate2::read::GzDecoder::new(&packed.body[..]).read_to_end(&mut unpacked).unwrap();
        assert!(unpacked == whole.body && packed.body.len() < whole.body.len() / 4);
        assert!(packed.headers["content-encoding"] == "gzip" && packed.headers["etag"] != whole.headers["etag"]);
        for refusal in ["br", "*, gzip;q=0", "identity"] {
            assert!(get(&service, &token, path, &[("accept-encoding", refusal)]).body == whole.body, "{refusal}");
        }
    }
    let zip = format!("north_feedback_{BANK}_2026-12-15.zip");
    fs::write(service.path(&format!("north/drop/{BANK}/outbox/{zip}")), "PK").unwrap();
    assert_eq!(get(&service, &token, &format!("/v1/files/{zip}"), &[("accept-encoding", "gzip")]).body, b"PK");
}

#[test]
fn openapi_names_each_operation_and_marks_what_is_required() {
    let service = Service::running("");
    let paths = service.get("/v1/openapi.json", &service.account(BANK, "firm")).json()["paths"].take();
    let mut ids = BTreeSet::new();
    for methods in paths.as_object().unwrap().values() {
        for operation in methods.as_object().unwrap().values() {
            assert!(ids.insert(operation["operationId"].as_str().unwrap()), "{operation}");
        }
    }
    assert!(ids.is_superset(&["getHealth", "getFilesByName", "postLeiUpdatesByNumberApproval"].into()), "{ids:?}");
    let is_name_required = |path: &str| {
        let parameters = paths[path]["post"]["parameters"].as_array().unwrap();
        parameters.iter().any(|parameter| parameter["name"] == "name" && parameter["required"] == true)
    };
    assert_eq!(["/v1/instruments", "/v1/submissions"].map(is_name_required), [true, false]);
}

#[test]
fn the_client_goes_past_a_proxy_to_loopback() {
    let (service, _, [path, _]) = node_with_an_answer();
    let proxy = Mock::start(None, |_| Reply::new(502, ""));
    for url in [service.url.clone(), service.url.replace("127.0.0.1", "localhost")] {
        let mut fetch =
            service.command(&format!("fetch --out files --url {url} --ca north/certs/ca.pem --token-file token"));
        let ran = fetch.env("HTTPS_PROXY", format!("http://127.0.0.1:{}", proxy.port)).output().unwrap();
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
    }
    assert_eq!(proxy.count(|_| true), 0);
    let name = path.rsplit('/').next().unwrap();
    let original = fs::read_to_string(service.path(&format!("north/drop/{BANK}/outbox/{name}"))).unwrap();
    assert!(fetched(&service)[name] == original);
}

/// A folder to run clients in, which has the certificates of a node and a token.
fn client() -> Service {
    let service = Service::with("");
    fs::write(service.path("token"), service.account(BANK, "firm")).unwrap();
    fs::create_dir(service.path("files")).unwrap();
    service
}

fn mock_node(client: &Service, answer: impl FnMut(&Request) -> Reply + Send + 'static) -> Mock {
    let tls = web::ServerTls::read(&client.path("north/certs/server.pem"), &client.path("north/certs/server.key"));
    Mock::start(Some(Arc::clone(tls.unwrap().acceptor.config())), answer)
}

/// Each file is a name, its content, and the content whose digest is listed, if one is.
fn node_offering(client: &Service, files: Vec<(&'static str, &'static str, Option<&'static str>)>) -> Mock {
    mock_node(client, move |request| {
        let mut listing = Vec::new();
        for &(name, content, listed) in &files {
            if request.target.ends_with(name) {
                return Reply::new(200, content);
            }
            let mut entry = json!({"name": name, "bytes": content.len(), "day": "2026-12-15"});
            if let Some(listed) = listed {
                entry["digest"] = json!(Digest::of(listed.as_bytes()));
            }
            listing.push(entry);
        }
        Reply::new(200, json!({"files": listing, "next": null}).to_string())
    })
}

fn run(client: &Service, node: &Mock, command: &str) -> (i32, String) {
    client.run(&format!("{command} --url https://127.0.0.1:{} --ca north/certs/ca.pem --token-file token", node.port))
}

fn fetched(client: &Service) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(client.path("files")).unwrap().map(Result::unwrap) {
        files.insert(entry.file_name().into_string().unwrap(), fs::read_to_string(entry.path()).unwrap());
    }
    files
}

#[test]
fn fetch_keeps_a_local_file_with_other_bytes_and_puts_the_nodes_beside_it_once() {
    let digits = &Digest::of(b"new").to_string()[..12];
    let beside = format!("north_answer_LEI_2026-12-15_1.differs-{digits}.xml");
    for (local, listed) in [("old", Some("new")), ("older", Some("new")), ("old", None), ("older", None)] {
        let client = client();
        fs::write(client.path("files").join(NAME), local).unwrap();
        let node = node_offering(&client, vec![(NAME, "new", listed)]);
        let (status, text) = run(&client, &node, "fetch --out files");
        assert!(status == 0 && text.contains("differs from the node's") && text.contains(&beside), "{text}");
        let both = BTreeMap::from([(NAME.into(), local.into()), (beside.clone(), "new".into())]);
        assert_eq!(fetched(&client), both);

        assert_eq!(run(&client, &node, "fetch --out files").1, "Fetched 0 files, and 1 were there already.\n");
        assert_eq!(fetched(&client), both);
        let downloads =
            node.count(|request| request.headers.get("accept-encoding").is_some_and(|asked| asked == "gzip"));
        assert_eq!(downloads, if listed.is_some() { 1 } else { 2 });

        // Nor is the one beside it replaced.
        fs::write(client.path("files").join(&beside), "own").unwrap();
        assert_eq!(run(&client, &node, "fetch --out files").0, 0);
        let files = fetched(&client);
        assert_eq!([&files[NAME], &files[&beside], &files[&beside.replace(".xml", "-2.xml")]], [local, "own", "new"]);
    }
}

#[test]
fn fetch_keeps_no_download_that_fails_its_digest_and_goes_on_with_the_others() {
    let client = client();
    let node = node_offering(&client, vec![(NAME, "bad", Some("new")), ("other.xml", "good", Some("good"))]);
    let (status, text) = run(&client, &node, "fetch --out files");
    assert!(status == 2 && text.contains(&format!("{NAME}: what came is not what the node listed")), "{text}");
    assert_eq!(fetched(&client), [("other.xml".into(), "good".into())].into());
}

#[test]
fn fetch_says_from_when_to_send_again_after_a_restore() {
    let (client, notice) = (client(), r#"{"known_until": "2026-12-15T11:22:33Z"}"#);
    let node = node_offering(&client, vec![("north_restored_LEI_2026-12-15_1.json", notice, Some(notice))]);
    let text = run(&client, &node, "fetch --out files").1;
    assert!(
        text.contains("restored from a copy") && text.contains("11:22:33") && text.contains("sent again"),
        "{text}"
    );
    assert!(!run(&client, &node, "fetch --out files").1.contains("restored"));
}

#[test]
fn submit_gives_up_at_once_when_the_node_asks_for_a_long_wait() {
    let client = client();
    fs::write(client.path("a.xml"), xml(&[&Report::swap(1)])).unwrap();
    let mut waits = ["10", "7200"].into_iter();
    let node = mock_node(&client, move |request| match request.method.as_str() {
        "GET" => Reply::new(200, "{}"),
        _ => match waits.next() {
            Some(wait) => Reply::new(429, r#"{"error": "today's quota is used up"}"#).with("retry-after", wait),
            None => Reply::new(400, ""),
        },
    });
    let (status, text) = run(&client, &node, "submit a.xml");
    assert!(status == 2 && text.contains("today's quota is used up (try again in 120 minutes)"), "{text}");
    assert_eq!(node.count(|request| request.method == "POST"), 2);
}
