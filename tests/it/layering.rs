//! The layers of `docs/architecture.md`, held to the source.

use std::{fs, path::Path};

use regex::Regex;

/// A module uses only those in later rows.
const ROWS: &[&[&str]] = &[
    &["cli", "simulation"],
    &["service"],
    &["web"],
    &["node"],
    &["coordinator"],
    &["committer"],
    &["admin"],
    &["instrument_service"],
    &["intake"],
    &["status"],
    &["delivery"],
    &["query"],
    &["config"],
    &["network", "store", "clock"],
    &["runtime"],
    &["end_of_day"],
    &["verify", "lei_update", "reconcile", "instruments", "schedule"],
    &["federation", "access"],
    &["reference"],
    &["derivative"],
    &["iso20022"],
    &["error", "scratch"],
    &["values"],
];
const DECISIONS: &[&str] = &["verify", "lei_update", "reconcile", "end_of_day", "instruments", "schedule"];

/// Each file's name and code, without comments and tests.
fn sources(path: &Path) -> Vec<(String, String)> {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().flat_map(|entry| sources(&entry.unwrap().path())).collect();
    }
    let text =
        path.extension().filter(|end| *end == "rs").map(|_| fs::read_to_string(path).unwrap()).unwrap_or_default();
    let code =
        text.lines().take_while(|line| *line != "#[cfg(test)]").filter(|line| !line.trim_start().starts_with("//"));
    vec![(path.display().to_string(), Vec::from_iter(code).join("\n"))]
}

/// What follows each `crate::`, or begins an item of the braces that do.
fn modules_used(code: &str) -> Vec<String> {
    let mut used = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let (mut depth, mut is_first) = (0, true);
        for token in rest.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_') {
            let word = token.trim_end_matches(|c: char| !c.is_alphanumeric());
            if !word.is_empty() && std::mem::take(&mut is_first) {
                used.push(word.to_owned());
            }
            depth += i32::from(token.ends_with('{')) - i32::from(token.ends_with('}'));
            is_first |= depth == 1 && token.ends_with(',');
            if depth == 0 {
                break;
            }
        }
    }
    used
}

#[test]
fn a_module_uses_only_those_below_it_and_decisions_touch_nothing_outside() {
    assert_eq!(modules_used("use crate::{\n a::{B, c},\n d::E,\n}; crate::f::g(h, i)"), ["a", "d", "f"]);
    let (root, row) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), |module: &str| {
        ROWS.iter().position(|row| row.contains(&module))
    });
    let owned =
        [("libp2p", "network"), ("fjall", "store"), ("sled", "store"), ("object_store", "store"), ("axum", "web")];
    let outside = Regex::new(r"\b(fs|net|tokio|tempfile)::|\bFile\b(::|,|\})|::now\b").unwrap();
    let mut breaches = Vec::new();
    for folder in fs::read_dir(root).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()) {
        let module = folder.file_name().unwrap().to_str().unwrap();
        let own = row(module).unwrap_or_else(|| panic!("{module} is in no row"));
        for (file, code) in sources(&folder) {
            let above =
                modules_used(&code).into_iter().filter(|used| used != module && row(used).is_none_or(|row| row <= own));
            let libraries =
                owned.iter().filter(|(library, owner)| *owner != module && code.contains(&format!("{library}::")));
            let io = outside.find(&code).filter(|_| DECISIONS.contains(&module)).map(|found| found.as_str().to_owned());
            breaches.extend(
                above
                    .chain(libraries.map(|(library, _)| library.to_string()))
                    .chain(io)
                    .map(|what| format!("{file}: {what}")),
            );
        }
    }
    assert!(breaches.is_empty(), "{breaches:#?}");
}
