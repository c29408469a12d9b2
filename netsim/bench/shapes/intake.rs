//! The speed at which a node takes files over HTTPS: verified with permission, synced and answered. It is measured
//! without GLEIF's data, and with a table of the real one's size.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{BufWriter, Write},
    path::{Path, PathBuf},
};

use intertr::internal::{cli::terminal::Failure, iso20022::Record, values::Lei};

use crate::bench::{
    api::Account,
    child_node::ChildNode,
    forwards::{Forwards, document},
    market::{Market, batches},
    node_folder::{NodeFolder, lei},
    process::{self, Usage},
    trial::Trial,
    waits::at_once,
    xmllint::measure_in_pairs,
};

const ENTITIES_AT_GLEIF: u64 = 3_000_000;

/// A report submitting entity, with its files in the order of sending and the number of reports in each.
struct Sender {
    account: Account,
    files: Vec<(PathBuf, u64)>,
}

/// A node's folder that has the accounts and mandates, and of which each measurement gets a copy.
struct Prepared {
    folder: NodeFolder,
    has_gleif: bool,
}

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let (senders, entities) = write_files(trial, &folder)?;
    node.stop()?;

    let with_gleif = Prepared { folder: folder.copy(trial)?, has_gleif: true };
    let without = Prepared { folder, has_gleif: false };
    let csv = trial.folder().join("gleif.csv");
    let rows = write_gleif(&csv, &entities, trial.settings().scaled(ENTITIES_AT_GLEIF))?;
    let (usage, _) = process::measure(with_gleif.folder.command("import").arg("--gleif").arg(&csv), 0)?;
    trial.row(&format!("Importing {rows} entities"), usage, "")?;

    let files = Vec::from_iter(senders.iter().flat_map(|sender| &sender.files).map(|(path, _)| path.clone()));
    let all_at_once = Vec::from_iter(senders.chunks(1));
    measure_in_pairs(
        trial,
        &files,
        &[
            ("One file at a time", &|trial| without.take(trial, &[&senders])),
            ("Four senders at once", &|trial| without.take(trial, &all_at_once)),
            ("Four senders at once, with GLEIF's data", &|trial| with_gleif.take(trial, &all_at_once)),
        ],
    )
}

/// Writes the trades and valuations, and onboards their senders. Also returns every LEI that the reports name.
fn write_files(trial: &Trial, folder: &NodeFolder) -> Result<(Vec<Sender>, BTreeSet<Lei>), Failure> {
    let mut market = Market::new(trial.size())?;
    let accounts = market.onboard_agents(folder)?;
    let mut entities = BTreeSet::from_iter(accounts.iter().map(|account| account.lei));
    let mut senders = Vec::from_iter(accounts.into_iter().map(|account| Sender { account, files: Vec::new() }));
    for trades in batches(trial.size()) {
        let batch = market.next(trades)?;
        entities.extend(batch.trades.iter().flat_map(leis_in));
        for file in market.files(&batch.trades)?.into_iter().chain(market.files(&batch.valuations)?) {
            let files = &mut senders[file.agent].files;
            let path = trial.folder().join(format!("{}-{}.xml", file.agent, files.len()));
            fs::write(&path, file.bytes)?;
            files.push((path, file.reports));
        }
    }
    market.give_mandates(folder)?;
    Ok((senders, entities))
}

fn leis_in(record: &Record) -> impl Iterator<Item = Lei> {
    record.whole().values().filter(|(_, text)| text.len() == 20).filter_map(|(_, text)| text.parse().ok())
}

/// Writes a golden copy of the market's entities and others, up to `rows` in all. Returns its number of rows.
fn write_gleif(path: &Path, entities: &BTreeSet<Lei>, rows: u64) -> Result<u64, Failure> {
    let mut csv = BufWriter::new(File::create(path)?);
    writeln!(csv, "LEI,Registration.RegistrationStatus,Entity.LegalAddress.Country")?;
    for entity in entities {
        writeln!(csv, "{entity},ISSUED,DE")?;
    }
    // The others have the market's prefix, so that its firms lie all over the table.
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in entities.len() as u64..rows {
        let drawn = String::from_iter((0..12).map(|_| rng.digit(36).to_ascii_uppercase()));
        writeln!(csv, "{},ISSUED,DE", Lei::with_check_digits(&format!("NETSIM{drawn}"))?)?;
    }
    csv.flush()?;
    Ok(rows.max(entities.len() as u64))
}

impl Prepared {
    /// Sends all files to a new node. Each group of senders has one connection, and the groups send at once.
    fn take(&self, trial: &Trial, groups: &[&[Sender]]) -> Result<Usage, Failure> {
        let folder = self.folder.copy(trial)?;
        let node = ChildNode::start(&folder)?;
        let ((), usage) = node.measure(|| {
            at_once(groups, |group| {
                for sender in *group {
                    for (path, reports) in &sender.files {
                        node.api().submit(&sender.account, fs::read(path)?, *reports, 0)?;
                    }
                }
                Ok(())
            })?;
            node.wait_until_idle()
        })?;
        self.check_that_it_rejects(&node, &groups[0][0].account)?;
        Ok(usage)
    }

    /// A node that applied neither permission nor GLEIF's data would have accepted the files too.
    fn check_that_it_rejects(&self, node: &ChildNode, agent: &Account) -> Result<(), Failure> {
        let unlisted = lei("FUND", 0)?;
        let without_mandate = Forwards::between(unlisted, agent.lei).submitted_by(agent.lei);
        node.api().submit(agent, document(0..1, |number| without_mandate.valid(number)), 0, 1)?;

        let with_unlisted = Forwards::between(agent.lei, unlisted);
        let rejected = u64::from(self.has_gleif);
        node.api().submit(agent, document(0..1, |number| with_unlisted.valid(number)), 1 - rejected, rejected)?;
        Ok(())
    }
}
