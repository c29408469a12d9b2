//! `netsim bench`: the table of `docs/performance.md`. Each result is held to what was planted.

mod files;
mod measure;
mod pages;
mod single_node;

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use intertr::internal::cli::terminal::Failure;
use measure::row;

/// The arguments of `netsim bench`.
#[derive(clap::Args)]
#[command(
    after_help = "Example: netsim bench --schema auth.030.001.03_ESMAUG_DATTAR_1.1.0.xsd\nIt needs xmllint and taskset, and intertr beside netsim."
)]
pub struct Arguments {
    /// ESMA's schema of auth.030, for xmllint. Without it, the rows that compare with xmllint are left out
    #[arg(long, value_name = "XSD")]
    schema: Option<PathBuf>,
    /// The trades in those rows' files
    #[arg(long, default_value_t = 100_000, value_name = "N")]
    trades: u64,
    /// The numbers of derivatives to put into one node, or 0 for none
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000,10000000", value_name = "N")]
    sizes: Vec<u64>,
    /// The days of daily valuations, or 0 for none
    #[arg(long, default_value_t = 30, value_name = "N")]
    days: u32,
    /// Where it keeps its data until it is done [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    /// Each size gets a process of its own, so that the peak of memory is that size's
    #[arg(long, hide = true)]
    one_size: Option<u64>,
}

pub fn run(
    Arguments { schema, trades, sizes, days, scratch, one_size }: &Arguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let folder = tempfile::Builder::new()
        .prefix("intertr-bench-")
        .tempdir_in(scratch.clone().unwrap_or_else(std::env::temp_dir))?;
    if let Some(size) = one_size {
        serde_json::to_writer(out, &single_node::at_size(*size, folder.path())?)?;
        return Ok(true);
    }
    writeln!(out, "| Work | Target | Measured |\n| --- | --- | --- |")?;
    if let Some(schema) = schema {
        files::measure(schema, *trades, tempfile::tempdir_in(folder.path())?.path(), out)?;
    }
    if *days > 0 {
        let (first, last) = single_node::day_after_day(*days, tempfile::tempdir_in(folder.path())?.path())?;
        row(
            out,
            &format!("The run on day {days} of daily valuations"),
            "1.2 times day 1",
            format!("{:.2} times ({last:.2} s)", last / first),
        )?;
    }
    let mut smallest = None;
    for &size in sizes.iter().filter(|size| **size > 0) {
        let measured = in_own_process(size, folder.path())?;
        let single_node::Measured { reports, intake, run, end_of_day, peak_mib, log_bytes, views_bytes, answer, pages } =
            &measured;
        let each = 1e6 * (intake + run + end_of_day) / *reports as f64;
        let size = indicatif::HumanCount(size);
        let parts = format!("intake {intake:.0} s, run {run:.0} s, end of day {end_of_day:.0} s");
        row(
            out,
            &format!("Time for each report at {size} derivatives"),
            "1.3 times at a million, 2 at ten",
            format!("{:.2} times: {each:.0} µs ({parts})", each / *smallest.get_or_insert(each)),
        )?;
        row(out, "Its peak memory", "1 GiB", format!("{peak_mib} MiB"))?;
        row(
            out,
            "Its disk, for each report",
            "",
            format!("{} bytes of log, {} of databases", log_bytes / reports, views_bytes / reports),
        )?;
        row(out, "Its slowest answer to a small file, during a run and a bulk load", "1 s", format!("{answer:.2} s"))?;
        row(out, "Its slowest page of the console", "200 ms", format!("{:.0} ms: {}", 1e3 * pages.0, pages.1))?;
    }
    Ok(true)
}

fn in_own_process(size: u64, folder: &Path) -> Result<single_node::Measured, Failure> {
    let mut command = Command::new(std::env::current_exe()?);
    let ran = command
        .args(["bench", "--one-size", &size.to_string(), "--scratch"])
        .arg(folder)
        .stderr(Stdio::inherit())
        .output()?;
    serde_json::from_slice(&ran.stdout).map_err(|_| format!("the node of {size} derivatives failed").into())
}
