//! The rows that are ratios to xmllint, all on the same generated files.

use std::{
    fs::{self, File},
    io::{BufWriter, Write},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use intertr::internal::cli::terminal::Failure;

use super::{
    measure::{day, row, timed},
    single_node::SingleNode,
};
use crate::{
    demo::differences,
    generate::{self, Order},
    network::Setup,
    replay::Replay,
};

/// ESMA's schema allows no more reports.
const MOST_IN_DOCUMENT: usize = 100_000;

/// The faster of two, since noise only ever slows.
fn seconds(cores: &str, program: &Path, flags: &[&std::ffi::OsStr], files: &[PathBuf]) -> Result<f64, Failure> {
    let once = || {
        let status = Command::new("taskset")
            .args(["-c", cores])
            .arg(program)
            .args(flags)
            .args(files)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status();
        let failure = || format!("{} did not accept the generated files", program.display()).into();
        if status.map_err(|error| format!("taskset: {error}"))?.success() { Ok(()) } else { Err(failure()) }
    };
    Ok(timed(once)?.1.min(timed(once)?.1))
}

/// All that any process has sent on loopback, with TCP's and TLS's own bytes.
fn loopback_bytes() -> Result<u64, Failure> {
    let table = fs::read_to_string("/proc/net/dev")?;
    let count = table.lines().find_map(|line| line.trim().strip_prefix("lo:")?.split_whitespace().next());
    Ok(count.ok_or("there is no loopback")?.parse()?)
}

/// One document of the reports of as many files as fit. Returns their number.
fn join(files: &[PathBuf], path: &Path) -> Result<usize, Failure> {
    let mut joined = Vec::new();
    let mut count = 0;
    let mut ends = None;
    for file in files {
        let text = fs::read_to_string(file)?;
        let (first, last) =
            text.find("<Rpt>").zip(text.rfind("</TradData>")).ok_or("a generated file has no reports")?;
        match count + text.matches("<Rpt>").count() {
            more @ ..=MOST_IN_DOCUMENT => count = more,
            _ => break,
        }
        joined.push(text[first..last].to_owned());
        ends = Some((text[..first].to_owned(), text[last..].to_owned()));
    }
    let ((head, tail), mut out) = (ends.ok_or("there are no files")?, BufWriter::new(File::create(path)?));
    let (before, after) = head
        .split_once("<NbRcrds>")
        .and_then(|(before, rest)| Some((before, rest.split_once('<')?.1)))
        .ok_or("a header has no count")?;
    write!(out, "{before}<NbRcrds>{count}<{after}")?;
    joined.iter().chain([&tail]).try_for_each(|text| out.write_all(text.as_bytes()))?;
    out.flush().map(|()| count).map_err(Failure::from)
}

pub fn measure(schema: &Path, trades: u64, folder: &Path, out: &mut dyn Write) -> Result<(), Failure> {
    let input = folder.join("reports");
    let day = day()?;
    let expected = Order { trades, repositories: 4, day, seed: 1, has_merger: false }.write(&input)?;
    let mut files = Vec::new();
    for name in expected.counts.repositories.keys() {
        files.extend(
            fs::read_dir(input.join(name))?
                .flatten()
                .map(|entry| entry.path())
                .filter(|path| !crate::submit::name_of(path).contains("margins")),
        );
    }
    files.sort();
    let xmllint = |files: &[PathBuf]| {
        seconds(
            "0",
            Path::new("xmllint"),
            &["--noout".as_ref(), "--stream".as_ref(), "--schema".as_ref(), schema.as_ref()],
            files,
        )
    };
    let intertr = std::env::current_exe()?.with_file_name("intertr");
    let check = |cores, only: &str, files: &[PathBuf]| {
        seconds(cores, &intertr, &["check", "--at", "reported", "--only", only].map(AsRef::as_ref), files)
    };
    let yardstick = xmllint(&files)?;
    let all = "schema,logical,business";
    let times = |seconds: f64| format!("{:.2} times ({seconds:.1} s)", yardstick / seconds);
    row(out, "`xmllint`", "", times(yardstick))?;
    row(out, "`intertr check --only schema`, one core", "3 times", times(check("0", "schema", &files)?))?;
    row(out, "`intertr check`, one core", "3 times", times(check("0", all, &files)?))?;
    row(out, "The same, two cores", "5 times", times(check("0,1", all, &files)?))?;

    let large = [folder.join("large.xml")];
    let count = join(&files, &large[0])?;
    row(
        out,
        &format!("The same, one file of {} reports", indicatif::HumanCount(count as u64)),
        "5 times",
        format!("{:.2} times", xmllint(&large)? / check("0,1", all, &large)?),
    )?;
    fs::remove_file(&large[0])?;

    let by_client = Vec::from_iter(files.chunk_by(|a, b| a.parent() == b.parent()));
    for (clients, work) in [
        (&by_client[..], "A node taking the files in from four clients: verified, synced and answered"),
        (&[&files[..]], "The same, from one client"),
    ] {
        let node_folder = tempfile::tempdir_in(folder)?;
        let single_node = SingleNode::start(node_folder.path(), day.previous())?;
        let send = |files: &&[PathBuf]| files.iter().try_for_each(|path| single_node.submit(File::open(path)?));
        let ((), intake) = timed(|| {
            std::thread::scope(|scope| {
                let threads = Vec::from_iter(clients.iter().map(|files| scope.spawn(|| send(files))));
                threads
                    .into_iter()
                    .try_for_each(|thread| thread.join().unwrap_or_else(|_| Err("a thread panicked".into())))
            })?;
            single_node.deliver()
        })?;
        row(out, work, "2 times", times(intake))?;
    }

    let setup = Setup { reference: generate::reference(day.previous())?, ..Setup::default() };
    let before = loopback_bytes()?;
    let (replayed, replay) =
        timed(|| Replay { input: &input, day, out: &folder.join("results"), setup: &setup }.run())?;
    if let Some(difference) = differences(&expected.counts, &replayed).first() {
        return Err(format!("the replay differs from what was planted: {difference}").into());
    }
    row(
        out,
        &format!("`netsim replay` of {} trades over four repositories", indicatif::HumanCount(trades)),
        "1 time",
        times(replay),
    )?;
    let pairs: u64 = replayed.confirmations.iter().map(|confirmed| confirmed.paired).sum();
    Ok(row(
        out,
        "Bytes between peers for each pair, both ways, with gossip and TCP",
        "400",
        ((loopback_bytes()? - before) / pairs.max(1)).to_string(),
    )?)
}
