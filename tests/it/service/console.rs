//! The console of a real node: in a browser, and at the level of HTTP for what a browser would never send.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use reqwest::{Identity, blocking::Client, redirect::Policy};
use serde_json::json;

use crate::support::{
    BANK, FUND, MILL, Report,
    browser::Browser,
    reference::lei,
    service::{Answer, Process, Service},
    uti, xml,
};

const MARKUP: &str = "=<img src=x><script>alert(1)</script>\"'&amp;";

/// After two runs: nothing is valued, the fund gives swaps 1 and 2 in cents, and the second of those is new. Swap 4 has a mistyped UTI.
fn with_breaks() -> (Service, String) {
    let mut service = Service::running("");
    let [bank, fund] = [BANK, FUND].map(|lei| service.account(lei, "firm"));
    let other = |text| {
        Report::swap(3)
            .with("TX/MstrAgrmt/Tp/Tp", "OTHR")
            .without("TX/MstrAgrmt/Vrsn")
            .with("TX/MstrAgrmt/OthrMstrAgrmtDtls", text)
    };
    let (late, marked) = (
        Report::swap(2).on("2026-12-15").with("TX/ExctnTmStmp", "2026-12-15T07:00:00Z"),
        other(MARKUP).with("TX/XprtnDt", "2031-12-15"),
    );
    assert_eq!(
        service.submit(&bank, &[&Report::swap(1), &late, &marked, &Report::swap(4), &Report::swap(5)]).json()["rejected"],
        0
    );
    let mistyped = Report::swap(4).other_side().with("TX/TxId/UnqTxIdr", &uti(4).replace("SWAP", "SWOP"));
    let theirs = [
        Report::swap(1).other_side().notional("10000"),
        late.other_side().notional("10000"),
        other("Ours").other_side(),
        mistyped,
        Report::swap(5).other_side(),
    ];
    assert_eq!(service.submit(&fund, &theirs.each_ref()).json()["rejected"], 0);
    service.go_to(16);
    service.go_to(17);
    (service, bank)
}

fn signed_in(browser: &Browser, service: &Service, token: &str) {
    browser.go(&service.url);
    if !browser.texts(".account").is_empty() {
        browser.follow(".account button");
    }
    browser.fill("[name=token]", token);
    browser.follow("[name=token]");
}

#[test]
#[ignore = "needs chromedriver and Chromium"]
fn a_firm_goes_from_its_overview_to_a_break_and_uploads_a_file() {
    let ((service, bank), browser) = (with_breaks(), Browser::open());
    signed_in(&browser, &service, &bank);
    assert_eq!(browser.texts(".figure"), ["80.0%", "20.0%", "8", "0"]);
    assert_eq!(
        browser.texts("#causes tr:has(td) td")[6..12],
        ["2.55 Notional amount of leg 1", FUND, "2", "+1", "1 day", "A factor of 100"]
    );
    assert_eq!((browser.texts(".chart circle").len(), browser.evaluate("document.cookie")), (2, json!("")));
    browser.follow("#causes [href$='2.55']");
    assert_eq!(browser.texts("#breaks a"), [uti(1), uti(2)]);
    browser.follow("#breaks a");
    assert_eq!(browser.texts(".break .value"), ["100", "10000"]);
    assert!(
        browser.texts(".break")[0].contains("rounded to a whole number")
            && browser.texts("#history")[0].contains("2026-12-16 to 2026-12-17")
    );
    browser.fill("[name=q]", &uti(4).to_lowercase());
    browser.follow("[name=q]");
    assert!(browser.texts("#near-miss")[0].contains(&uti(4).replace("SWAP", "SWOP")));

    let fresh = |number| Report::swap(number).reported("2026-12-17T05:00:00Z");
    fs::write(service.path("new <b>.xml"), xml(&[&fresh(6), &fresh(7).with("TX/XprtnDt", "2020-01-01")])).unwrap();
    browser.follow("nav [href='/console/files']");
    browser.fill("[type=file]", service.path("new <b>.xml").to_str().unwrap());
    browser.follow("main button.main");
    assert_eq!((browser.texts("h1"), browser.texts(".figure")), (vec!["new <b>.xml".into()], vec!["1".to_owned(); 2]));
    browser.follow("nav [href='/console/rejections']");
    assert!(browser.texts("main h2").contains(&"EMIR-VR-2044-02 2.44 Expiration date".into()));
    assert!(!browser.complaints().contains("Content Security Policy"));
}

