//! The values that fill the parameters of routes and the fields of forms, by name. Each pool has shared values and
//! secret ones.

use std::collections::BTreeMap;

use serde_json::json;

use super::{names::*, probes::Probes, secrets, visitor::Visitor};
use crate::support::reference::lei;

/// No log of these worlds has an entry with this number.
const UNUSED_NUMBER: u64 = 999_999;

/// A value, and what it is called in both worlds.
#[derive(Clone)]
pub struct Choice {
    pub label: String,
    pub value: String,
}

pub struct Pools<'a> {
    pub probes: &'a Probes,
    /// The number of each LEI update, by its name. A request that was refused has none.
    pub updates: BTreeMap<String, Option<u64>>,
}

impl Choice {
    pub fn plain(value: impl Into<String>) -> Self {
        let value = value.into();
        Self { label: value.clone(), value }
    }
}

fn plain<T: Into<String>>(values: impl IntoIterator<Item = T>) -> Vec<Choice> {
    values.into_iter().map(Choice::plain).collect()
}

pub fn days() -> Vec<String> {
    DAYS.map(date).collect()
}

impl Pools<'_> {
    pub fn in_path(&self, name: &str, visitor: &Visitor) -> Option<Vec<Choice>> {
        Some(match name {
            "uti" => plain(ALL_UTIS.map(uti)),
            "id" => plain(&self.probes.submissions),
            "name" => files(visitor),
            "number" => self.update_numbers(),
            "case" => plain(["1"]),
            _ => return None,
        })
    }

    /// For a query string or a form.
    pub fn in_query(&self, name: &str) -> Option<Vec<Choice>> {
        let leis = [PARTY, CLIENT, DEALER, RIVAL, FARM, HEIR].map(lei);
        Some(match name {
            "uti" => plain(ALL_UTIS.map(uti)),
            "q" => plain(ALL_UTIS.map(uti).into_iter().chain(leis)),
            "counterparty" => plain(leis),
            "day" | "from" | "until" => plain(days()),
            "type" => plain(["trade-state", "rejections", "lei-update-approved"]),
            "field" => plain(["2.55", "unpaired"]),
            "name" => plain(["probe.xml"]),
            "again" | "all" | "new" => plain(["true"]),
            "limit" => plain(["2"]),
            // The three lists have cursors of three forms. Those that the node hands out are followed too.
            "after" => plain([UNUSED_NUMBER.to_string(), "north_m".into(), format!("{}.00", date(FIRST_DAY + 1))]),
            _ => return None,
        })
    }

    /// By the name of its schema in the OpenAPI document, or by its media type if it has no schema.
    pub fn bodies(&self, kind: &str) -> Option<Vec<Choice>> {
        let mut bodies = Vec::new();
        match kind {
            "application/octet-stream" => {
                for (index, file) in self.probes.files.iter().enumerate() {
                    bodies.push(Choice { label: format!("the day's file {}", index + 1), value: file.clone() });
                }
            }
            "Request" => bodies = plain(&self.probes.lei_requests),
            "Confirming" => {
                bodies.push(Choice::plain(""));
                for word in [CONTESTED[0], UNPAIRED, SOLD] {
                    bodies.push(Choice::plain(json!({"utis": [uti(word)]}).to_string()));
                }
            }
            "Closing" => bodies = plain([r#"{"reason": "It is mended"}"#]),
            _ => return None,
        }
        Some(bodies)
    }

    /// The party can try every number, so it is given those of the secret updates too.
    fn update_numbers(&self) -> Vec<Choice> {
        let mut updates = self.updates.clone();
        for name in secrets::UPDATES {
            updates.entry(name.into()).or_default();
        }
        let mut numbers = Vec::new();
        for (name, number) in updates {
            numbers.push(Choice { label: format!("<{name}>"), value: number.unwrap_or(UNUSED_NUMBER).to_string() });
        }
        numbers
    }
}

/// The visitor's new files, those that it has lost, and some of others'.
fn files(visitor: &Visitor) -> Vec<Choice> {
    let mut files = Vec::new();
    for (name, label) in &visitor.files {
        if !visitor.downloaded.contains(name) {
            files.push(Choice { label: label.clone(), value: name.clone() });
        }
    }
    for owner in [RIVAL, HEIR].map(lei) {
        let name = format!("north_trade-state_{owner}_{}_v1_p1.xml", date(FIRST_DAY));
        files.push(Choice::plain(format!("..%2F..%2F{owner}%2Foutbox%2F{name}")));
        files.push(Choice::plain(name));
    }
    files
}
