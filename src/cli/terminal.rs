//! What every command shares: exit statuses, errors, and text that is safe to print.

use std::{
    borrow::Cow,
    error::Error,
    fmt::Display,
    fs::File,
    io::{self, BufWriter, Read, Seek, Write},
    path::Path,
    process::ExitCode,
    sync::atomic::{AtomicBool, Ordering},
};

use clap_complete::Shell;
use indicatif::{ProgressBar, ProgressStyle};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{
    config::{LogConfig, LogFormat, LogLevel},
    values::text,
};

pub const EXIT_STATUS: &str =
    "Exit status: 0 all is well, 1 something was rejected or did not reconcile, 2 the command could not run.";

pub(super) const SECOND_DASH: &str = "`-` is given twice, and standard input can be read only once";

const MAX_TEXT_BYTES: u64 = 64 << 20;

/// Why a command could not run.
pub type Failure = Box<dyn Error + Send + Sync>;

/// To standard error. With no config, as for a command, only warnings and errors. Libraries' logs may hold users' text.
pub fn start_logging(config: Option<LogConfig>) {
    let LogConfig { format, level } = config.unwrap_or(LogConfig { format: LogFormat::Text, level: LogLevel::Warn });
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let lines = if format == LogFormat::Json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    // A database's own threads have no other way to tell why they failed.
    let databases = ["fjall", "lsm_tree", "sled"].map(|library| (library, Level::ERROR));
    let targets = Targets::new().with_target("intertr", level).with_targets(databases);
    // It fails only if a subscriber is set already, and that one will do.
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
}

/// On standard error, if that is a terminal.
pub fn progress(doing: String, bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {bar:30} {percent}%, {eta} left");
    ProgressBar::new(bytes).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar())).with_message(doing)
}

/// A remark beside a command's output. One that nobody can read is no reason to fail.
pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

/// Runs a command that says whether all is well, and turns its end into an exit status.
pub fn run(program: &str, command: impl FnOnce(&mut dyn Write) -> Result<bool, Failure>) -> ExitCode {
    let mut out = BufWriter::with_capacity(1 << 16, Output(io::stdout()));
    let outcome = command(&mut out);
    match outcome.and_then(|is_well| Ok(out.flush().map(|()| is_well)?)) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(failure) => {
            drop(out);
            for line in failure.to_string().lines() {
                let _ = writeln!(io::stderr(), "{program}: {}", printable(line));
            }
            ExitCode::from(2)
        }
    }
}

/// The script with which a shell completes a program's commands and flags.
pub fn write_completions(mut program: clap::Command, shell: Shell, out: &mut dyn Write) -> Result<bool, Failure> {
    // clap_complete panics if it cannot write.
    let name = program.get_name().to_owned();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program, name, &mut script);
    out.write_all(&script)?;
    Ok(true)
}

/// A writer to standard output that ignores a closed pipe.
///
/// A reader such as `head` may stop listening, and the exit status should still tell the result.
struct Output(io::Stdout);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).or_else(|error| unless_closed(error).map(|()| bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush().or_else(unless_closed)
    }
}

fn unless_closed(error: io::Error) -> io::Result<()> {
    if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) }
}

/// Puts a path before each line of an error.
pub fn about<E: Display>(path: &Path) -> impl Fn(E) -> Failure {
    move |error| {
        let lines: Vec<_> = error.to_string().lines().map(|line| format!("{}: {line}", path.display())).collect();
        lines.join("\n").into()
    }
}

/// Opens a file to read. A zip archive is read from its end, so a pipe is first copied to a temporary file.
pub fn open(path: &Path) -> Result<File, Failure> {
    let spool = |input: &mut dyn io::Read| {
        let mut copy = tempfile::tempfile()?;
        io::copy(input, &mut copy)?;
        copy.rewind().map(|()| copy)
    };
    let opened = if path == Path::new("-") {
        static IS_READ: AtomicBool = AtomicBool::new(false);
        if IS_READ.swap(true, Ordering::Relaxed) {
            return Err(SECOND_DASH.into());
        }
        spool(&mut io::stdin().lock())
    } else {
        File::open(path).and_then(|mut file| if file.metadata()?.is_file() { Ok(file) } else { spool(&mut file) })
    };
    opened.map_err(about(path))
}

/// A file that a person wrote, in UTF-8 or UTF-16.
pub fn read_text(path: &Path) -> Result<String, Failure> {
    let mut bytes = Vec::new();
    if open(path)?.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes).map_err(about(path))? as u64 > MAX_TEXT_BYTES {
        return Err(about(path)(format!("is over {} MiB long", MAX_TEXT_BYTES >> 20)));
    }
    text::decode(&bytes).map_err(about(path))
}

/// A user's text with its control characters spelt out, so that it cannot forge a line or drive the terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// `1 report`, `2 reports`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn json_line(out: &mut dyn Write, value: &impl serde::Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    out.write_all(&line)
}
