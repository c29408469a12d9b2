//! How long files of one report wait for their answers, while a node does other work.

use std::{
    fmt,
    sync::{
        OnceLock,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use intertr::internal::cli::terminal::{Failure, counted};

use super::{
    api::{Account, Api},
    forwards::{Forwards, document},
    node_folder::{NodeFolder, lei},
    process::percentile,
};

/// During other work a file is due this often, whether or not the last one has been answered.
const FILE_EVERY: Duration = Duration::from_millis(50);
/// The files that may be unanswered at once. The wait of a further one begins before it can be sent.
const CONNECTIONS: usize = 8;

/// The times from when each file was due to be sent until its answer, in seconds.
#[derive(Default)]
pub struct Waits(Vec<f64>);

impl Waits {
    pub fn percentile(&self, percent: usize) -> f64 {
        percentile(self.0.iter().copied(), percent)
    }
}

impl FromIterator<Self> for Waits {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().flat_map(|part| part.0).collect())
    }
}

impl fmt::Display for Waits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, high, longest] = [50, 99, 100].map(|percent| 1e3 * self.percentile(percent));
        let files = counted(self.0.len(), "small file");
        write!(f, "{files} waited: median {median:.1} ms, 99th percentile {high:.1} ms, longest {longest:.1} ms")
    }
}

/// A firm that sends files of one new report each.
pub struct SmallSender {
    account: Account,
    forwards: Forwards,
    sent: AtomicU64,
}

impl SmallSender {
    /// Each number is another firm.
    pub fn onboard(folder: &NodeFolder, number: u64) -> Result<Self, Failure> {
        let account = folder.add_firm("SMALL", number)?;
        let forwards = Forwards::between(account.lei, lei("FUND", 0)?);
        Ok(Self { account, forwards, sent: AtomicU64::new(0) })
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    /// Sends so many files, each as soon as the last is answered.
    pub fn send(&self, api: &Api, files: u64) -> Result<Waits, Failure> {
        let waits = (0..files).map(|_| self.send_one(api, Instant::now()));
        Ok(Waits(waits.collect::<Result<_, _>>()?))
    }

    /// Sends files at a steady rate for as long as `work` lasts, and at least one.
    ///
    /// A sender that awaited each answer would meet a stall of ten seconds with one file, which no percentile shows.
    pub fn send_during(&self, api: &Api, work: impl FnOnce() -> Result<(), Failure>) -> Result<Waits, Failure> {
        let began = Instant::now();
        let ended = OnceLock::new();
        let next_file = AtomicU32::new(0);
        let keep_sending = |_| {
            let mut waits = Vec::new();
            loop {
                let due = began + FILE_EVERY * next_file.fetch_add(1, Relaxed);
                // In steps, so that the end of the work is seen at once and is not timed late.
                while ended.get().is_none() && Instant::now() < due {
                    thread::sleep(due.saturating_duration_since(Instant::now()).min(Duration::from_millis(10)));
                }
                if ended.get().is_some_and(|end| due > *end) {
                    return Ok(Waits(waits));
                }
                waits.push(self.send_one(api, due)?);
            }
        };
        thread::scope(|scope| {
            let senders = scope.spawn(|| at_once(0..CONNECTIONS, keep_sending));
            let outcome = work();
            ended.get_or_init(Instant::now);
            let waits = joined(senders);
            outcome?;
            Ok(Waits::from_iter(waits?))
        })
    }

    fn send_one(&self, api: &Api, due: Instant) -> Result<f64, Failure> {
        let number = self.sent.fetch_add(1, Relaxed);
        api.submit(&self.account, document(number..number + 1, |number| self.forwards.valid(number)), 1, 0)?;
        Ok(due.elapsed().as_secs_f64())
    }
}

/// Does `work` for each client on a thread of its own.
pub fn at_once<C: Send, T: Send>(
    clients: impl IntoIterator<Item = C>,
    work: impl Fn(C) -> Result<T, Failure> + Sync,
) -> Result<Vec<T>, Failure> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(clients.into_iter().map(|client| scope.spawn(|| work(client))));
        threads.into_iter().map(joined).collect()
    })
}

fn joined<T>(thread: thread::ScopedJoinHandle<'_, Result<T, Failure>>) -> Result<T, Failure> {
    thread.join().unwrap_or_else(|_| Err("a thread panicked".into()))
}
