//! What the party sends on one day, to learn something from the answers. It is the same in both worlds.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{
    names::*,
    party::{Kind, Party},
    reports::{ACTIONS, follow_up, lei_request, margin, old, sent_by, swap},
    script::Script,
};
use crate::support::{Report, reference::lei, xml};

pub struct Probes {
    /// Files of reports for the API.
    pub files: Vec<String>,
    /// Files of reports for the console.
    pub uploads: Vec<String>,
    pub lei_requests: Vec<String>,
    /// The ids that it asks for: those of `files`, and of the rival's first files in either world.
    pub submissions: BTreeSet<String>,
}

impl Probes {
    pub fn new(party: &Party, day: u32, worlds: &[Script; 2], rng: &mut Rng) -> Self {
        let (mut trades, mut margins) = (Vec::new(), Vec::new());
        for derivative in derivatives(party, day, rng) {
            let mut actions = ACTIONS;
            rng.shuffle(&mut actions);
            for action in actions {
                trades.push(follow_up(&derivative, action, day, rng.u32(1..900)));
            }
            margins.push(margin(&derivative, day, rng.u32(1..900)));
            // A mandate discloses the verdicts on the client's portfolios.
            let code = PORTFOLIOS[rng.usize(..PORTFOLIOS.len())];
            if derivative.get("PARTIES/RptgCtrPty/Id/Lgl/Id/LEI") != Some(&lei(CLIENT)) {
                margins.push(margin(&derivative.in_portfolio(code), day, rng.u32(1..900)));
            }
        }
        let uploaded = trades.split_off(trades.len() - ACTIONS.len());
        if party.kind == Kind::Agent {
            // The party has this UTI under its own LEI, so the verdict says that counterparty 1 has changed.
            let renamed = sent_by(swap(CROWDED, CLIENT, DEALER), PARTY);
            trades.push(follow_up(&renamed, "MODI", day, 100));
            margins.push(margin(&renamed, day, 100));
        }
        let mut files = vec![file(&trades), file(&margins)];
        // One of the rival's files byte for byte, which only the first world has seen.
        files.extend(worlds[0].files_of(RIVAL, day).into_iter().take(1));
        let rivals_files = [worlds[0].files_of(RIVAL, FIRST_DAY), worlds[1].files_of(RIVAL, FIRST_DAY)].concat();
        let mut submissions = BTreeSet::new();
        for file in files.iter().chain(&rivals_files) {
            submissions.insert(blake3::hash(file.as_bytes()).to_string());
        }
        Self { files, uploads: vec![file(&uploaded)], lei_requests: lei_requests(day, rng), submissions }
    }
}

fn file(reports: &[Report]) -> String {
    xml(&Vec::from_iter(reports))
}

/// The derivatives that it sends every action type for, in any order.
fn derivatives(party: &Party, day: u32, rng: &mut Rng) -> Vec<Report> {
    let contested = CONTESTED[rng.usize(..CONTESTED.len())];
    let mut derivatives = vec![
        swap(contested, PARTY, [RIVAL, FARM, DEALER][rng.usize(..3)]),
        swap(SOLD, PARTY, FARM),
        swap(CONTESTED[0], RIVAL, FARM),
        sent_by(swap(CONTESTED[0], RIVAL, FARM), PARTY),
        sent_by(swap(CONTESTED[0], CLIENT, FARM), PARTY),
    ];
    // By then the spin-off has been applied.
    if day > FIRST_DAY + 1 && matches!(party.kind, Kind::Successor | Kind::Predecessor) {
        derivatives.push(old(swap(SPUN_OFF, PARTY, FARM)));
        derivatives.push(old(swap(SPUN_OFF, PARTY, DEALER)));
    }
    rng.shuffle(&mut derivatives);
    derivatives
}

fn lei_requests(day: u32, rng: &mut Rng) -> Vec<String> {
    let request = |old: &[&str], new, words: &[&str]| lei_request(old, new, day, words, "A rumour");
    let mut requests = Vec::new();
    if day == FIRST_DAY || rng.bool() {
        requests.push(request(&[RIVAL], PARTY, &[]));
        requests.push(request(&[PARTY], RIVAL, &[]));
        requests.push(request(&[PARTY, RIVAL], HEIR, &[RECONCILED]));
    }
    let entities = [PARTY, CLIENT, RIVAL, BROKER, DEALER, FARM, HEIR];
    for _ in 0..3 {
        let (old, new) = (entities[rng.usize(..entities.len())], entities[rng.usize(..entities.len())]);
        let word = [ALL_UTIS[rng.usize(..ALL_UTIS.len())]];
        let words: &[&str] = if rng.bool() { &word } else { &[] };
        requests.push(match rng.u8(..3) {
            0 => request(&[old], PARTY, words),
            1 => request(&[PARTY], new, words),
            _ => request(&[old], new, words),
        });
    }
    requests
}
