//! One account at one node. It makes requests, reads its outbox, and records what it is told.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
};

use reqwest::{
    Method,
    blocking::{Client, RequestBuilder},
    redirect::Policy,
};
use serde_json::Value;

use super::{
    mask::{masked, without_sizes},
    names::FIRST_DAY,
    transcript::{Question, Transcript},
};
use crate::support::{
    reference::lei,
    service::{Answer, Service},
};

pub struct Visitor {
    pub token: String,
    pub day: u32,
    pub transcript: Transcript,
    /// The routes that it has tried, and whether any gave it a success with data.
    pub routes: BTreeMap<String, bool>,
    /// Every file that it has had in its outbox, with a name for it that is the same in both worlds.
    pub files: BTreeMap<String, String>,
    /// The files that it has downloaded and still has. To save time, only the folder's copy is read again.
    pub downloaded: BTreeSet<String>,
    /// The files with a masked number or time in their name or content.
    varying: BTreeSet<String>,
    outbox: PathBuf,
    url: String,
    client: Client,
}

pub fn client(service: &Service) -> Client {
    service.client_builder().pool_max_idle_per_host(1).redirect(Policy::none()).build().unwrap()
}

impl Visitor {
    pub fn new(service: &Service, client: &Client, name: &str, token: String) -> Self {
        Self {
            token,
            day: FIRST_DAY,
            transcript: Transcript::default(),
            routes: BTreeMap::new(),
            files: BTreeMap::new(),
            downloaded: BTreeSet::new(),
            varying: BTreeSet::new(),
            outbox: service.path(&format!("north/drop/{}/outbox", lei(name))),
            url: service.url.clone(),
            client: client.clone(),
        }
    }

    /// With no credential.
    pub fn request(&self, method: Method, address: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{address}", self.url))
    }

    /// `label` says what was asked, without a number that differs between the worlds.
    pub fn ask(&mut self, route: &str, label: &str, request: RequestBuilder) -> Answer {
        let answer = Answer::to(request).unwrap_or_else(|error| panic!("{label}: {error}"));
        *self.routes.entry(route.into()).or_default() |= has_data(&answer);
        let mut body = without_sizes(&answer.text, &self.varying);
        if route == "GET /metrics" {
            // The series of a metric come in no order.
            let mut lines: Vec<_> = body.lines().collect();
            lines.sort_unstable();
            body = lines.join("\n");
        }
        let location = answer.location.as_deref().unwrap_or_default();
        self.record(route, label, &format!("{} {location}\n{body}", answer.status));
        answer
    }

    pub fn post(&mut self, route: &str, address: &str, label: &str, body: &str) -> Answer {
        let request = self.request(Method::POST, address).bearer_auth(&self.token).body(body.to_owned());
        self.ask(&format!("POST {route}"), label, request)
    }

    fn record(&mut self, route: &str, label: &str, answer: &str) {
        let question = Question { route: route.into(), day: self.day, request: label.into() };
        self.transcript.add(question, masked(answer));
    }

    /// Reads the folder as a client does over SFTP, hidden files included.
    pub fn read_outbox(&mut self) {
        let mut names = Vec::new();
        if self.outbox.exists() {
            for entry in fs::read_dir(&self.outbox).unwrap() {
                names.push(entry.unwrap().file_name().into_string().unwrap());
            }
        }
        self.downloaded.retain(|name| names.contains(name));
        // Of two names that differ only in a number, the one with the lower number comes first.
        names.sort_by_key(|name| (name.len(), name.clone()));
        for name in names {
            let content = fs::read_to_string(self.outbox.join(&name)).unwrap();
            if masked(&name) != name || masked(&content) != content {
                self.varying.insert(name.clone());
            }
            let label = self.label_of_file(&name);
            self.record("the outbox folder", &label, &content);
        }
    }

    fn label_of_file(&mut self, name: &str) -> String {
        if let Some(label) = self.files.get(name) {
            return label.clone();
        }
        let mut label = masked(name);
        if label != name {
            let earlier = self.files.values().filter(|other| other.starts_with(&label)).count();
            label += &format!(" ({})", earlier + 1);
        }
        self.files.insert(name.into(), label.clone());
        label
    }
}

/// A success that is neither empty nor JSON whose lists are all empty.
fn has_data(answer: &Answer) -> bool {
    if answer.status == 303 {
        return true;
    }
    if answer.status >= 300 || answer.text.is_empty() {
        return false;
    }
    let Ok(Value::Object(object)) = serde_json::from_str(&answer.text) else { return true };
    let is_only_lists = object.values().all(|value| value.is_array() || value.is_null());
    let is_page = is_only_lists || object.contains_key("next") || object.contains_key("day");
    !is_page || object.values().filter_map(Value::as_array).any(|list| !list.is_empty())
}
