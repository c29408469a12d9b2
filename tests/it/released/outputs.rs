//! What the nodes of the story give out: the JSON of commands, the metrics, the files in outboxes, and the kinds of fact.

use std::{fs, path::Path};

use regex::Regex;

use super::{
    console, entries, log, name_of,
    promises::Promises,
    story::{self, Story, json_lines},
};
use crate::support::{
    BANK,
    service::{Service, program_under_test},
    uti,
};

/// Plays the story to its end. Returns each fixture's name with its promises.
pub fn promises(story: &mut Story) -> [(&'static str, Promises); 5] {
    [
        ("command-json.txt", command_json(story)),
        ("metrics.txt", metrics(&story.north)),
        ("outbox.txt", outboxes(story)),
        ("console.txt", console::promises(story)),
        ("log.txt", logged(story)),
    ]
}

fn command_json(story: &Story) -> Promises {
    let Story { north, south, authority, office, .. } = story;
    fs::write(north.path(story::NOTIFICATION), story::notification()).unwrap();
    let submit = format!("--url {} --ca north/certs/ca.pem --token-file token", north.url);
    let roster = office.path("registrar/roster.json").display().to_string();
    let commands = [
        (north, "check", "ours.xml margins.xml broken.zip --at reported --only schema,logical,business"),
        (north, "compare", "ours.xml theirs.xml --day 2026-12-16"),
        (north, "rules", ""),
        (north, "instruments check", &format!("{} --day 2026-12-15", story::NOTIFICATION)),
        (north, "submit", &format!("ours.xml margins.xml broken.zip {submit}")),
        (north, "status", "north"),
        (south, "status", "north"),
        (north, "account list", "north"),
        (north, "permit list", "north"),
        (north, "lei list", "north"),
        (south, "lei list", "north"),
        (north, "roster show", &roster),
        (north, "history", &format!("north {}", uti(2))),
        (north, "history", &format!("north {}", uti(4))),
        (north, "discrepancies", "north --all"),
        (authority, "confirmation list", "north --day 2026-12-16"),
        (authority, "confirmation list", "north --day 2026-12-17"),
        (authority, "rates", "north"),
        (north, "audit", "north --acts"),
    ];
    let mut promises = Promises::default();
    let mut add = |command: &str, lines: &[serde_json::Value]| {
        assert!(!lines.is_empty(), "{command} printed no JSON");
        for line in lines {
            let kind = line["type"].as_str().map(|kind| format!("(type={kind})")).unwrap_or_default();
            promises.add_keys(&format!("{command} ${kind}"), line);
        }
    };
    for (node, command, arguments) in commands {
        add(command, &json_lines(node, &format!("{command} {arguments}")));
    }
    let case = json_lines(north, "discrepancies north --all").remove(0);
    add("discrepancies CASE", &json_lines(north, &format!("discrepancies north {}", case["number"])));
    add("discrepancies", &story.reported_cases);
    add("confirmation export", &[serde_json::from_str(&north.ok("confirmation export north")).unwrap()]);
    promises
}

fn metrics(node: &Service) -> Promises {
    let mut promises = Promises::default();
    let label = Regex::new(r#"(\w+)="([^"]*)""#).unwrap();
    for line in node.get("/metrics", &node.account(BANK, "monitor")).text.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            promises.add(name_and_type.replace(' ', " is a "));
        } else if !line.starts_with('#') {
            let name = line.split(['{', ' ']).next().unwrap();
            promises.add(name.into());
            for parts in label.captures_iter(line) {
                // The values of these depend on the roster and on what was asked.
                let varies = ["peer", "route", "code"].contains(&&parts[1]);
                promises.add(format!("{name}{{{}}}", if varies { &parts[1] } else { &parts[0] }));
            }
        }
    }
    promises
}

fn outboxes(story: &mut Story) -> Promises {
    let mut promises = Promises::default();
    for member in story.members() {
        if !member.path("north/drop").exists() {
            continue;
        }
        for party in entries(&member.path("north/drop")) {
            for name in story::outbox(member, name_of(&party)) {
                add_file(&mut promises, &party.join("outbox").join(name));
            }
        }
    }
    promises
}

/// The pattern of its name, and its keys if it is JSON.
fn add_file(promises: &mut Promises, file: &Path) {
    let mut pattern = name_of(file).to_owned();
    for (part, stand_in) in [
        (r"^(north|south)_", "SENDER_"),
        (r"TEST[A-Z0-9]{16}", "LEI"),
        (r"\d{4}-\d\d-\d\d", "DATE"),
        (r"(_refusal_.*)_[0-9a-f]{8}\.", "${1}_MARK."),
        (r"-\d{6}_", "-NNNNNN_"),
        (r"\d+", "N"),
    ] {
        pattern = Regex::new(part).unwrap().replace_all(&pattern, stand_in).into();
    }
    if pattern.ends_with(".json") {
        promises.add_keys(&format!("{pattern} $"), &serde_json::from_slice(&fs::read(file).unwrap()).unwrap());
    }
    promises.add(pattern);
}

fn logged(story: &mut Story) -> Promises {
    let mut promises = Promises::default();
    for entry in story.end() {
        promises.add(log::kind(&entry));
    }
    promises
}

#[test]
fn commands_metrics_outboxes_the_console_and_the_log_keep_their_names_and_keys() {
    for (file, promises) in promises(&mut Story::played_by(&program_under_test())) {
        promises.assert_keep(file);
    }
}
