//! `netsim run`: stages a scenario's days on real nodes, and checks what it expects.

mod clients;
mod expect;
mod junit;
mod script;
mod stage;

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

pub use clients::Clients;
use intertr::internal::{
    cli::{
        self, folders,
        terminal::{self, Failure, about, counted, printable},
    },
    federation::Role,
    node::Act,
    verify::Categories,
};
use junit::Check;
pub use script::Member;
use script::{Script, Step};
pub use stage::Stage;

use crate::{generate, network::Setup, out_folder::OutFolder, submit::name_of};

const PATIENCE_SECONDS: u32 = 120;

#[derive(clap::Args)]
#[command(
    after_help = "Example: netsim run netsim/scenarios/outage.toml --junit report.xml\nIt exits 1 if an expectation is not met."
)]
pub struct Arguments {
    /// Scenarios, or folders of them
    #[arg(value_name = "SCENARIO.toml", required = true)]
    scenarios: Vec<PathBuf>,
    /// Keep the nodes, and the files that they sent, in a subfolder for each scenario
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write each expectation's outcome as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

struct Scenario<'a> {
    path: &'a Path,
    text: String,
    script: Script,
}

pub fn run(Arguments { scenarios, out: kept, junit }: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let paths = folders::expand(scenarios)?;
    let scenarios = paths.iter().map(|path| Scenario::read(path)).collect::<Result<Vec<_>, _>>()?;
    let (temporary, mut suites) = (tempfile::tempdir()?, Vec::new());
    let mut folder = OutFolder::open(kept.as_deref().unwrap_or(temporary.path()), "run")?;
    for scenario in scenarios {
        writeln!(out, "{}", printable(&scenario.script.title))?;
        let checks = scenario.play(folder.claim(name_of(scenario.path).trim_end_matches(".toml"))?, out)?;
        suites.push((scenario.script.title, checks));
    }
    junit.iter().try_for_each(|path| fs::write(path, junit::report(&suites)).map_err(about(path)))?;
    let checks = || suites.iter().flat_map(|(_, checks)| checks);
    let failed = checks().filter(|check| !check.faults.is_empty()).count();
    writeln!(out, "{}, {failed} not met", counted(checks().count(), "expectation"))?;
    Ok(failed == 0)
}

impl<'a> Scenario<'a> {
    fn read(path: &'a Path) -> Result<Self, Failure> {
        let text = terminal::read_text(path)?;
        let scenario = Self { path, script: toml::from_str(&text).map_err(about(path))?, text };
        match scenario.script.flaw() {
            Some((at, flaw)) => Err(scenario.fault(at, flaw)),
            None => Ok(scenario),
        }
    }

    fn line(&self, at: usize) -> usize {
        1 + self.text.bytes().take(at).filter(|byte| *byte == b'\n').count()
    }

    fn fault(&self, at: usize, cause: impl std::fmt::Display) -> Failure {
        format!("{}:{}: {cause}", self.path.display(), self.line(at)).into()
    }

