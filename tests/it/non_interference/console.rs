//! Signs in to the console, and visits every page that a link, a form or a secret value leads to.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::LazyLock,
};

use regex::Regex;
use reqwest::Method;

use super::{
    mask::regex,
    pools::{self, Pools},
    visitor::Visitor,
};

/// Where the crawl begins: the first page, and pages that a role may have no link to. Parameters come from the pools.
const STARTS: [&str; 9] = [
    "/console",
    "/console/derivative?uti={uti}",
    "/console/files/{name}",
    "/console/submissions/{id}",
    "/console/cases/{case}",
    "/console/breaks.csv",
    "/console/operations",
    "/console/federation",
    "/instruments",
];

static LINK: LazyLock<Regex> = LazyLock::new(|| regex(r#"(?:href|src)="(/[^"]*)""#));
static FORM: LazyLock<Regex> = LazyLock::new(|| regex(r#"(?s)<form([^>]*) action="([^"]*)"[^>]*>(.*?)</form>"#));
static FIELD: LazyLock<Regex> = LazyLock::new(|| regex(r#" name="([^"]*)""#));
static CSRF: LazyLock<Regex> = LazyLock::new(|| regex(r#"name="csrf" value="([^"]*)""#));

pub struct Crawl<'a> {
    visitor: &'a mut Visitor,
    pools: &'a Pools<'a>,
    cookie: String,
    /// Addresses that have been queued.
    seen: BTreeSet<String>,
    queue: VecDeque<String>,
    /// The session's token for forms, once a page has offered an upload.
    upload_token: Option<String>,
}

impl<'a> Crawl<'a> {
    pub fn sign_in(visitor: &'a mut Visitor, pools: &'a Pools<'a>) -> Self {
        let request = visitor.request(Method::POST, "/console/sign-in").body(format!("token={}", visitor.token));
        let response = request.send().unwrap();
        let cookie = response.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap().to_owned();
        Self { visitor, pools, cookie, seen: BTreeSet::new(), queue: VecDeque::new(), upload_token: None }
    }

    /// Sends the day's uploads, if the page of files has a form for them, and reads their verdicts.
    pub fn upload(mut self) {
        self.visit("/console/files");
        let Some(csrf) = self.upload_token.take() else { return };
        for file in &self.pools.probes.uploads {
            let part = "--part\r\nContent-Disposition: form-data; name=";
            let form = format!(
                "{part}\"csrf\"\r\n\r\n{csrf}\r\n{part}\"file\"; filename=\"upload.xml\"\r\n\r\n{file}\r\n--part--\r\n"
            );
            let request = self.visitor.request(Method::POST, "/console/submissions").header("cookie", &self.cookie);
            let request = request.header("content-type", "multipart/form-data; boundary=part").body(form);
            let answer = self.visitor.ask("POST /console/submissions", "the day's upload", request);
            let Some(verdicts) = answer.location else { panic!("the upload was refused: {}", answer.text) };
            self.visit(&verdicts);
        }
    }

    pub fn read_all(mut self) {
        for start in STARTS {
            let Some((before, name)) = start.trim_end_matches('}').split_once('{') else {
                self.add(start);
                continue;
            };
            for choice in self.pools.in_path(name, self.visitor).unwrap() {
                self.add(&format!("{before}{}", choice.value));
            }
        }
        while let Some(address) = self.queue.pop_front() {
            self.visit(&address);
        }
    }

    fn add(&mut self, address: &str) {
        let address = address.replace("&amp;", "&").replace("&#38;", "&");
        // Links to the day before and the day after never end.
        if let Some((_, day)) = address.split_once("?day=")
            && !pools::days().iter().any(|known| day.starts_with(known))
        {
            return;
        }
        if address.strip_prefix("/console/files/").is_some_and(|name| self.visitor.downloaded.contains(name)) {
            return;
        }
        if self.seen.insert(address.clone()) {
            self.queue.push_back(address);
        }
    }

    fn visit(&mut self, address: &str) {
        let mut label = address.to_owned();
        if let Some(name) = address.strip_prefix("/console/files/")
            && let Some(file) = self.visitor.files.get(name)
        {
            label = format!("/console/files/{file}");
        }
        let request = self.visitor.request(Method::GET, address).header("cookie", &self.cookie);
        let answer = self.visitor.ask(&route_of(address), &label, request);
        if let Some(location) = &answer.location {
            self.add(location);
        }
        for link in LINK.captures_iter(&answer.text) {
            self.add(&link[1]);
        }
        for form in FORM.captures_iter(&answer.text) {
            if form[1].contains(r#"method="post""#) {
                self.note_post(&form[2], &form[3]);
            } else {
                self.fill_in(&form[2], &form[3]);
            }
        }
    }

    /// Queues the form with each value of one field at a time.
    fn fill_in(&mut self, action: &str, form: &str) {
        for field in FIELD.captures_iter(form) {
            let name = &field[1];
            let Some(choices) = self.pools.in_query(name) else {
                panic!("the form for {action} has the field `{name}`, which has no pool: add values to pools.rs");
            };
            for choice in choices {
                self.add(&format!("{action}?{name}={}", choice.value));
            }
        }
    }

    fn note_post(&mut self, action: &str, form: &str) {
        match action {
            "/console/submissions" => self.upload_token = Some(CSRF.captures(form).unwrap()[1].to_owned()),
            // Signing out would end the crawl, and only the operator, who is no party, decides on LEI updates.
            "/console/sign-out" => {}
            _ if action.starts_with("/console/lei-updates/") => {}
            _ => panic!("a form posts to {action}, which the crawl never sends: add it to console.rs"),
        }
    }
}

/// The page's path, with its parameter unfilled.
fn route_of(address: &str) -> String {
    let path = address.split('?').next().unwrap();
    for start in STARTS {
        if let Some((before, _)) = start.split_once('{')
            && path.starts_with(before)
        {
            return format!("GET {start}");
        }
    }
    format!("GET {path}")
}
