//! The firms of a scenario: what they report, where, and when.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::Read,
    path::Path,
};

use chrono::TimeDelta;
use intertr::internal::{
    cli::terminal::{Failure, about, remark},
    derivative::{Field, Parties, either, field},
    federation::MemberName,
    iso20022::Record,
    lei_update::UpdateRequest,
    simulation::DriveNode,
    values::{Lei, WorkingDay, time},
};

use super::{cluster::Cluster, script::Copying};
use crate::{
    generate::{self, Order, REPORTS_IN_FILE, Trading},
    submit::{is_request, name_of, request_and_approve},
};

/// The simulated firms of a scenario, which generate reports and send them to their repositories.
pub struct Clients {
    pub trading: Trading,
    /// By the generator's numbers.
    pub repositories: Vec<MemberName>,
    /// Reports that are not sent yet, by kind.
    held: BTreeMap<MemberName, [Vec<Record>; 3]>,
    late: BTreeSet<MemberName>,
    /// These two are for outside members: the files written, and the permits asked for.
    files: usize,
    asked_for: BTreeSet<String>,
    pub planted: Vec<Planted>,
}

/// A generated side, and the result that it must have once both sides are in a run.
pub struct Planted {
    pub repository: MemberName,
    pub reported: WorkingDay,
    pub uti: String,
    pub result: (bool, bool, BTreeSet<Field>),
}

impl Clients {
    pub fn new(repositories: Vec<MemberName>, first_day: WorkingDay, seed: u64) -> Result<Self, Failure> {
        let trading = Trading::new(&Order {
            trades: 0,
            repositories: repositories.len(),
            day: first_day.next(),
            seed,
            has_merger: false,
        })?;
        Ok(Self {
            trading,
            repositories,
            held: BTreeMap::new(),
            late: BTreeSet::new(),
            files: 0,
            asked_for: BTreeSet::new(),
            planted: Vec::new(),
        })
    }

    pub fn generate(&mut self, day: WorkingDay, trades: u64, late: &BTreeSet<MemberName>, copy: Option<&Copying>) {
        self.trading.go_to(day);
        self.late.extend(late.iter().cloned());
        for _ in 0..trades {
            let trade = self.trading.trade();
            for (repository, new) in trade.sides {
                let repository = self.repositories[repository].clone();
                let uti = field::UTI.text(&new).unwrap_or_default().into();
                let also = copy.filter(|copy| copy.from == repository).map(|copy| &copy.to);
                for (kind, record) in self.trading.reports(new).into_iter().enumerate() {
                    also.into_iter().chain([&repository]).for_each(|to| self.hold(to, kind, record.clone()));
                }
                self.planted.push(Planted {
                    repository,
                    reported: day,
                    uti,
                    result: (trade.paired, trade.reconciled, trade.breaks.clone()),
                });
            }
        }
    }

    /// A report that is sent with the next.
    pub fn hold(&mut self, repository: &MemberName, kind: usize, record: Option<Record>) {
        self.held.entry(repository.clone()).or_default()[kind].extend(record);
    }

    pub fn end_delay(&mut self) {
        self.late.clear();
    }

    /// To each repository that is there, unless its firms are late.
    pub fn send(&mut self, cluster: &Cluster) -> Result<(), Failure> {
        let is_there = |name: &MemberName| {
            cluster.node(name).is_ok() || (cluster.members[name].is_outside() && cluster.is_member(name))
        };
        for (name, mut kinds) in std::mem::take(&mut self.held) {
            if !is_there(&name) || self.late.contains(&name) {
                self.held.insert(name, kinds);
                continue;
            }
            cluster.advance(cluster.today().start() + TimeDelta::hours(12));
            for records in &mut kinds {
                // A real node takes a file from one submitter only.
                let sender =
                    |record: &Record| Parties::of(record).submitter.filter(|_| cluster.members[&name].is_outside());
                records.sort_by_cached_key(sender);
                for file in
                    records.chunk_by_mut(|a, b| sender(a) == sender(b)).flat_map(|own| own.chunks_mut(REPORTS_IN_FILE))
                {
                    self.send_file(cluster, &name, file)?;
                }
            }
        }
        Ok(())
    }

    fn send_file(&mut self, cluster: &Cluster, name: &MemberName, records: &mut [Record]) -> Result<(), Failure> {
        let mut sender = None;
        for record in records.iter_mut() {
            let stamp = either(record, field::REPORTING_TIMESTAMP, field::margin::REPORTING_TIMESTAMP).scope();
            record.set(stamp, &time::spelt(cluster.today().start()));
            if let (true, Parties { submitter: Some(to), counterparty_1: Some(by), .. }) =
                (cluster.members[name].is_outside(), Parties::of(record))
            {
                sender = Some(to);
                for permit in
                    [format!("onboard {to}")].into_iter().chain((by != to).then(|| format!("mandate {by} {to}")))
                {
                    let line = format!("outside {name}: {permit}");
                    if self.asked_for.insert(line.clone()) {
                        remark(&line);
                    }
                }
            }
        }
        let rejected =
            self.submit(cluster, (name, sender), "generated.xml", generate::document(records)?.as_bytes())?;
        match rejected.first() {
            Some(cause) => Err(format!("{name} rejected a generated report: {cause}").into()),
            None => Ok(()),
        }
    }

    pub fn merge(&mut self, cluster: &Cluster) -> Result<(), Failure> {
        self.trading.go_to(cluster.today());
        let (repository, request) = self.trading.merger()?.ok_or("the market has no firm to take over")?;
        let name = self.repositories[repository].clone();
        let refusals = self.submit(cluster, (&name, None), "merger.lei.json", &serde_json::to_vec(&request)?[..])?;
        match refusals.first() {
            Some(cause) => Err(format!("{name} refused the merger: {cause}").into()),
            None => Ok(()),
        }
    }

    /// Returns the cause of each rejection. An outside member is left to take its file from the folder.
    pub fn submit(
        &mut self,
        cluster: &Cluster,
        (name, sender): (&MemberName, Option<Lei>),
        file: &str,
        mut bytes: impl Read,
    ) -> Result<Vec<String>, Failure> {
        if cluster.members[name].is_outside() {
            self.files += 1;
            let path =
                cluster.folder.join(name.as_str()).join(format!("{:04}-{}", self.files, name_of(Path::new(file))));
            fs::create_dir_all(cluster.folder.join(name.as_str()))
                .and_then(|()| std::io::copy(&mut bytes, &mut fs::File::create(&path)?))
                .map_err(about(&path))?;
            remark(&format!(
                "outside {name}: submit {}{}",
                path.display(),
                sender.map(|lei| format!(" from {lei}")).unwrap_or_default()
            ));
            return Ok(Vec::new());
        }
        let node = cluster.node(name)?;
        if is_request(Path::new(file)) {
            return Ok(request_and_approve(node, UpdateRequest::read(bytes)?)?
                .into_iter()
                .map(|refusal| refusal.0)
                .collect());
        }
        let rejected = node.submit(file, None, bytes)?.into_iter().filter(|verdict| !verdict.is_accepted());
        Ok(rejected
            .map(|verdict| {
                verdict.rules.first().map(|rule| format!("{} {}", rule.id, rule.message)).unwrap_or_default()
            })
            .collect())
    }
}