    fn beside(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    fn set_up(&self, folder: PathBuf) -> Result<(Stage, Clients), Failure> {
        let Script { start, seed, only, patience_seconds, members, .. } = &self.script;
        let only = only.iter().map(|category| category.parse()).collect::<Result<Vec<_>, _>>()?;
        let categories = if only.is_empty() { Categories::default() } else { Categories::only(&only) };
        let (members, mut seats) = (|| members.iter().map(|member| member.get_ref()), Vec::new());
        for member in members() {
            let rulebook = cli::rulebook(member.rulebook.as_ref().map(|path| self.beside(path)).as_deref())?;
            seats.push((
                member.clone(),
                Setup {
                    rulebook,
                    categories: categories.clone(),
                    reference: generate::reference(*start)?,
                    ..Setup::default()
                },
            ));
        }
        let repositories =
            members().filter(|member| member.role() == Role::Repository).map(|member| member.name.clone());
        let clients = Clients::new(repositories.collect(), *start, *seed)?;
        fs::create_dir(&folder)?;
        let mut stage = Stage::new(
            folder,
            seats,
            *start,
            Duration::from_secs(patience_seconds.unwrap_or(PATIENCE_SECONDS).into()),
        )?;
        stage
            .join(&Vec::from_iter(members().filter(|member| !member.joins_later).map(|member| member.name.clone())))?;
        Ok((stage, clients))
    }

    fn play(&self, folder: PathBuf, out: &mut dyn Write) -> Result<Vec<Check>, Failure> {
        let ((mut stage, mut clients), mut checks) = (self.set_up(folder).map_err(about(self.path))?, Vec::new());
        let (mut began, mut stuck) = (Instant::now(), stage.settle().err());
        for step in &self.script.steps {
            let (at, step) = (step.span().start, step.get_ref());
            let mut faults = Vec::new();
            if stuck.is_none() {
                faults = self.take(step, &mut stage, &mut clients).map_err(|cause| self.fault(at, cause))?;
                stuck = stage.settle().err();
            }
            faults.extend(stuck.as_ref().map(ToString::to_string));
            let name = match step {
                Step::Expect(expected) => expected.that.as_deref().unwrap_or("as expected"),
                _ if faults.is_empty() => continue,
                _ => "the step is carried out",
            };
            let name = format!("line {}, {}: {}", self.line(at), stage.today(), printable(name));
            writeln!(out, "  {}  {name}", if faults.is_empty() { "ok    " } else { "FAILED" })?;
            faults.iter().try_for_each(|fault| writeln!(out, "            {}", printable(fault)))?;
            out.flush()?;
            checks.push(Check {
                name,
                seconds: std::mem::replace(&mut began, Instant::now()).elapsed().as_secs_f64(),
                faults,
            });
            if stuck.is_some() {
                break;
            }
        }
        Ok(checks)
    }

    /// Returns what was expected of it and is not so.
    fn take(&self, step: &Step, stage: &mut Stage, clients: &mut Clients) -> Result<Vec<String>, Failure> {
        match step {
            Step::Expect(expected) => return expect::unmet(expected, stage, &clients.planted),
            Step::Submit { at, files, rejected } => {
                stage.advance(stage.today().start() + chrono::TimeDelta::hours(12));
                let mut causes = Vec::new();
                for path in folders::expand(&Vec::from_iter(files.iter().map(|path| self.beside(path))))? {
                    causes.extend(clients.submit(stage, (at, None), &name_of(&path), terminal::open(&path)?)?);
                }
                let unmet = format!("{at}: rejected is {}, not {rejected}", causes.len());
                if causes.len() != *rejected && !stage.seats[at].is_outside() {
                    return Ok([unmet].into_iter().chain(causes).take(6).collect());
                }
            }
            Step::Generate { trades, late, copy } => clients.generate(stage.today(), *trades, late, copy.as_ref()),
            Step::SendLate {} => clients.end_delay(),
            Step::Merger {} => clients.merge(stage)?,
            Step::NextDay { reach_cut_off } => {
                stage.brings_cut_off = reach_cut_off.unwrap_or(true);
                stage.next_day();
            }
            Step::Stop { member } => stage.stop(member),
            Step::Start { member, rulebook } => {
                stage.start(
                    member,
                    rulebook.as_ref().map(|path| cli::rulebook(Some(&self.beside(path)))).transpose()?,
                )?;
            }
            Step::Partition { apart } => stage.part(apart.clone())?,
            Step::Heal {} => stage.part(Default::default())?,
            Step::Join { member } => stage.join(std::slice::from_ref(member))?,
            Step::Leave { member } => stage.leave(member)?,
            Step::CloseCases { at, reason } => {
                for case in stage.node(at)?.oversight()?.cases(false) {
                    stage
                        .node(at)?
                        .act(Some("netsim".into()), Act::CloseCase { case: case.number, reason: reason.clone() })??;
                }
            }
        }
        clients.send(stage).map(|()| Vec::new())
    }
}
