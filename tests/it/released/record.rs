//! Records a release's promises from its own programs. `CONTRIBUTING.md` says when and how to run it.

use std::{fs, path::PathBuf};

use super::{command_line, config, folders, outputs, released_program, routes, story::Story, tap};
use crate::support::service::Service;

#[test]
#[ignore = "writes fixtures: needs INTERTR_RELEASED and INTERTR_RECORD_INTO"]
fn a_release() {
    let program = released_program();
    let release =
        PathBuf::from(std::env::var_os("INTERTR_RECORD_INTO").expect("set INTERTR_RECORD_INTO to a new folder"));
    fs::create_dir(&release).expect("a release is recorded once, into a new folder");

    command_line::promises(&program).write(&release.join(command_line::FILE));
    config::record(&program, &release);

    let mut node = Service::made_by(program.clone(), tempfile::tempdir().unwrap(), "--name north", "");
    node.start();
    routes::promises(&node).write(&release.join(routes::FILE));

    let mut story = Story::played_by(&program);
    for (file, promises) in outputs::promises(&mut story) {
        promises.write(&release.join(file));
    }
    folders::record(&program, &mut story, &release);

    tap::record(Story::played_by(&program), &release.join("messages"));
}
