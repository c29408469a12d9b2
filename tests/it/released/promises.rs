//! A program's promises as lines of text, and the rule by which two releases' lines are compared.

use std::{collections::BTreeSet, fs, path::Path};

use serde_json::Value;

use super::{name_of, releases};

/// In a line `SUBJECT requires SOMETHING`, the program asks something of its user and promises nothing.
const REQUIRES: &str = " requires ";

#[derive(Default)]
pub struct Promises(BTreeSet<String>);

impl Promises {
    pub fn add(&mut self, line: String) {
        self.0.insert(line);
    }

    /// `subject` cannot be used without `what`.
    pub fn add_requirement(&mut self, subject: &str, what: &str) {
        self.add(subject.into());
        self.add(format!("{subject}{REQUIRES}{what}"));
    }

    /// The path of every key in a value, and the type of each that is not null.
    pub fn add_keys(&mut self, path: &str, value: &Value) {
        self.add(path.into());
        match value {
            Value::Null => {}
            Value::Bool(_) => self.add(format!("{path} is boolean")),
            Value::Number(_) => self.add(format!("{path} is number")),
            Value::String(_) => self.add(format!("{path} is string")),
            Value::Array(items) => {
                self.add(format!("{path} is array"));
                for item in items {
                    self.add_keys(&format!("{path}[]"), item);
                }
            }
            Value::Object(members) => {
                for (key, member) in members {
                    self.add_keys(&format!("{path}.{key}"), member);
                }
            }
        }
    }

    pub fn write(&self, path: &Path) {
        let mut text = String::new();
        for line in &self.0 {
            text += &format!("{line}\n");
        }
        fs::write(path, text).unwrap();
    }

    /// Fails unless these keep all that each release has in its `file`.
    pub fn assert_keep(&self, file: &str) {
        for release in releases() {
            let recorded = fs::read_to_string(release.join(file)).unwrap();
            assert!(!recorded.is_empty(), "{file} is empty");
            let broken = self.broken(&recorded);
            assert!(
                broken.is_empty(),
                "Users of {} rely on its {file}. Add to it, but remove, rename and require nothing:\n{}",
                name_of(&release),
                broken.join("\n")
            );
        }
    }

    fn broken(&self, recorded: &str) -> Vec<String> {
        let recorded: BTreeSet<&str> = recorded.lines().collect();
        let mut broken = Vec::new();
        for line in &recorded {
            if !line.contains(REQUIRES) && !self.0.contains(*line) {
                broken.push(format!("no longer so: {line}"));
            }
        }
        for line in &self.0 {
            if let Some((subject, _)) = line.split_once(REQUIRES)
                && recorded.contains(subject)
                && !recorded.contains(line.as_str())
            {
                broken.push(format!("newly required: {line}"));
            }
        }
        broken
    }
}

/// Fails unless `written` has every key and value of `original`. Its objects may have more keys.
pub fn assert_nothing_lost(original: &Value, written: &Value, path: &str) {
    match (original, written) {
        (Value::Object(original), Value::Object(written)) => {
            for (key, member) in original {
                let Some(kept) = written.get(key) else { panic!("{path}.{key} is no longer written") };
                assert_nothing_lost(member, kept, &format!("{path}.{key}"));
            }
        }
        (Value::Array(original), Value::Array(written)) if original.len() == written.len() => {
            for (item, kept) in original.iter().zip(written) {
                assert_nothing_lost(item, kept, &format!("{path}[]"));
            }
        }
        _ => assert_eq!(original, written, "{path} is written differently"),
    }
}

#[test]
fn a_removal_or_a_new_requirement_breaks_a_promise_and_an_addition_does_not() {
    let mut now = Promises::default();
    now.add_requirement("init", "--lei");
    now.add_requirement("a new command", "--day");
    assert_eq!(now.broken("init\ninit requires --lei\ninit requires --name"), [""; 0]);
    assert_eq!(now.broken("init\ninit --api"), ["no longer so: init --api", "newly required: init requires --lei"]);
}
