//! Collects one of each message that the story's nodes send their peers. It stops a member and stands in for it, with
//! that member's own key and answers.

use std::{cell::RefCell, collections::BTreeMap, fs, path::Path, rc::Rc};

use ed25519_dalek::{Signer, SigningKey};
use intertr::internal::federation::{
    SecretKey,
    wire::{Framed, Response},
};
use libp2p::PeerId;
use serde_json::{Value, json};

use super::{
    messages::{KINDS, split},
    story::{Story, merger, request_update},
};
use crate::support::{
    BANK,
    reference::lei,
    service::{Service, eventually},
    spy::Spy,
};

const DAY: &str = "2026-12-18";

/// The first message of each kind, by names such as `response-statement-tally`.
type Messages = Rc<RefCell<BTreeMap<String, Vec<u8>>>>;

struct StandIn {
    spy: Spy,
    peer: PeerId,
    messages: Messages,
}

fn framed(header: &Value) -> Vec<u8> {
    let header = header.to_string();
    [&(header.len() as u32).to_be_bytes(), header.as_bytes()].concat()
}

fn statement_in(header: &Value) -> Value {
    serde_json::from_str(header["signed"]["text"].as_str().unwrap()).unwrap()
}

fn keep(messages: &Messages, channel: &str, bytes: Vec<u8>) {
    let header = split(&bytes).0;
    let mut name = format!("{channel}-{}", header["type"].as_str().unwrap());
    if header["type"] == "statement" {
        name += &format!("-{}", statement_in(&header)["type"].as_str().unwrap());
    }
    messages.borrow_mut().entry(name).or_insert(bytes);
}

fn seed_of(member: &Service) -> [u8; 32] {
    let text = fs::read_to_string(member.path("north/node.key")).unwrap();
    hex::FromHex::from_hex(regex::Regex::new("[0-9a-f]{64}").unwrap().find(&text).unwrap().as_str()).unwrap()
}

impl StandIn {
    /// Connects to the node at `address` as `member`, which must be stopped.
    fn new(member: &Service, address: String, messages: &Messages) -> Self {
        let mut spy = Spy::new(&SecretKey::from_seed(seed_of(member)));
        let heard = Rc::clone(messages);
        spy.answer = Box::new(move |request| {
            keep(&heard, "request", request.into_bytes());
            Response::NotReady
        });
        let peer = spy.dial(address.parse().unwrap()).unwrap();
        spy.until(|seen| !seen.on_public.is_empty());
        Self { spy, peer, messages: Rc::clone(messages) }
    }

    fn ask(&mut self, request: Value) -> Vec<u8> {
        let response = self.spy.send(self.peer, framed(&request)).expect("an answer").into_bytes();
        keep(&self.messages, "response", response.clone());
        response
    }

    /// From now on it gives the answer that is listed under a request's type.
    fn answer_with(&mut self, answers: BTreeMap<&'static str, Vec<u8>>) {
        let messages = Rc::clone(&self.messages);
        self.spy.answer = Box::new(move |request| {
            let bytes = request.into_bytes();
            let answer = answers.get(split(&bytes).0["type"].as_str().unwrap());
            keep(&messages, "request", bytes);
            answer.map_or(Response::NotReady, |answer| Response::from_bytes(answer).unwrap())
        });
    }

    fn listen_for(&mut self, name: &str) {
        println!("Waiting for {name}");
        self.spy.until(|seen| {
            for gossip in &seen.gossip {
                keep(&self.messages, "gossip", gossip.clone().into_bytes());
            }
            self.messages.borrow().contains_key(name)
        });
    }
}