#[test]
#[ignore = "needs chromedriver and Chromium"]
fn markup_stays_text_and_another_firms_derivative_is_not_there() {
    let ((service, bank), browser) = (with_breaks(), Browser::open());
    let page = |number| format!("{}/console/derivative?uti={}", service.url, uti(number));
    signed_in(&browser, &service, &bank);
    browser.go(&page(3));
    assert!(browser.evaluate("document.body.textContent").as_str().unwrap().contains(MARKUP));
    assert!(browser.texts("main img, script").is_empty());

    signed_in(&browser, &service, &service.account(MILL, "firm"));
    assert!(browser.texts("main")[0].contains("No results yet"));
    let [theirs, nobodys] = [3, 99].map(|number| {
        browser.go(&page(number));
        browser.texts("main")
    });
    assert!(theirs == nobodys && theirs[0].starts_with("Not found"));
}

#[test]
#[ignore = "needs chromedriver and Chromium"]
fn an_operator_approves_an_lei_request() {
    let ((service, bank), browser) = (with_breaks(), Browser::open());
    let request = json!({"old": [BANK], "new": lei("HEIR"), "date": "2027-03-01", "evidence": MARKUP});
    let location = service.post("/v1/lei-updates", &bank, &request.to_string()).location.unwrap();
    signed_in(&browser, &service, &service.account(MILL, "operator"));
    assert!(
        browser.texts("#lei-updates")[0].contains(MARKUP) && browser.texts("main")[0].contains("End-of-day reports")
    );
    browser.follow("[value=approve]");
    assert!(browser.texts("#lei-updates")[0].contains("Approved, as of 2027-03-01"));
    assert_eq!(service.get(&location, &bank).json()["stage"], "approved");
}

struct Visitor {
    client: Client,
    url: String,
    cookie: String,
}

impl Visitor {
    fn of(service: &Service, identity: Option<Identity>, form: &str) -> Self {
        let client = identity
            .into_iter()
            .fold(service.client_builder(), |builder, identity| builder.identity(identity))
            .redirect(Policy::none())
            .build()
            .unwrap();
        let response = client.post(format!("{}/console/sign-in", service.url)).body(form.to_owned()).send().unwrap();
        let cookie = response.headers().get("set-cookie").map_or("", |cookie| cookie.to_str().unwrap()).to_owned();
        assert!(response.headers().get("location").is_none_or(|location| location == "/console"));
        Self { client, url: service.url.clone(), cookie }
    }

    fn ask(&self, path: &str, form: Option<&str>, origin: &str) -> Answer {
        let url = format!("{}/console{path}", self.url);
        let request = form.map_or_else(|| self.client.get(&url), |form| self.client.post(&url).body(form.to_owned()));
        Answer::to(request.header("cookie", self.cookie.split(';').next().unwrap()).header("origin", origin)).unwrap()
    }

    fn get(&self, path: &str) -> Answer {
        self.ask(path, None, &self.url)
    }
}

