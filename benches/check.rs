//! Times `intertr check` against `xmllint`, on one file of generated reports. Both use one core.
//!
//!     cargo bench --bench check -- auth.030.001.03_ESMAUG_DATTAR_1.1.0.xsd

use std::{
    error::Error,
    process::{Command, Stdio},
    time::Instant,
};

const ROUNDS: usize = 15;
const REPORTS: f64 = 20_000.0;

fn seconds(command: &[&str]) -> Result<f64, Box<dyn Error>> {
    let began = Instant::now();
    let status = Command::new(command[0]).args(&command[1..]).stdout(Stdio::null()).stderr(Stdio::null()).status();
    if !status.map_err(|error| format!("{}: {error}", command[0]))?.success() {
        return Err(format!("`{}` failed", command.join(" ")).into());
    }
    Ok(began.elapsed().as_secs_f64())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() -> Result<(), Box<dyn Error>> {
    let schema =
        std::env::args().skip(1).find(|word| !word.starts_with('-')).ok_or("give the path of ESMA's auth.030 XSD")?;
    let (folder, intertr, netsim) = (tempfile::tempdir()?, env!("CARGO_BIN_EXE_intertr"), env!("CARGO_BIN_EXE_netsim"));
    let out = folder.path().to_string_lossy();
    seconds(&[netsim, "generate", "--trades", "11000", "--repositories", "1", "--day", "2026-12-16", "--out", &out])?;
    let file = format!("{out}/north/1-trades-00001.xml");
    let commands: [(&str, &[&str]); 3] = [
        ("xmllint --noout --stream --schema", &["xmllint", "--noout", "--stream", "--schema", &schema, &file]),
        ("intertr check --only schema", &[intertr, "check", "--only", "schema", &file]),
        ("intertr check", &[intertr, "check", "--at", "2026-12-15T12:00:00Z", &file]),
    ];
    // In turns, and compared within each round, so that a machine whose speed drifts favours none.
    let round = |_| commands.iter().map(|(_, command)| seconds(command)).collect::<Result<Vec<_>, _>>();
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>, _>>()?;
    for (index, (name, _)) in commands.iter().enumerate() {
        let rate = median(rounds.iter().map(|times| REPORTS / times[index]).collect());
        let ratio = median(rounds.iter().map(|times| times[0] / times[index]).collect());
        println!("{name:<36} {rate:>8.0} reports/s {ratio:>6.2} times xmllint");
    }
    Ok(())
}
