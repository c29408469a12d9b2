//! One shape at one size: what it is given, and the rows of figures that it prints.

use std::{
    fmt::Debug,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use indicatif::HumanCount;
use intertr::internal::cli::terminal::{Failure, about};
use tempfile::TempDir;

use super::process::Usage;

/// What the command line sets for every shape.
pub struct Settings {
    pub intertr: PathBuf,
    /// For xmllint.
    pub schema: Option<PathBuf>,
    pub scratch: PathBuf,
    pub pairs: u32,
    pub scale: f64,
}

impl Settings {
    /// No scale takes a size below 2, which is the two sides of one trade.
    pub fn scaled(&self, size: u64) -> u64 {
        if size == 0 { 0 } else { ((size as f64 * self.scale).round() as u64).max(2) }
    }
}

/// One run of a shape at one size, with a folder that is removed afterwards.
pub struct Trial<'a> {
    settings: &'a Settings,
    shape: &'static str,
    size: u64,
    folder: TempDir,
    out: &'a mut dyn Write,
}

impl<'a> Trial<'a> {
    pub fn new(
        settings: &'a Settings,
        shape: &'static str,
        size: u64,
        out: &'a mut dyn Write,
    ) -> Result<Self, Failure> {
        let folder = TempDir::with_prefix_in("intertr-bench-", &settings.scratch).map_err(about(&settings.scratch))?;
        Ok(Self { settings, shape, size, folder, out })
    }

    pub fn settings(&self) -> &'a Settings {
        self.settings
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The program that is measured, with no arguments yet.
    pub fn intertr(&self) -> Command {
        Command::new(&self.settings.intertr)
    }

    /// Prints what a piece of work cost, and any further figures.
    pub fn row(&mut self, work: &str, usage: Usage, more: &str) -> Result<(), Failure> {
        let Usage { seconds, cpu_seconds, peak_mib } = usage;
        self.write(&format!("{work} | {seconds:.2} | {cpu_seconds:.2} | {peak_mib:.0} | {more}"))
    }

    /// Prints a figure that is not the cost of one piece of work.
    pub fn figure(&mut self, what: &str, figure: &str) -> Result<(), Failure> {
        self.write(&format!("{what} | | | | {}", figure.replace(['\n', '|'], " ")))
    }

    fn write(&mut self, cells: &str) -> Result<(), Failure> {
        writeln!(self.out, "| {} | {} | {cells} |", self.shape, HumanCount(self.size))?;
        Ok(self.out.flush()?)
    }
}

pub fn write_heading(out: &mut dyn Write) -> std::io::Result<()> {
    writeln!(out, "| Shape | Size | Work | Seconds | CPU seconds | Peak MiB | Other figures |")?;
    writeln!(out, "| --- | --- | --- | --- | --- | --- | --- |")
}

/// Fails the trial unless a result is the one that its input was made to have.
pub fn as_planted<T: PartialEq + Debug>(what: &str, found: T, planted: T) -> Result<(), Failure> {
    if found == planted { Ok(()) } else { Err(format!("{what}: found {found:?}, but planted {planted:?}").into()) }
}