#[test]
fn a_session_needs_its_cookie_its_token_and_its_own_site_and_ends_with_its_account() {
    let (service, bank) = with_breaks();
    assert_eq!(Visitor::of(&service, None, "token=wrong").get("").status, 401);
    let visitor = Visitor::of(&service, None, &format!("token={bank}&then=//elsewhere.example/"));
    assert!(["__Host-", "Secure", "HttpOnly", "SameSite"].iter().all(|part| visitor.cookie.contains(part)));
    let policy = service.request(reqwest::Method::GET, &format!("/console/sign-in?token={bank}"), "").send().unwrap();
    assert!(
        policy.headers()["content-security-policy"].to_str().unwrap().starts_with("default-src 'none'")
            && policy.status() == 401
    );

    let home = visitor.get("").text;
    let csrf = format!("csrf={}", home.split("name=\"csrf\" value=\"").nth(1).unwrap().split('"').next().unwrap());
    let sign_out = |form, origin| visitor.ask("/sign-out", Some(form), origin).status;
    assert_eq!(
        [
            sign_out("", &service.url),
            sign_out("csrf=guess", &service.url),
            sign_out(&csrf, "https://elsewhere.example")
        ],
        [403; 3]
    );
    let upload = "--x\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a\"\r\n\r\nabc\r\n--x--\r\n";
    let request = visitor
        .client
        .post(format!("{}/console/submissions", service.url))
        .header("content-type", "multipart/form-data; boundary=x");
    assert_eq!(
        request.header("cookie", visitor.cookie.split(';').next().unwrap()).body(upload).send().unwrap().status(),
        403
    );
    assert_eq!(
        [visitor.get("/operations").status, sign_out(&csrf, &service.url), visitor.get("").status],
        [403, 303, 401]
    );

    let visitor = Visitor::of(&service, None, &format!("token={bank}"));
    service.ok("account revoke north 1");
    assert_eq!(visitor.get("/breaks").status, 401);

    let known = rcgen::generate_simple_self_signed(["known".into()]).unwrap();
    fs::write(service.path("known.pem"), known.cert.pem()).unwrap();
    service.ok(&format!("account add north --lei {BANK} --certificate known.pem"));
    let visitor = Visitor::of(
        &service,
        Identity::from_pem((known.cert.pem() + &known.key_pair.serialize_pem()).as_bytes()).ok(),
        "",
    );
    assert_eq!(visitor.get("/breaks").status, 200);
    assert_eq!(Visitor { client: service.client_builder().build().unwrap(), ..visitor }.get("/breaks").status, 401);
}

#[test]
fn the_export_follows_the_filter_and_no_page_shows_a_stranger_anything() {
    let (service, bank) = with_breaks();
    let odd = Report::swap(0).reported("2026-12-17T05:00:00Z").with("TX/XprtnDt", "2020-01-01");
    let id = service.submit(&bank, &[&odd]).json()["id"].take();
    let [bank, mill] =
        [bank, service.account(MILL, "firm")].map(|token| Visitor::of(&service, None, &format!("token={token}")));
    assert_eq!(bank.get("/breaks.csv").text.lines().count(), 9);
    let wanted = format!(
        "2026-12-17,{},{BANK},{FUND},2.55,Notional amount of leg 1,100,10000,A factor of 100,2026-12-17\n",
        uti(2)
    );
    assert_eq!(
        bank.get(&format!("/breaks.csv?new=yes&field=2.55&counterparty={}", FUND.to_lowercase()))
            .text
            .split_once('\n')
            .unwrap()
            .1,
        wanted
    );
    assert!(bank.get("/breaks?page=4294967295").status == 200 && bank.get("/breaks?field=nonsense").status == 400);
    let file = format!("/files/north_trade-state_{BANK}_2026-12-15_v1_p1.xml");
    for path in [
        "",
        "/breaks",
        "/breaks.csv",
        "/rejections",
        "/files",
        &file,
        &format!("/submissions/{}", id.as_str().unwrap()),
        &format!("/derivative?uti={}", uti(0)),
    ] {
        assert!(
            bank.get(path).text.contains(BANK)
                && !mill.get(path).text.contains("TESTBANK")
                && !mill.get(path).text.contains(FUND),
            "{path}"
        );
    }
}

#[test]
fn the_demos_links_sign_in_a_firm_an_operator_and_the_observer() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_netsim"));
    let mut demo = Process(
        command
            .args(["demo", "--serve", "--trades", "100", "--out"])
            .arg(folder.path())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let links = BufReader::new(demo.0.stdout.as_mut().unwrap())
        .lines()
        .filter_map(|line| Some(format!("http://127.0.0.1:{}", line.ok()?.split_once("http://127.0.0.1:")?.1)));
    let client = Client::builder().no_proxy().redirect(Policy::none()).build().unwrap();
    let pages = links
        .take(3)
        .zip([("", "Start here"), ("/operations", "Approve"), ("/federation", "Repository against repository")])
        .map(|(link, (path, wanted))| {
            let cookie = client.get(&link).send().unwrap().headers()["set-cookie"]
                .to_str()
                .unwrap()
                .split(';')
                .next()
                .unwrap()
                .to_owned();
            client
                .get(format!("{}{path}", link.split("/sign-in").next().unwrap()))
                .header("cookie", cookie)
                .send()
                .unwrap()
                .text()
                .unwrap()
                .contains(wanted)
        });
    assert_eq!(Vec::from_iter(pages), [true; 3]);
}
