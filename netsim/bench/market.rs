//! The varied trades of `netsim generate`, as files that one node takes with permission.
//!
//! A file has one sender. So four agents submit all reports, each with the mandates of a share of the counterparties.

use std::collections::{BTreeMap, BTreeSet};

use intertr::internal::{
    cli::terminal::Failure,
    derivative::{Parties, field},
    iso20022::Record,
    values::Lei,
};

use super::{
    api::{Account, Totals},
    node_folder::{NodeFolder, first_day, lei},
};
use crate::generate::{self, Order, Trading};

pub const AGENTS: usize = 4;

/// A source of one market's reports, with the totals that their reconciliation must give.
pub struct Market {
    trading: Trading,
    agents: Vec<Lei>,
    /// The number of each counterparty's agent.
    agent_of: BTreeMap<Lei, usize>,
    /// The counterparties whose mandates are on record.
    mandated: BTreeSet<Lei>,
    planted: Totals,
}

/// The reports of some sides, by kind. The kinds must be sent in this order.
#[derive(Default)]
pub struct Batch {
    pub trades: Vec<Record>,
    pub valuations: Vec<Record>,
    pub margins: Vec<Record>,
}

/// One document of one agent's reports.
pub struct AgentFile {
    pub agent: usize,
    pub reports: u64,
    pub bytes: Vec<u8>,
}

impl Market {
    /// The number of trades decides the number of firms.
    pub fn new(trades: u64) -> Result<Self, Failure> {
        let order = Order { trades, repositories: 1, day: first_day()?.next(), seed: 1, has_merger: false };
        Ok(Self {
            trading: Trading::new(&order)?,
            agents: (0..AGENTS as u64).map(|number| lei("AGENT", number)).collect::<Result<_, _>>()?,
            agent_of: BTreeMap::new(),
            mandated: BTreeSet::new(),
            planted: Totals::default(),
        })
    }

    pub fn planted(&self) -> Totals {
        self.planted
    }

    pub fn trading(&mut self) -> &mut Trading {
        &mut self.trading
    }

    /// The reports of so many more trades.
    pub fn next(&mut self, trades: u64) -> Result<Batch, Failure> {
        self.next_where(trades, |_| true)
    }

    /// The same, passing over each trade that has a side which is not wanted.
    pub fn next_where(&mut self, trades: u64, is_wanted: impl Fn(&Record) -> bool) -> Result<Batch, Failure> {
        let mut batch = Batch::default();
        for _ in 0..trades {
            let mut trade = self.trading.trade();
            while !trade.sides.iter().all(|(_, new)| is_wanted(new)) {
                trade = self.trading.trade();
            }
            for (_, mut new) in trade.sides {
                self.planted.in_scope += 1;
                self.planted.paired += u64::from(trade.paired);
                self.planted.reconciled += u64::from(trade.reconciled);

                let counterparty = Parties::of(&new).counterparty_1.ok_or("a generated report has no counterparty")?;
                let next_agent = self.agent_of.len() % AGENTS;
                let agent = *self.agent_of.entry(counterparty).or_insert(next_agent);
                new.set(field::SUBMITTING_ENTITY.scope(), self.agents[agent].as_str());

                let [new, valuation, margin] = self.trading.reports(new);
                batch.trades.extend(new);
                batch.valuations.extend(valuation);
                batch.margins.extend(margin);
            }
        }
        Ok(batch)
    }

    /// A file for each agent that has any of these reports, which are of one kind.
    pub fn files(&self, records: &[Record]) -> Result<Vec<AgentFile>, Failure> {
        let mut files = Vec::new();
        for (agent, lei) in self.agents.iter().enumerate() {
            let own = Vec::from_iter(records.iter().filter(|it| Parties::of(it).submitter == Some(*lei)).cloned());
            if !own.is_empty() {
                files.push(AgentFile { agent, reports: own.len() as u64, bytes: generate::document(&own)?.into() });
            }
        }
        Ok(files)
    }

    /// Gives the agents their accounts, in the order of their numbers.
    pub fn onboard_agents(&self, folder: &NodeFolder) -> Result<Vec<Account>, Failure> {
        self.agents.iter().map(|agent| folder.add_account(*agent, "firm")).collect()
    }

    /// Puts the mandates on record that the trades so far need.
    pub fn give_mandates(&mut self, folder: &NodeFolder) -> Result<(), Failure> {
        for (&counterparty, &agent) in &self.agent_of {
            if self.mandated.insert(counterparty) {
                folder.give_mandate(counterparty, self.agents[agent])?;
            }
        }
        Ok(())
    }
}

/// Cuts a number of trades into batches that give each agent a file of about 20,000 reports.
pub fn batches(trades: u64) -> impl Iterator<Item = u64> {
    let in_batch = generate::REPORTS_IN_FILE * AGENTS / 2;
    (0..trades).step_by(in_batch).map(move |done| (trades - done).min(in_batch as u64))
}