pub fn record(story: Story, folder: &Path) {
    let Story { mut north, mut south, mut authority, mut consolidator, host, .. } = story;
    let (messages, at) = (Messages::default(), |port: u16| format!("{host}:{port}"));
    authority.stop();
    north.stop();

    // As north, ask south for all that it gave in the day's run.
    let mut as_north = StandIn::new(&north, at(7401), &messages);
    let mut souths = BTreeMap::new();
    souths.insert("manifest", as_north.ask(json!({"type": "manifest", "day": DAY})));
    souths.insert("lookups", as_north.ask(json!({"type": "lookups", "day": DAY, "chunk": 0})));
    souths.insert("details", as_north.ask(json!({"type": "details", "day": DAY, "first": 0})));
    souths.insert("results", as_north.ask(json!({"type": "results", "day": DAY, "first": 0})));
    souths.insert("notices", as_north.ask(json!({"type": "notices", "after": {}})));
    let rulebook = statement_in(&split(&souths["manifest"]).0)["rulebook"].take();
    souths.insert("hello", as_north.ask(json!({"type": "hello", "protocol": 1, "rulebook": rulebook})));
    let confirmations = split(&as_north.ask(json!({"type": "confirmations", "day": DAY}))).0;
    let norths_tally = &confirmations["confirmations"][0]["tallies"][0];
    souths.insert("tally", as_north.ask(json!({"type": "tally", "day": DAY, "signed": norths_tally})));
    as_north.ask(json!({"type": "manifest", "day": "2026-12-21"}));
    drop(as_north);
    south.stop();

    // The consolidator gives its files, and once it starts again it asks for the days' confirmations.
    let mut as_north = StandIn::new(&north, at(7403), &messages);
    as_north.ask(json!({"type": "file", "after": 0}));
    consolidator.ok("clock north 2026-12-21T07:00:00Z");
    as_north.listen_for("request-confirmations");
    drop(as_north);
    consolidator.stop();

    // North asks the consolidator for files, and refuses it what is for repositories only.
    north.start();
    let mut as_consolidator = StandIn::new(&consolidator, at(7400), &messages);
    as_consolidator.ask(json!({"type": "manifest", "day": DAY}));
    as_consolidator.listen_for("request-file");
    drop(as_consolidator);

    // As south, go through the run again. With a tally that differs, north asks for the results behind it.
    let mut as_south = StandIn::new(&south, at(7400), &messages);
    as_south.answer_with(souths.clone());
    as_south.spy.until(|seen| !seen.on_lookups.is_empty());
    let successor = lei("SUCCESSOR");
    let update = request_update(&north, &north.account(&successor, "firm"), merger(&successor, BANK, "2027-02-01"));
    north.ok(&format!("lei approve north {update}"));
    as_south.listen_for("gossip-notice");
    souths.insert("tally", with_one_less_reconciled(&souths["tally"], &south));
    as_south.answer_with(souths.clone());
    north.ok("reconcile north");
    for name in ["request-results", "gossip-confirmation", "gossip-bulletin", "gossip-statement-lookups"] {
        as_south.listen_for(name);
    }

    // With details that are cut short, north ends the exchange.
    souths.get_mut("details").unwrap().pop();
    as_south.answer_with(souths);
    north.ok("reconcile north");
    let tally = json!({"type": "tally", "day": DAY, "signed": confirmations["confirmations"][0]["tallies"][1]});
    eventually("the end of the exchange", || split(&as_south.ask(tally.clone())).0["type"] == "ended");

    fs::create_dir(folder).unwrap();
    for (name, bytes) in messages.borrow().iter() {
        fs::write(folder.join(format!("{name}.bin")), bytes).unwrap();
    }
    for name in KINDS.split(' ') {
        assert!(messages.borrow().contains_key(name), "no node sent {name}");
    }
}

/// A response with a member's tally, changed and signed again as `docs/protocol.md` says.
fn with_one_less_reconciled(response: &[u8], member: &Service) -> Vec<u8> {
    let mut header = split(response).0;
    let mut statement = statement_in(&header);
    statement["reconciled"] = json!(statement["reconciled"].as_u64().unwrap() - 1);
    let signature = SigningKey::from_bytes(&seed_of(member)).sign(format!("intertr statement\n{statement}").as_bytes());
    header["signed"]["text"] = json!(statement.to_string());
    header["signed"]["signature"] = json!(hex::encode(signature.to_bytes()));
    framed(&header)
}
