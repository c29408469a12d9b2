//! `netsim bench` at its smallest scale. Its figures are not judged, only that each shape gets what it planted.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

const TINY: &str = "bench --scale 0.0001 --times 1 --pairs 1 --days 2 --sizes 100000";

fn bench(more: &[&str]) -> (i32, String) {
    let ran = Command::new(env!("CARGO_BIN_EXE_netsim")).args(TINY.split(' ')).args(more).output().unwrap();
    (ran.status.code().unwrap(), String::from_utf8([ran.stdout, ran.stderr].concat()).unwrap())
}

#[test]
#[ignore = "it starts about forty nodes, one after another"]
fn every_shape_gets_what_it_planted_and_is_in_the_manual() {
    let (status, text) = bench(&[]);
    assert_eq!(status, 0, "{text}");
    let ended = text.lines().filter(|line| line.contains("| took "));
    let shapes = Vec::from_iter(ended.map(|line| line.split('|').nth(1).unwrap().trim()));
    assert_eq!(shapes.len(), 19, "{text}");
    for shape in shapes {
        assert!(include_str!("../../docs/performance.md").contains(&format!("| `{shape}` |")), "{shape}");
    }
}

#[test]
fn a_node_that_leaves_out_one_rule_fails_its_shape_and_the_next_shape_still_runs() {
    let folder = tempfile::tempdir().unwrap();
    let lenient = folder.path().join("intertr");
    let script = format!(
        r#"#!/bin/sh
if [ "$1" = run ] && ! grep -q disabled_rules "$2/config.toml"; then
    echo "verification.disabled_rules = ['EMIR-VR-2041-02']" >> "$2/config.toml"
fi
exec '{}' "$@"
"#,
        env!("CARGO_BIN_EXE_intertr")
    );
    fs::write(&lenient, script).unwrap();
    fs::set_permissions(&lenient, fs::Permissions::from_mode(0o755)).unwrap();

    let (status, text) = bench(&["--shapes", "verdicts,compare", "--intertr", lenient.to_str().unwrap()]);
    assert_eq!(status, 1, "{text}");
    assert!(text.contains("found [5, 5, 0, 5, 5, 5], but planted [5, 5, 5, 5, 5, 5]"), "{text}");
    assert!(text.contains("`compare` on broken pairs"), "{text}");
}
