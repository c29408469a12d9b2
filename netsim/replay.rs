//! `netsim replay`: one day of a federation, from each repository's files to its results.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use chrono::TimeDelta;
use intertr::{
    Category, Reconciliation, Unchecked,
    internal::{
        cli,
        cli::{
            folders::{entries_of, files_in},
            terminal::{Failure, about, counted, json_line, printable},
        },
        clock::Clock,
        config::Config,
        federation::{ConfirmedTotals, MemberName},
        lei_update::{LeiUpdate, UpdateStage, UpdateSummary},
        schedule::DueTask,
        simulation::DriveNode,
        status::RunProgress,
        store::Store,
        values::WorkingDay,
        verify::Categories,
    },
};
use serde::Serialize;

use crate::{
    counts::{Between, Counts, SideResult, Sides},
    network::{Network, Plan, Setup},
    out_folder::OutFolder,
    progress::ProgressStep,
    submit::{Repository, submit_all},
};

/// How long the observer gets, once the repositories are done, for the confirmations that are still on their way.
const OBSERVER_PATIENCE: Duration = Duration::from_secs(20);

/// The arguments of `netsim replay`.
#[derive(clap::Args)]
#[command(after_help = "Example: netsim replay trades --day 2026-12-16 --out results")]
pub struct Arguments {
    /// A subfolder for each repository, with its files. They are received at noon on the working day before DATE
    #[arg(value_name = "DIR")]
    input: PathBuf,
    /// The day of the run
    #[arg(long, value_name = "DATE")]
    day: WorkingDay,
    /// Where the results go. Those of an earlier replay there are replaced
    #[arg(long, value_name = "OUT")]
    out: PathBuf,
    /// The categories to apply: schema, logical, business. The schema is always checked [default: all]
    #[arg(long, value_delimiter = ',', value_name = "CATEGORIES")]
    only: Vec<Category>,
    /// Tolerances and start dates other than the built-in ones
    #[arg(long, value_name = "FILE")]
    rulebook: Option<PathBuf>,
    /// A config for every repository
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    sources: cli::Sources,
}

/// One replay to be run: the folder of reports, the day, the output folder and the nodes' set-up.
pub struct Replay<'a> {
    pub input: &'a Path,
    pub day: WorkingDay,
    pub out: &'a Path,
    pub setup: &'a Setup,
}

/// The outcome of a replay: totals, confirmations, rejections, discrepancies and LEI updates.
#[derive(Default)]
pub struct Replayed {
    pub counts: Counts,
    /// As the observer has them.
    pub confirmations: Vec<ConfirmedTotals>,
    pub rejected: usize,
    pub discrepancies: usize,
    pub unchecked: Vec<Unchecked>,
    /// Each with the repository that has it on record.
    pub lei_updates: Vec<(MemberName, LeiUpdate)>,
    /// Sides with something to mend.
    pub unclean: usize,
    /// A result with a break between two repositories, and whose it is.
    pub example: Option<(MemberName, Reconciliation)>,
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let Arguments { input, day, out: folder, only, rulebook, config, sources } = arguments;
    let categories = if only.is_empty() { Categories::default() } else { Categories::only(only) };
    let rulebook = cli::rulebook(rulebook.as_deref())?;
    let config = cli::config(config.as_deref())?;
    // No operator is there to approve a notice.
    let config = Config { lei_updates: Default::default(), ..config };
    let setup = &Setup { rulebook, categories, config, reference: sources.load()? };
    let replayed = Replay { input, day: *day, out: folder, setup }.run()?;
    cli::write_unchecked(out, &replayed.unchecked, &setup.reference)?;
    replayed.write_tables(out)?;
    writeln!(out, "\nThe results are in {}", folder.display())?;
    Ok(replayed.rejected + replayed.discrepancies + replayed.unclean == 0 && replayed.is_confirmed())
}

