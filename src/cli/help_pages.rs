//! A test of every help page. Both programs include it, each beside its own `Arguments`.

use clap::{Command, CommandFactory};

fn gaps(command: &Command, path: &str) -> Vec<String> {
    let after = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let has_example = after.starts_with("Example") && after.contains(path);
    // A note of the default is no description.
    let is_bare = |help: String| help.is_empty() || help.starts_with('[');
    let bare = command
        .get_arguments()
        .filter(|argument| is_bare(argument.get_help().map(ToString::to_string).unwrap_or_default()));
    let mut found = Vec::from_iter(bare.map(|argument| format!("{path}: {} has no description", argument.get_id())));
    found.extend((!has_example).then(|| format!("{path} has no example")));
    found.extend(command.get_about().is_none().then(|| format!("{path} has no description")));
    found.extend(command.get_version().is_none().then(|| format!("{path} has no --version")));
    for inner in command.get_subcommands().filter(|inner| inner.get_name() != "help") {
        found.extend(gaps(inner, &format!("{path} {}", inner.get_name())));
    }
    found
}

#[test]
fn every_help_page_has_an_example_and_describes_each_argument() {
    let mut program = super::Arguments::command();
    program.build();
    assert_eq!(gaps(&program, program.get_name()), [""; 0]);
}
