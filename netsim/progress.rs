//! One step of a command, on standard error: a bar while it lasts if that is a terminal, and a line when it is done.

use std::{
    io::{self, Write},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};

/// The progress bar and the timer of one step of a command.
pub struct ProgressStep {
    pub bar: ProgressBar,
    began: Instant,
}

impl ProgressStep {
    pub fn begin(doing: &'static str, total: u64) -> Self {
        let style = ProgressStyle::with_template("{spinner} {msg} {bar:30} {percent}%");
        let bar = ProgressBar::new(total)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_message(doing);
        bar.enable_steady_tick(Duration::from_millis(100));
        Self { bar, began: Instant::now() }
    }

    pub fn end(self, done: &str) {
        self.bar.finish_and_clear();
        // Progress that nobody can read is no reason to stop.
        let _ = writeln!(io::stderr(), "{:>5.1}s  {done}", self.began.elapsed().as_secs_f64());
    }
}