impl Replay<'_> {
    pub fn run(&self) -> Result<Replayed, Failure> {
        let folders = self.folders()?;
        let mut out = OutFolder::open(self.out, "replay")?;
        let mut repositories = Vec::new();
        for (name, files) in folders {
            let out = out.claim(name.as_str())?;
            fs::create_dir(&out).map_err(about(&out))?;
            repositories.push(Repository { name, files, out });
        }
        let clock = Clock::starting_at(self.day.previous().start());
        let step = ProgressStep::begin("Starting the nodes", 1);
        let network = Network::start(Plan {
            repositories: repositories
                .iter()
                .map(|repository| (repository.name.clone(), repository.out.clone()))
                .collect(),
            nodes_folder: &out.claim("_nodes")?,
            setup: self.setup,
            clock: &clock,
        })?;
        write_lines(&out.claim("roster.json")?, [Ok(&network.roster)])?;
        step.end(&format!(
            "Started {} and an observer, each with its own key, disk and socket",
            in_words(&repositories)
        ));

        clock.set(self.day.previous().start() + TimeDelta::hours(12));
        let rejected = submit_all(&repositories, &network)?;
        network.catch_up()?;
        clock.set(self.day.start() + TimeDelta::hours(1));
        self.reconcile(&repositories, &network)?;
        self.close(&repositories, &network)?;

        let day = self.day;
        let confirmations = network.observer.inspect(move |store| store.books().confirmations(day))?;
        let confirmations: Vec<_> = confirmations.into_iter().map(|(confirmed, _)| confirmed).collect();
        write_lines(&out.claim("confirmations.jsonl")?, confirmations.iter().map(Ok))?;
        write_lines(
            &out.claim("lei-updates.jsonl")?,
            network.observer.lei_updates()?.iter().map(UpdateSummary::of).map(Ok),
        )?;
        let pairs = confirmations.iter().map(|ConfirmedTotals { repositories, paired, reconciled, .. }| Between {
            repositories: repositories.each_ref().map(MemberName::to_string),
            paired: *paired,
            reconciled: *reconciled,
        });
        let counts = Counts { repositories: BTreeMap::new(), pairs: pairs.collect() };
        let mut replayed = Replayed { counts, confirmations, rejected, ..Replayed::default() };
        for (Repository { name, out, .. }, node) in repositories.into_iter().zip(&network.repositories) {
            replayed.unchecked.extend(node.status().unchecked);
            let updates = node.lei_updates()?;
            write_lines(&out.join("lei-updates.jsonl"), updates.iter().map(UpdateSummary::of).map(Ok))?;
            replayed.lei_updates.extend(updates.into_iter().map(|update| (name.clone(), update)));
            replayed = node.inspect(move |store| replayed.export(store, name, day, &out))?;
        }
        Ok(replayed)
    }

    /// Each repository's name and files, both in name order.
    fn folders(&self) -> Result<Vec<(MemberName, Vec<PathBuf>)>, Failure> {
        let out = self.out.canonicalize().ok();
        let mut folders = Vec::new();
        for folder in
            entries_of(self.input)?.into_iter().filter(|path| path.is_dir() && path.canonicalize().ok() != out)
        {
            let name = folder.file_name().unwrap_or_default().to_string_lossy().parse().map_err(about(&folder))?;
            folders.push((name, files_in(&folder)?));
        }
        if folders.is_empty() {
            Err(about(self.input)("has no subfolder: make one for each repository"))
        } else {
            Ok(folders)
        }
    }

    fn reconcile(&self, repositories: &[Repository], network: &Network) -> Result<(), Failure> {
        let step = ProgressStep::begin("Reconciling", (repositories.len() * repositories.len()) as u64);
        for node in network.repositories.iter().chain([&network.observer]) {
            node.perform(DueTask::Run { day: self.day, cut_off: self.day.midnight() })?;
        }
        loop {
            let mut done = 0;
            let mut busy = None;
            for (repository, node) in repositories.iter().zip(&network.repositories) {
                match node.watch().wait_until(Duration::ZERO, |_| true).run {
                    RunProgress::Failed(error) => return Err(format!("{}: {error}", repository.name).into()),
                    RunProgress::Running { peers_finished, .. } => (done, busy) = (done + peers_finished, Some(node)),
                    RunProgress::Idle | RunProgress::Over => done += repositories.len(),
                }
            }
            step.bar.set_position(done as u64);
            let Some(node) = busy else { break };
            node.watch().wait_until(Duration::from_millis(100), |status| status.run.has_ended());
        }
        if let RunProgress::Failed(error) =
            network.observer.watch().wait_until(OBSERVER_PATIENCE, |status| status.run.has_ended()).run
        {
            return Err(format!("the observer: {error}").into());
        }
        step.end(&format!("Ran {}: lookups, details, comparison, confirmations, and results to submitters", self.day));
        Ok(())
    }

    /// After the run, so that the trade states have the flags of the run that compared them.
    fn close(&self, repositories: &[Repository], network: &Network) -> Result<(), Failure> {
        let step = ProgressStep::begin("Writing the end-of-day reports", repositories.len() as u64);
        let day = self.day.previous();
        network.repositories.iter().try_for_each(|node| node.perform(DueTask::Close(day)))?;
        for (Repository { name, .. }, node) in repositories.iter().zip(&network.repositories) {
            if let Some(failure) =
                node.watch().wait_until(Duration::MAX, |status| status.backlog.has_ended()).backlog.failure
            {
                return Err(format!("{name} could not send its files: {failure}").into());
            }
            step.bar.inc(1);
        }
        step.end(&format!("Closed {day}: activity, states, rejections, status and warnings, to each party"));
        Ok(())
    }
}

