//! What a child process costs, as Linux gives it under `/proc`.

use std::{
    fs::{self, File},
    io::{Read, Seek},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use intertr::internal::cli::terminal::Failure;
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

/// The unit of CPU time under `/proc`, whatever the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;
/// A process that has ended no longer shows its peak of memory, so that is read this often while it runs.
const SAMPLE_EVERY: Duration = Duration::from_millis(2);

/// The cost of one piece of work to one process.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub seconds: f64,
    /// Of all its threads, in user and kernel mode.
    pub cpu_seconds: f64,
    /// The peak resident size since the process started.
    pub peak_mib: f64,
}

impl Usage {
    /// The cost of this work and then that.
    pub fn then(self, next: Self) -> Self {
        Self {
            seconds: self.seconds + next.seconds,
            cpu_seconds: self.cpu_seconds + next.cpu_seconds,
            peak_mib: self.peak_mib.max(next.peak_mib),
        }
    }

    /// Each figure's own median.
    pub fn median(usages: &[Self]) -> Self {
        let of = |figure: fn(&Self) -> f64| percentile(usages.iter().map(figure), 50);
        Self { seconds: of(|it| it.seconds), cpu_seconds: of(|it| it.cpu_seconds), peak_mib: of(|it| it.peak_mib) }
    }
}

/// The least value that so many percent of them do not exceed, or NaN if there is none.
pub fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let rank = (values.len() * percent).div_ceil(100);
    values.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

pub fn cpu_seconds(process: u32) -> Result<f64, Failure> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;
    // The program's name may hold anything, and ends with the last bracket. `utime` and `stime` come 11 fields later.
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let ticks = after_name.split_whitespace().skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    Ok(ticks / TICKS_PER_SECOND)
}

/// `None` once the process has ended.
pub fn peak_mib(process: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next())?;
    Some(kib.parse::<f64>().ok()? / 1024.0)
}

/// Runs a command that must exit with `expected_status`. Returns its cost, and its standard output in a scratch file.
pub fn measure(command: &mut Command, expected_status: i32) -> Result<(Usage, File), Failure> {
    let program = command.get_program().display().to_string();
    let mut output = tempfile::tempfile()?;
    let mut errors = tempfile::tempfile()?;
    command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(errors.try_clone()?);

    let began = Instant::now();
    let mut child = command.spawn().map_err(|error| format!("{program}: {error}"))?;
    let mut peak = 0.0;
    // The child is left unreaped until its CPU time has been read.
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    while waitid(WaitId::Pid(Pid::from_child(&child)), options)?.is_none() {
        peak = peak_mib(child.id()).unwrap_or(peak);
        thread::sleep(SAMPLE_EVERY);
    }
    let usage = Usage { seconds: began.elapsed().as_secs_f64(), cpu_seconds: cpu_seconds(child.id())?, peak_mib: peak };

    let status = child.wait()?;
    if status.code() != Some(expected_status) {
        let mut message = String::new();
        errors.rewind()?;
        errors.read_to_string(&mut message)?;
        let last_line = message.lines().last().unwrap_or_default();
        return Err(format!("{program} ended with {status}, and not {expected_status}. {last_line}").into());
    }
    output.rewind()?;
    Ok((usage, output))
}

/// Runs a command that must succeed, and returns its standard output.
pub fn output_of(command: &mut Command) -> Result<String, Failure> {
    let ran = command.output().map_err(|error| format!("{}: {error}", command.get_program().display()))?;
    if !ran.status.success() {
        return Err(format!("{command:?} failed: {}", String::from_utf8_lossy(&ran.stderr)).into());
    }
    Ok(String::from_utf8(ran.stdout)?)
}

/// A command that runs `program` on these cores only, such as `0,1`.
pub fn on_cores(cores: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", cores]).arg(program);
    command
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_value_of_the_nearest_rank() {
        let to_200 = || (1..=200).rev().map(f64::from);
        assert_eq!([50, 99, 100].map(|percent| percentile(to_200(), percent)), [100.0, 198.0, 200.0]);
        assert_eq!([50, 99].map(|percent| percentile([9.0, 1.0, 2.0], percent)), [2.0, 9.0]);
    }
}
