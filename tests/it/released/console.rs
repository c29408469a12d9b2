//! The console's routes. It has no OpenAPI document, so each role visits each of them.

use reqwest::{
    Method,
    blocking::{Client, RequestBuilder},
    redirect::Policy,
};

use super::{
    promises::Promises,
    story::{Story, json_lines},
};
use crate::support::{BANK, FUND, Report, service::Service, uti, xml};

const PAGES: [&str; 18] = [
    "/",
    "/console",
    "/console/style.css",
    "/console/icon.svg",
    "/console/sign-in",
    "/console/breaks",
    "/console/breaks?counterparty={lei}&field=2.55&page=0",
    "/console/breaks.csv",
    "/console/rejections?days=7",
    "/console/search?q={uti}",
    "/console/derivative?uti={uti}",
    "/console/files?day=2026-12-15",
    "/console/files/{name}",
    "/console/submissions/{id}",
    "/console/operations",
    "/console/cases/{case}",
    "/console/federation?day=2026-12-16",
    "/console/rates.csv",
];

/// A browser at one node, which follows no redirect.
struct Visitor {
    client: Client,
    url: String,
    cookie: String,
}

impl Visitor {
    fn at(node: &Service) -> Self {
        let client = node.client_builder().redirect(Policy::none()).build().unwrap();
        Self { client, url: node.url.clone(), cookie: String::new() }
    }

    /// With a new account of the bank's.
    fn signed_in(node: &Service, role: &str) -> Self {
        let mut visitor = Self::at(node);
        let form =
            visitor.request(Method::POST, "/console/sign-in").body(format!("token={}", node.account(BANK, role)));
        let answer = form.send().unwrap();
        let cookie = answer.headers().get("set-cookie").expect("POST /console/sign-in takes a token");
        visitor.cookie = cookie.to_str().unwrap().split(';').next().unwrap().into();
        visitor
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url)).header("cookie", &self.cookie)
    }

    /// The value that a page's forms carry against forgery.
    fn csrf(&self, page: &str) -> String {
        let page = self.request(Method::GET, page).send().unwrap().text().unwrap();
        between(&page, r#"name="csrf" value=""#, '"').into()
    }
}

fn between<'a>(text: &'a str, before: &str, after: char) -> &'a str {
    text.split_once(before).unwrap_or_else(|| panic!("no {before} in {text}")).1.split(after).next().unwrap()
}

/// Notes what a route answers, unless it refuses.
fn add(promises: &mut Promises, route: &str, who: &str, request: RequestBuilder) {
    let answer = request.send().unwrap();
    let media_type = answer.headers().get("content-type").map_or("", |value| value.to_str().unwrap());
    let (status, media_type) = (answer.status().as_u16(), media_type.split(';').next().unwrap());
    // The form for signing in comes with 401.
    if status < 400 || route == "GET /console/sign-in" {
        promises.add(format!("{route} gives {who} {status} {media_type}").trim().into());
    }
}

pub fn promises(story: &Story) -> Promises {
    let Story { north, consolidator, bank, waiting_update, .. } = story;
    let mut promises = Promises::default();
    let submission = north.get("/v1/submissions", bank).json()["submissions"][0]["id"].take();
    let case = json_lines(north, "discrepancies north --all")[0]["number"].to_string();
    let filled = |page: &str| {
        page.replace("{lei}", FUND)
            .replace("{uti}", &uti(2))
            .replace("{name}", &format!("north_trade-state_{BANK}_2026-12-15_v1_p1.xml"))
            .replace("{id}", submission.as_str().unwrap())
            .replace("{case}", &case)
    };
    for role in ["anyone", "firm", "reader", "authority", "operator", "monitor"] {
        let visitor = if role == "anyone" { Visitor::at(north) } else { Visitor::signed_in(north, role) };
        for page in PAGES {
            add(&mut promises, &format!("GET {page}"), role, visitor.request(Method::GET, &filled(page)));
        }
    }

    let public = Visitor::at(consolidator);
    let list = consolidator.get("/instruments", "").text;
    add(&mut promises, "GET /instruments", "anyone", public.request(Method::GET, "/instruments"));
    for kind in ["DLTINS", "FULINS"] {
        let file = format!("/instruments/{kind}{}", between(&list, &format!("/instruments/{kind}"), '"'));
        add(&mut promises, &format!("GET /instruments/{kind}_*"), "anyone", public.request(Method::GET, &file));
    }

    let firm = Visitor::signed_in(north, "firm");
    let csrf = firm.csrf("/console/files");
    let upload = format!(
        "--edge\r\nContent-Disposition: form-data; name=\"csrf\"\r\n\r\n{csrf}\r\n\
         --edge\r\nContent-Disposition: form-data; name=\"file\"; filename=\"upload.xml\"\r\n\r\n{}\r\n--edge--\r\n",
        xml(&[&Report::swap(6)])
    );
    let request = firm.request(Method::POST, "/console/submissions");
    let request = request.header("content-type", "multipart/form-data; boundary=edge").body(upload);
    add(&mut promises, "POST /console/submissions", "firm", request);
    let request = firm.request(Method::POST, "/console/sign-out").body(format!("csrf={csrf}"));
    add(&mut promises, "POST /console/sign-out", "firm", request);

    let operator = Visitor::signed_in(north, "operator");
    let form = format!("csrf={}&decision=decline", operator.csrf("/console/operations"));
    let request = operator.request(Method::POST, &format!("/console/lei-updates/{waiting_update}")).body(form);
    add(&mut promises, "POST /console/lei-updates/{number}", "operator", request);
    // The story has closed its case, so the refusal shows that the route read the form.
    let form = format!("csrf={}&reason=Phoned", operator.csrf("/console/operations"));
    let status = operator.request(Method::POST, &format!("/console/cases/{case}")).body(form).send().unwrap().status();
    promises.add(format!("POST /console/cases/{{case}} gives operator {} for a closed case", status.as_u16()));
    promises
}