impl Replayed {
    /// Writes a repository's results and discrepancies as JSON, and counts them.
    fn export(mut self, store: &Store, name: MemberName, day: WorkingDay, out: &Path) -> io::Result<Self> {
        let run = store.books().last_concluded_run()?.ok_or_else(|| io::Error::other("the run did not conclude"))?;
        let mut sides = Sides::default();
        let results = store.register().results(run.number).map(|outcome| {
            let result = outcome?.result;
            let Reconciliation { uti, counterparty_1, paired, reconciled, breaks, two_sided, .. } = &result;
            let fields = breaks.iter().filter_map(|found| found.field.parse().ok()).collect();
            sides.add(SideResult { uti, counterparty_1, paired: *paired, reconciled: *reconciled, breaks: fields });
            self.unclean += usize::from(!result.is_clean());
            if !two_sided && breaks.len() > self.example.as_ref().map_or(0, |(_, example)| example.breaks.len()) {
                self.example = Some((name.clone(), result.clone()));
            }
            Ok(result)
        });
        write_lines(&out.join("results.jsonl"), results)?;
        self.counts.repositories.insert(name.to_string(), sides);
        let discrepancies = store.books().discrepancies(day)?;
        self.discrepancies += discrepancies.len();
        write_lines(&out.join("discrepancies.jsonl"), discrepancies.iter().map(Ok))?;
        Ok(self)
    }

    /// Whether the observer saw every two repositories agree.
    pub fn is_confirmed(&self) -> bool {
        let repositories = self.counts.repositories.len();
        self.confirmations.iter().filter(|confirmed| confirmed.agreed).count() == repositories * (repositories - 1) / 2
    }

    pub fn write_tables(&self, out: &mut dyn Write) -> io::Result<()> {
        let width = self.counts.repositories.keys().map(|name| name.chars().count()).max().unwrap_or(0).max(5);
        let both = 2 * width + 3;
        writeln!(out, "\n{:<both$} {:>10} {:>10} {:>10}", "Repository", "In scope", "Paired", "Reconciled")?;
        for (name, Sides { in_scope, paired, reconciled, .. }) in &self.counts.repositories {
            writeln!(out, "{name:<both$} {in_scope:>10} {paired:>10} {reconciled:>10}")?;
        }
        if !self.confirmations.is_empty() {
            writeln!(
                out,
                "\n{:<both$} {:>10} {:>10}  Countersigned, as the observer saw it",
                "Between", "Paired", "Reconciled"
            )?;
        }
        for ConfirmedTotals { repositories: [first, second], paired, reconciled, agreed, .. } in &self.confirmations {
            let agreed = if *agreed { "agreed" } else { "NOT AGREED" };
            writeln!(out, "{first:<width$} & {second:<width$} {paired:>10} {reconciled:>10}  {agreed}")?;
        }
        self.write_lei_updates(out)?;
        if self.discrepancies > 0 {
            writeln!(
                out,
                "\nDiscrepancies opened: {} (see discrepancies.jsonl in each repository's results)",
                self.discrepancies
            )?;
        }
        Ok(())
    }

    fn write_lei_updates(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut updates: Vec<_> = self.lei_updates.iter().collect();
        updates.sort_by_key(|(name, update)| (update.repository(name), update.terms.new, update.terms.date));
        let title = |(name, update): &(MemberName, LeiUpdate)| {
            let old = Vec::from_iter(update.terms.old.iter().map(|old| printable(old))).join(", ");
            format!("LEI update at {}: {old} becomes {}", update.repository(name), update.terms.new)
        };
        for alike in updates.chunk_by(|a, b| title(a) == title(b)) {
            writeln!(out, "\n{}", title(alike[0]))?;
            for (name, LeiUpdate { stage, alerts, .. }) in alike {
                match *stage {
                    UpdateStage::Applied { derivatives, .. } => {
                        writeln!(out, "  {name}: {} changed", counted(derivatives as usize, "derivative"))?
                    }
                    UpdateStage::Approved { day } => writeln!(out, "  {name}: not applied until {day} closes")?,
                    _ => writeln!(out, "  {name}: nothing to do")?,
                }
                alerts.iter().try_for_each(|alert| writeln!(out, "    alert: {}", alert.detail))?;
            }
        }
        Ok(())
    }
}

fn in_words(repositories: &[Repository]) -> String {
    repositories.iter().map(|repository| repository.name.as_str()).collect::<Vec<_>>().join(", ")
}

fn write_lines<T: Serialize>(path: &Path, values: impl IntoIterator<Item = io::Result<T>>) -> io::Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    values.into_iter().try_for_each(|value| json_line(&mut out, &value?))?;
    out.flush()
}
