//! Headless Chromium, driven through ChromeDriver's WebDriver protocol.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use reqwest::{Method, blocking::Client};
use serde_json::{Value, json};

use super::{
    network::PATIENCE,
    service::{Process, eventually},
};

pub struct Browser {
    session: String,
    client: Client,
    _driver: Process,
}

impl Browser {
    pub fn open() -> Self {
        let mut driver = Process(
            Command::new("chromedriver").arg("--port=0").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap(),
        );
        let mut lines = BufReader::new(driver.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let port = lines
            .find_map(|line| Some(line.split_once("successfully on port ")?.1.trim_end_matches('.').to_owned()))
            .unwrap();
        let client = Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
        let mut browser = Self { session: format!("http://127.0.0.1:{port}/session"), client, _driver: driver };
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync";
        let flags =
            Vec::from_iter(flags.split(' ').chain(rustix::process::geteuid().is_root().then_some("--no-sandbox")));
        let wanted = json!({"acceptInsecureCerts": true, "goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn send(&self, method: Method, path: &str, body: Value) -> Result<Value, Value> {
        let response = self
            .client
            .request(method, format!("{}{path}", self.session))
            .json(&body)
            .send()
            .map_err(|_| Value::Null)?;
        let (is_done, mut answer) = (response.status().is_success(), response.json::<Value>().unwrap_or_default());
        if is_done { Ok(answer["value"].take()) } else { Err(answer) }
    }

    fn post(&self, path: &str, body: Value) -> Value {
        self.send(Method::POST, path, body).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    pub fn go(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Of each element that a CSS selector finds.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        serde_json::from_value(self.evaluate(&format!(
            "[...document.querySelectorAll({selector:?})].map(found => (found.innerText ?? found.textContent).trim())"
        )))
        .unwrap()
    }

    fn element(&self, selector: &str) -> String {
        let found = self.post("/element", json!({"using": "css selector", "value": selector}));
        format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    pub fn fill(&self, selector: &str, text: &str) {
        self.post(&format!("{}/value", self.element(selector)), json!({"text": text}));
    }

    /// Presses Enter on it, as a user of the keyboard would, and waits for the next page.
    pub fn follow(&self, selector: &str) {
        self.evaluate("window.isOld = true");
        self.fill(selector, "\u{E007}");
        let script = json!({"script": "return !window.isOld && document.readyState == 'complete'", "args": []});
        eventually("the next page", || self.send(Method::POST, "/execute/sync", script.clone()) == Ok(true.into()));
    }

    /// What the content security policy has blocked, among other things.
    pub fn complaints(&self) -> String {
        self.post("/se/log", json!({"type": "browser"})).to_string()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.send(Method::DELETE, "", json!({}));
    }
}
