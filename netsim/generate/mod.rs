//! `netsim generate`: a market's trades as each counterparty would report them, with faults whose results are known.
//! What is expected follows from what was planted, never from running the comparison.

mod daily;
mod draft;
mod faults;
mod market;
mod order;
mod products;
mod trade;

use std::{
    collections::BTreeMap,
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use chrono::NaiveDate;
use daily::Daily;
use fastrand::Rng;
pub use faults::{FaultPattern, Reported};
use intertr::{
    Reference, Rulebook,
    internal::{
        cli::terminal::{Failure, about, counted},
        derivative::field::{COUNTERPARTY_1, UTI},
        iso20022::{self, Record},
        lei_update::UpdateRequest,
        reference::{Dataset, Import},
        values::{Lei, WorkingDay},
    },
};
use market::Market;
pub use market::{chance, one_of, pick};
pub use order::Order;
use serde::Serialize;
use trade::Trade;

use crate::{
    counts::{Between, Counts, SideResult},
    out_folder::OutFolder,
    progress::ProgressStep,
};

const RATES_FILE: &str = "rates.csv";
pub const REPORTS_IN_FILE: usize = 20_000;
/// The kinds of file, in the order in which they must be sent.
const KINDS: [&str; 3] = ["1-trades", "2-valuations", "3-margins"];
const NAMES: [&str; 8] = ["north", "east", "south", "west", "northeast", "southeast", "southwest", "northwest"];

/// The arguments of `netsim generate`.
#[derive(clap::Args)]
#[command(
    after_help = "Example: netsim generate --trades 100000 --repositories 4 --day 2026-12-16 --seed 1 --out trades"
)]
pub struct Arguments {
    /// The number of trades. Most are reported twice, once by each side
    #[arg(long, value_name = "N")]
    trades: u64,
    /// The number of repositories, up to 32
    #[arg(long, default_value_t = 4, value_name = "K", value_parser = clap::value_parser!(u8).range(1..=32))]
    repositories: u8,
    /// The day of the run that will reconcile them. They are reported on the morning of the working day before
    #[arg(long, value_name = "DATE")]
    day: WorkingDay,
    /// The same seed gives the same files
    #[arg(long, default_value_t = 1, value_name = "S")]
    seed: u64,
    /// One firm is taken over on the day of reporting, and its repository gets a request for an LEI update
    #[arg(long)]
    merger: bool,
    /// Where the files go. Those generated there earlier are replaced
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

/// The content of `expected.json`: the faults that were planted, and the totals that a replay must find.
#[derive(Serialize)]
pub struct Expected {
    day: WorkingDay,
    seed: u64,
    trades: u64,
    /// Trades, by what was done to them.
    pub planted: BTreeMap<&'static str, u64>,
    #[serde(flatten)]
    pub counts: Counts,
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let Arguments { trades, repositories, day, seed, merger, out: ref folder } = *arguments;
    Order { trades, repositories: repositories.into(), day, seed, has_merger: merger }.write(folder)?;
    writeln!(out, "The files are in {}, and what a replay should find is in its expected.json", folder.display())?;
    Ok(true)
}

/// A generator of one market's trades, day after day.
pub struct Trading {
    market: Market,
    daily: Daily,
    second_phase: NaiveDate,
    serial: u64,
    rng: Rng,
}

impl Trading {
    pub fn new(order: &Order) -> Result<Self, Failure> {
        let rulebook = Rulebook::default();
        let [first_day, second_phase] = [1, 2].map(|phase| rulebook.start_of_phase(phase).unwrap_or_default());
        if order.day.previous().date() < first_day || order.day.date() > market::LAST_DAY {
            return Err(format!(
                "the day must be after {first_day}, when this reporting began, and no later than {}",
                market::LAST_DAY
            )
            .into());
        }
        let mut rng = Rng::with_seed(order.seed);
        let market = Market::new(order, &mut rng)?;
        Ok(Self { daily: Daily::new(market.reporting_day.previous()), market, second_phase, serial: 0, rng })
    }

    /// The trades that follow are reported on this day.
    pub fn go_to(&mut self, day: WorkingDay) {
        if std::mem::replace(&mut self.market.reporting_day, day) != day {
            self.daily = Daily::new(day.previous());
        }
    }

    pub fn trade(&mut self) -> Reported {
        let trade = Trade::draw(&self.market, self.serial, &mut self.rng);
        self.serial += 1;
        faults::plant(&trade, self.market.reporting_day.next().date() >= self.second_phase, &mut self.rng)
    }

    /// What a firm sends of a new trade, in the order of `KINDS`.
    pub fn reports(&mut self, mut new: Record) -> [Option<Record>; 3] {
        let valuation = self.daily.valuation(&mut new);
        let margin = self.daily.margin(&new, &mut self.rng);
        [Some(new), valuation, margin]
    }

    pub fn revalue(&self, valuation: &mut Record) {
        self.daily.redate(valuation);
    }

    /// Returns each dealer's LEI, with the number of its repository.
    pub fn dealers(&self) -> Vec<(Lei, usize)> {
        self.market.dealers.iter().map(|firm| (firm.lei, firm.repository)).collect()
    }

