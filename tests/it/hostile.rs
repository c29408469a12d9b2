//! Input that is meant to do harm: the fuzzers' targets on their seeds and findings, and each limit under a cap.

use std::{
    fs,
    io::{Read, Write},
    path::Path,
    process::Command,
};

use intertr::internal::{
    derivative::{Derivative, Key},
    federation::wire::{Framed, Request},
    iso20022::{self, limits},
    reconcile::attachment::{pack, unpack_details, unpack_lines, unpack_lookups},
};
use proptest::prelude::*;

use crate::{
    instruments::{notification, record},
    reading::zip,
    support::{BANK, FUND, Report, day, fuzz, xml},
};

type Target = (&'static str, fn(&[u8]), Vec<Vec<u8>>);

fn targets() -> [Target; 3] {
    let swap = Report::swap(1).valued("5", "MTMA").payment("UFRO", "3").period("2026-01-01", None, "7");
    let story = [swap.clone(), swap.other_side(), swap.then("MODI", "2026-12-15"), swap.then("TERM", "2026-12-15")];
    let (reports, margin) = (xml(&Vec::from_iter(&story)), swap.margin("2026-12-15", Some("9")));
    let instruments = notification("VENA", &(record(1, "VENA", "DBVUFB") + &record(2, "VENA", "OCESCS")));
    let files = vec![zip(&[("a.xml", reports.as_bytes())]), reports.into(), xml(&[&margin]).into(), instruments.into()];

    let key = Key::of(&swap.0).unwrap();
    let mut derivative = Derivative::new(key.clone());
    story.iter().for_each(|report| derivative.accept(report.as_read(), day("2026-12-15").start()));
    let rows = [postcard::to_stdvec(&swap.0), postcard::to_stdvec(&margin.0), postcard::to_stdvec(&derivative)];

    let digest = "0".repeat(64);
    let statements = [
        format!(r#""manifest","rulebook":"{digest}","chunks":["{digest}"]"#),
        format!(r#""tally","with":"south","paired":2,"reconciled":1,"results":"{digest}""#),
        format!(r#""notice","number":1,"old":["{BANK}"],"new":"{FUND}","date":"2026-12-16","closing_day":"2026-12-16""#),
        r#""bulletin","version":1,"cases":[],"totals":{"in_scope":2,"paired":1,"unpaired":1,"reconciled":1,"stale":0,"local_pairs":0}"#.into(),
    ];
    let details = iso20022::write_trade_states([&swap.0].into_iter()).unwrap();
    let mut messages = Vec::from_iter(
        statements.map(|rest| format!(r#"{{"author":"north","day":"2026-12-16","type":{rest}}}"#).into()),
    );
    messages.extend([
        Request::Details { day: day("2026-12-16"), first: 0 }.into_bytes(),
        iso20022::write_lookups([[key.uti.as_str(), BANK, FUND]].into_iter()).unwrap().into(),
        pack(details.as_bytes()).unwrap(),
        details.into(),
    ]);
    [
        ("file", fuzz::file, files),
        ("stored", fuzz::stored, rows.map(Result::unwrap).into()),
        ("from_peer", fuzz::from_peer, messages),
    ]
}

/// With `FUZZ_CORPUS` set, it also writes the seeds there.
#[test]
fn the_fuzzers_targets_hold_on_their_seeds() {
    let [(_, _, files), ..] = targets();
    for (name, target, seeds) in targets().into_iter().chain([("intake", fuzz::intake as fn(&[u8]), files)]) {
        for (number, seed) in seeds.iter().enumerate() {
            target(seed);
            if let Some(folder) = std::env::var_os("FUZZ_CORPUS").map(|corpus| Path::new(&corpus).join(name)) {
                fs::create_dir_all(&folder)
                    .and_then(|()| fs::write(folder.join(format!("seed-{number}")), seed))
                    .unwrap();
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(40))]
    #[test]
    fn they_hold_when_some_bytes_are_changed(changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4)) {
        for (_, target, seeds) in targets() {
            for mut seed in seeds {
                changes.iter().for_each(|(at, byte)| *at.get_mut(&mut seed) = *byte);
                target(&seed);
            }
        }
    }
}

/// What `check` prints within 400 MiB of data and a minute of processor time. It must reject the file.
fn capped(folder: &Path, bytes: &[u8]) -> String {
    fs::write(folder.join("file"), bytes).unwrap();
    let ran = Command::new("sh")
        .args(["-c", "ulimit -d 409600 && ulimit -t 60 && exec \"$0\" check file", env!("CARGO_BIN_EXE_intertr")])
        .env("MIMALLOC_ARENA_RESERVE", "32MiB")
        .current_dir(folder)
        .output()
        .unwrap();
    assert_eq!(ran.status.code(), Some(1), "{}", String::from_utf8_lossy(&ran.stderr));
    String::from_utf8(ran.stdout).unwrap()
}

#[test]
fn bombs_are_rejected_under_a_cap_on_memory_and_time() {
    let (folder, good) = (tempfile::tempdir().unwrap(), xml(&[&Report::swap(1).payment("UFRO", "3")]));
    let gzip = |text: &[u8]| {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        packer.write_all(text).and_then(|()| packer.finish()).unwrap()
    };
    // The members of a gzip file are read as one, so this is 8 GiB.
    let endless = |start: &str, filler: &str| {
        [gzip(start.as_bytes()), gzip(filler.repeat((1 << 20) / filler.len()).as_bytes()).repeat(1 << 13)].concat()
    };
    let before = |tag: &str| &good[..good.find(tag).unwrap()];
    let payment = &good[good.find("<OthrPmt>").unwrap()..good.find("</OthrPmt>").unwrap() + "</OthrPmt>".len()];
    let laughs = String::from_iter((1..10).map(|n| format!("<!ENTITY a{n} '{}'>", format!("&a{};", n - 1).repeat(10))));
    let names = Vec::from_iter((0..=limits::MAX_MEMBERS).map(|number| number.to_string()));
    for (bytes, cause) in [
        (endless("", "<a>"), "nested over"),
        (endless("<a>", "x"), "bytes long"),
        (endless("<a><!--", "<x"), "bytes long"),
        (endless("<a b='", "x"), "bytes long"),
        (endless("<!DOCTYPE a [", "<!ENTITY b 'c'>"), "bytes long"),
        (endless(&format!("{}<LEI>", before("<LEI>")), "x<!---->"), "bytes long"),
        (endless(before("<OthrPmt>"), payment), "over 100000 values"),
        (endless(before("<Rpt>"), "<Rpt/>"), "more faults"),
        (format!("<!DOCTYPE a [<!ENTITY a0 'ha'>{laughs}]><a>&a9;</a>").into(), "DOCTYPE"),
        (zip(&[("a.zip", &zip(&[("a.xml", good.as_bytes())]))]), "inside a zip archive"),
        (zip(&Vec::from_iter(names.iter().map(|name| (name.as_str(), &[][..])))), "over 10000 members"),
        (zip(&[("../../escaped.xml", b"<a/>")]), "file(../../escaped.xml)"),
    ] {
        let inner = folder.path().join("a/b");
        fs::create_dir_all(&inner).unwrap();
        let printed = capped(&inner, &bytes);
        assert!(printed.contains(cause), "{cause}: {printed}");
    }
    assert!(!folder.path().join("escaped.xml").exists());
}

#[test]
fn a_peers_zstd_bomb_is_refused() {
    let blanks = pack(&[b"<a/>".as_slice(), &[b' '; 4 << 20]].concat()).unwrap().repeat(1 << 16);
    let mut greedy = zstd::stream::read::Encoder::new(&b"<a/>"[..], 1).unwrap();
    let mut wide_window = Vec::new();
    greedy.window_log(27).and_then(|()| greedy.read_to_end(&mut wide_window)).unwrap();
    for bomb in [blanks, wide_window] {
        assert!(unpack_details(&bomb).is_err() && unpack_lookups(&bomb).is_err());
    }
    assert!(unpack_lines(&pack(&vec![b'x'; 3 << 20]).unwrap()).is_err());
}
