//! The commands and flags of both programs, as their short help pages give them.

use std::path::Path;

use regex::Regex;

use super::{promises::Promises, run};
use crate::support::service::program_under_test;

pub const FILE: &str = "command-line.txt";

/// Those of an `intertr`, and of the `netsim` beside it.
pub fn promises(intertr: &Path) -> Promises {
    let mut promises = Promises::default();
    add_command(&mut promises, intertr, "");
    add_command(&mut promises, &intertr.with_file_name("netsim"), "");
    promises
}

fn add_command(promises: &mut Promises, program: &Path, words: &str) {
    let page = run(program, Path::new("/"), &format!("{words} -h")).out;
    let command = format!("{}{words}", super::name_of(program));
    promises.add(command.clone());

    let usage = page.lines().find(|line| line.starts_with("Usage: ")).expect("a help page has a usage");
    for word in usage.split(' ') {
        if word.starts_with("--") {
            promises.add_requirement(&command, word);
        }
    }

    for (place, entry) in entries(&page, |heading| heading == "Arguments:").iter().enumerate() {
        // A user never types an argument's name, so only its place is promised.
        let argument = format!("argument {}", place + 1);
        if entry.starts_with('<') {
            promises.add_requirement(&command, &argument);
        }
        if entry.split(' ').next().unwrap().ends_with("...") {
            promises.add(format!("{command} {argument} may be repeated"));
        }
        add_notes(promises, &format!("{command} {argument}"), entry);
    }

    let flag = Regex::new(r"^(?:(-\w), )?(--[\w-]+)( <| \[<)?").unwrap();
    for entry in entries(&page, |heading| !["Arguments:", "Commands:"].contains(&heading)) {
        let Some(parts) = flag.captures(&entry) else { continue };
        let subject = format!("{command} {}", &parts[2]);
        if let Some(short) = parts.get(1) {
            promises.add(format!("{subject} is also {}", short.as_str()));
        }
        let value = parts.get(3).map_or("", |value| value.as_str());
        if !value.is_empty() {
            promises.add(format!("{subject} takes a value"));
        }
        if value != " <" {
            promises.add(format!("{subject} may stand alone"));
        }
        add_notes(promises, &subject, &entry);
    }

    for entry in entries(&page, |heading| heading == "Commands:") {
        let inner = entry.split(' ').next().unwrap();
        if inner != "help" {
            add_command(promises, program, &format!("{words} {inner}"));
        }
    }
}

/// The entries under some headings of a help page, each as one line.
fn entries(page: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let (mut found, mut heading) = (Vec::<String>::new(), "");
    for line in page.lines() {
        let indent = line.len() - line.trim_start().len();
        if indent == 0 {
            heading = if line.is_empty() { heading } else { line };
        } else if is_wanted(heading) && indent <= 6 {
            found.push(line.trim().into());
        } else if is_wanted(heading)
            && let Some(last) = found.last_mut()
        {
            *last += &format!(" {}", line.trim());
        }
    }
    found
}

/// What an entry says of its values, its default and its variable.
fn add_notes(promises: &mut Promises, subject: &str, entry: &str) {
    let note = |name: &str| Some(entry.split_once(&format!("[{name}: "))?.1.split_once(']')?.0);
    promises.add(subject.into());
    if let Some(values) = note("possible values") {
        for value in values.split(", ") {
            promises.add(format!("{subject} may be {value}"));
        }
    }
    // A default that is described in several words may be reworded, so only a number at its start is kept.
    if let Some(default) = note("default") {
        let first = default.split([' ', ',']).next().unwrap();
        if !default.contains(' ') {
            promises.add(format!("{subject} defaults to {default}"));
        } else if first.parse::<u64>().is_ok() {
            promises.add(format!("{subject} defaults to {first}"));
        }
    }
    for word in entry.split([' ', '=', ']']) {
        if word.starts_with("INTERTR_") {
            promises.add(format!("{subject} falls back on ${word}"));
        }
    }
}

#[test]
fn every_command_and_flag_is_kept() {
    promises(&program_under_test()).assert_keep(FILE);
}
