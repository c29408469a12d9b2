//! One node that holds both sides of every trade: how it does as it grows, and as it ages.

use std::{
    collections::HashSet,
    fs,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use chrono::TimeDelta;
use intertr::internal::{
    cli::terminal::Failure,
    clock::Clock,
    derivative::{Key, field},
    federation::{MemberRole, RunSummary, SecretKey},
    iso20022::Record,
    node::Node,
    schedule::DueTask,
    simulation::DriveNode,
    status::RunProgress,
    values::WorkingDay,
};
use serde::{Deserialize, Serialize};

use super::{
    measure::{day, timed},
    pages,
};
use crate::{
    generate::{self, Order, REPORTS_IN_FILE, Trading},
    network::{ANY_PORT, Registry, Setup, Site},
};

const DERIVATIVES_THAT_AGE: u64 = 20_000;
/// The number of files in the bulk load that goes on during a run.
const BULK_FILES: usize = 3;

/// A node without peers, with a test clock, that a benchmark measures.
pub struct SingleNode {
    node: Arc<Node>,
    clock: Clock,
    folder: PathBuf,
}

/// The times, memory and disk space that one node needed at one size. Times are in seconds.
#[derive(Serialize, Deserialize)]
pub struct Measured {
    pub reports: u64,
    pub intake: f64,
    pub run: f64,
    pub end_of_day: f64,
    pub peak_mib: u64,
    pub log_bytes: u64,
    pub views_bytes: u64,
    pub answer: f64,
    pub pages: (f64, String),
}

/// A source of generated files of reports, with the totals that their reconciliation must give.
struct Stream {
    trading: Trading,
    planted: RunSummary,
}

impl Stream {
    fn of(derivatives: u64) -> Result<Self, Failure> {
        let trading =
            Trading::new(&Order { trades: derivatives / 2, repositories: 1, day: day()?, seed: 1, has_merger: false })?;
        Ok(Self { trading, planted: RunSummary::default() })
    }

    /// New reports, valuations and margins, of about so many sides.
    fn next(&mut self, sides: u64) -> [Vec<Record>; 3] {
        let mut kinds = <[Vec<Record>; 3]>::default();
        let end = self.planted.in_scope + sides.min(REPORTS_IN_FILE as u64);
        while self.planted.in_scope < end {
            let trade = self.trading.trade();
            for (_, new) in trade.sides {
                self.planted += RunSummary {
                    in_scope: 1,
                    paired: trade.paired.into(),
                    reconciled: trade.reconciled.into(),
                    ..RunSummary::default()
                };
                kinds.iter_mut().zip(self.trading.reports(new)).for_each(|(kind, record)| kind.extend(record));
            }
        }
        kinds
    }
}

impl SingleNode {
    /// At noon.
    pub fn start(folder: &Path, day: WorkingDay) -> Result<Self, Failure> {
        let mut registry = Registry::new()?;
        let name = "north".parse()?;
        let clock = Clock::starting_at(day.start() + TimeDelta::hours(12));
        let site = Site {
            key: SecretKey::generate()?,
            folder: folder.into(),
            outbox: folder.join("outbox"),
            listen: ANY_PORT,
        };
        registry.enrol(&name, MemberRole::Repository, site.key.public(), day.date())?;
        let node = registry.start(
            &name,
            &site,
            &Setup { reference: generate::reference(day)?, ..Setup::default() },
            &clock,
        )?;
        Ok(Self { node: node.into(), clock, folder: folder.into() })
    }

    pub fn submit(&self, file: impl Read) -> Result<(), Failure> {
        match self.node.submit("reports.xml", None, file)?.iter().find(|verdict| !verdict.is_accepted()) {
            Some(verdict) => Err(format!("a generated report was rejected: {:?}", verdict.rules).into()),
            None => Ok(()),
        }
    }

    /// Returns the time that the node took.
    fn take(&self, records: &[Record]) -> Result<f64, Failure> {
        if records.is_empty() {
            return Ok(0.0);
        }
        let file = generate::document(records)?;
        Ok(timed(|| self.submit(file.as_bytes()))?.1)
    }

    fn begin_run(&self, day: WorkingDay) -> Result<(), Failure> {
        self.clock.set(self.clock.now().max(day.start() + TimeDelta::hours(12)));
        Ok(self.node.perform(DueTask::Run { day, cut_off: day.midnight() })?)
    }

    /// Runs a day's reconciliation, and waits until its results are sent.
    fn run(&self, day: WorkingDay, planted: Option<RunSummary>) -> Result<(), Failure> {
        self.begin_run(day)?;
        if let RunProgress::Failed(cause) =
            self.node.watch().wait_until(Duration::MAX, |status| status.run.has_ended()).run
        {
            return Err(cause.into());
        }
        self.deliver()?;
        let counts = |summary: RunSummary| [summary.in_scope, summary.paired, summary.reconciled];
        let found = self.node.snapshot()?.books.last_concluded_run()?.and_then(|run| run.summary);
        if planted.is_none_or(|planted| found.map(counts) == Some(counts(planted))) {
            Ok(())
        } else {
            Err(format!("the run found {found:?}, not {planted:?}").into())
        }
    }

    /// The clients take their files away as they come, or the disk would not hold them.
    pub fn deliver(&self) -> Result<(), Failure> {
        loop {
            let backlog =
                self.node.watch().wait_until(Duration::from_secs(5), |status| status.backlog.has_ended()).backlog;
            if backlog.has_ended() {
                return backlog.failure.map_or(Ok(()), |failure| Err(failure.into()));
            }
            self.collect_files_over(1 << 20)?;
        }
    }

    fn collect_files_over(&self, bytes: u64) -> std::io::Result<()> {
        let mut files = files_in(&self.folder.join("outbox"));
        files.retain(|path| path.extension().is_some_and(|end| end == "xml"));
        files.iter().filter(|path| path.metadata().is_ok_and(|file| file.len() > bytes)).try_for_each(fs::remove_file)
    }

    fn slowest_answer(&self, stream: &mut Stream, day: WorkingDay) -> Result<f64, Failure> {
        let bulk =
            (0..BULK_FILES).map(|_| generate::document(&stream.next(u64::MAX)[0])).collect::<Result<Vec<_>, _>>()?;
        self.begin_run(day)?;
        thread::scope(|scope| {
            let load = scope.spawn(|| bulk.iter().try_for_each(|file| self.submit(file.as_bytes())));
            let mut slowest = 0.0_f64;
            while !load.is_finished() {
                slowest = slowest.max(self.take(&stream.next(1)[0])?);
                thread::sleep(Duration::from_millis(20));
            }
            load.join().unwrap_or_else(|_| Err("a thread panicked".into())).map(|()| slowest)
        })
    }
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

fn peak_mib() -> Result<u64, Failure> {
    let status = fs::read_to_string("/proc/self/status")?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    Ok(kib.ok_or("the system does not tell the peak of memory")?.parse::<u64>()? >> 10)
}

pub fn at_size(derivatives: u64, folder: &Path) -> Result<Measured, Failure> {
    let day = day()?;
    let mut stream = Stream::of(derivatives)?;
    let mut reports = 0;
    let mut intake = 0.0;
    let single_node = SingleNode::start(folder, day.previous())?;
    while stream.planted.in_scope < derivatives {
        for records in stream.next(derivatives - stream.planted.in_scope) {
            (reports, intake) = (reports + records.len() as u64, intake + single_node.take(&records)?);
        }
    }
    intake += timed(|| single_node.deliver())?.1;
    single_node.collect_files_over(0)?;
    let ((), run) = timed(|| single_node.run(day, Some(stream.planted)))?;
    let ((), end_of_day) = timed(|| {
        single_node
            .node
            .perform(DueTask::Close(day.previous()))
            .map_err(Failure::from)
            .and_then(|()| single_node.deliver())
    })?;
    let bytes =
        |below: &str| files_in(&folder.join(below)).iter().flat_map(fs::metadata).map(|file| file.len()).sum::<u64>();
    let peak_mib = peak_mib()?;
    let log_bytes = bytes("log");
    let views_bytes = bytes("views") - bytes("views/run");
    let pages = pages::slowest(&single_node.node, stream.trading.dealers()[0].0)?;
    stream.trading.go_to(day);
    Ok(Measured {
        reports,
        intake,
        run,
        end_of_day,
        peak_mib,
        log_bytes,
        views_bytes,
        pages,
        answer: single_node.slowest_answer(&mut stream, day)?,
    })
}

/// The run's time on the first day and on the last, each the fastest of three.
pub fn day_after_day(days: u32, folder: &Path) -> Result<(f64, f64), Failure> {
    let mut day = day()?;
    let mut stream = Stream::of(DERIVATIVES_THAT_AGE)?;
    let mut times = Vec::new();
    let (single_node, [new, mut valuations, _]) =
        (SingleNode::start(folder, day.previous())?, stream.next(DERIVATIVES_THAT_AGE));
    let lasts = |new: &Record| {
        field::EXPIRATION_DATE.date(new).is_some_and(|end| (end - day.date()).num_days() > 2 * i64::from(days))
    };
    let lasting: HashSet<_> = new.iter().filter(|new| lasts(new)).filter_map(Key::of).collect();
    valuations.retain(|valuation| Key::of(valuation).is_some_and(|key| lasting.contains(&key)));
    single_node.take(&new)?;
    for number in 1..=days {
        stream.trading.go_to(day.previous());
        valuations.iter_mut().for_each(|valuation| stream.trading.revalue(valuation));
        single_node.take(&valuations)?;
        let tries = (0..if [1, days].contains(&number) { 3 } else { 1 })
            .map(|_| Ok(timed(|| single_node.run(day, Some(stream.planted)))?.1));
        times.push(tries.collect::<Result<Vec<_>, Failure>>()?.into_iter().fold(f64::MAX, f64::min));
        day = day.next();
    }
    Ok((times[0], times[times.len() - 1]))
}