    /// The takeover of a client, and the repository that is told.
    pub fn merger(&self) -> Result<Option<(usize, UpdateRequest)>, Failure> {
        Ok(self.market.merger()?)
    }
}

/// Made-up euro rates, in the form of the ECB's.
fn rates(day: WorkingDay) -> String {
    let each =
        market::RATES.iter().map(|(currency, rate)| (format!(",{currency}"), format!(",{}", draft::decimal(*rate, 4))));
    let (currencies, rates): (String, String) = each.unzip();
    format!("Date{currencies}\n{day}{rates}\n")
}

/// What a node needs beside generated reports, from that day on.
pub fn reference(day: WorkingDay) -> Result<Reference, Failure> {
    let mut reference = Reference::default();
    let mut import = Import::new(Dataset::Rates);
    import.read(std::io::Cursor::new(rates(day)))?;
    import.lend_to(&mut reference)?;
    Ok(reference)
}

/// Returns the name of the repository with this number.
pub fn name(number: usize) -> String {
    NAMES.get(number).map_or_else(|| format!("repository{}", number + 1), |name| (*name).into())
}

/// One file of reports that are all of trades, or all of margins.
pub fn document(records: &[Record]) -> Result<String, Failure> {
    Ok(match records.first() {
        Some(first) if first.is_margin() => iso20022::write_margin_reports(records.iter()),
        _ => iso20022::write_trade_reports(records.iter()),
    }?)
}

impl Order {
    pub fn write(&self, folder: &Path) -> Result<Expected, Failure> {
        let mut trading = Trading::new(self)?;
        let step = ProgressStep::begin("Generating", self.trades);
        let mut out = OutFolder::open(folder, "generate")?;
        let mut files: Vec<_> = (0..self.repositories).map(|number| Files::new(name(number))).collect();
        let mut expected = self.nothing_yet(&files);
        let merger = if self.has_merger { trading.merger()? } else { None };
        for _ in 0..self.trades {
            let reported = trading.trade();
            expected.add(&reported, &files, merger.as_ref().map(|(_, request)| request));
            for (repository, new) in reported.sides {
                for (kind, record) in trading.reports(new).into_iter().enumerate() {
                    if let Some(record) = record {
                        files[repository].add(kind, record, &mut out)?;
                    }
                }
            }
            step.bar.inc(1);
        }
        for files in &mut files {
            (0..KINDS.len()).try_for_each(|kind| files.write_waiting(kind, &mut out))?;
            fs::create_dir_all(folder.join(&files.name)).map_err(about(folder))?;
        }
        if let Some((repository, request)) = merger {
            let path = out.claim(&format!("{}/4-merger.lei.json", name(repository)))?;
            fs::write(&path, serde_json::to_string_pretty(&request)? + "\n").map_err(about(&path))?;
        }
        fs::write(out.claim("expected.json")?, serde_json::to_string_pretty(&expected)? + "\n")
            .map_err(about(folder))?;
        fs::write(out.claim(RATES_FILE)?, rates(self.day.previous())).map_err(about(folder))?;
        let reports = files.iter().flat_map(|files| files.reports).sum();
        step.end(&format!("Generated {} of {} trades", counted(reports, "report"), self.trades));
        Ok(expected)
    }

    fn nothing_yet(&self, files: &[Files]) -> Expected {
        let mut counts = Counts::default();
        counts.repositories.extend(files.iter().map(|files| (files.name.clone(), Default::default())));
        for first in counts.repositories.keys() {
            let later = counts.repositories.keys().filter(|second| first < *second);
            counts.pairs.extend(later.map(|second| Between {
                repositories: [first.clone(), second.clone()],
                paired: 0,
                reconciled: 0,
            }));
        }
        Expected { day: self.day, seed: self.seed, trades: self.trades, planted: BTreeMap::new(), counts }
    }
}

impl Expected {
    fn add(&mut self, reported: &Reported, files: &[Files], merger: Option<&UpdateRequest>) {
        let Reported { sides, fault, paired, reconciled, breaks } = reported;
        if let Some(fault) = &fault {
            *self.planted.entry(fault).or_default() += 1;
        }
        let mut names: Vec<_> = sides.iter().map(|(repository, _)| files[*repository].name.clone()).collect();
        for (name, (_, record)) in names.iter().zip(sides) {
            let [uti, counterparty_1] = &[UTI, COUNTERPARTY_1].map(|field| field.text(record).unwrap_or_default());
            let merger = merger.filter(|merger| merger.old.contains(counterparty_1.as_ref() as &str));
            let counterparty_1 = merger.map_or(counterparty_1.as_ref(), |merger| merger.new.as_str());
            let result =
                SideResult { uti, counterparty_1, paired: *paired, reconciled: *reconciled, breaks: breaks.clone() };
            self.counts.repositories.entry(name.clone()).or_default().add(result);
        }
        names.sort();
        if let Some(between) = self.counts.pairs.iter_mut().find(|between| between.repositories[..] == names) {
            between.paired += u64::from(*paired);
            between.reconciled += u64::from(*reconciled);
        }
    }
}

/// A writer of one repository's generated files of trades, valuations and margins.
struct Files {
    name: String,
    waiting: [Vec<Record>; KINDS.len()],
    reports: [usize; KINDS.len()],
}

impl Files {
    fn new(name: String) -> Self {
        Self { name, waiting: Default::default(), reports: Default::default() }
    }

    fn add(&mut self, kind: usize, record: Record, out: &mut OutFolder) -> Result<(), Failure> {
        self.waiting[kind].push(record);
        self.reports[kind] += 1;
        if self.waiting[kind].len() == REPORTS_IN_FILE { self.write_waiting(kind, out) } else { Ok(()) }
    }

    fn write_waiting(&mut self, kind: usize, out: &mut OutFolder) -> Result<(), Failure> {
        let records = std::mem::take(&mut self.waiting[kind]);
        if records.is_empty() {
            return Ok(());
        }
        let number = self.reports[kind].div_ceil(REPORTS_IN_FILE);
        let path = out.claim(&format!("{}/{}-{number:05}.xml", self.name, KINDS[kind]))?;
        fs::write(&path, document(&records)?).map_err(about(&path))
    }
}
