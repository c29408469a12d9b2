//! How long one firm's small files wait during other firms' bulk loads, the end of day and the run.

use intertr::internal::cli::terminal::Failure;

use crate::bench::{
    api::{Account, Totals},
    child_node::ChildNode,
    forwards::{Forwards, by_document, gzip},
    node_folder::{NodeFolder, first_day, lei},
    trial::{Trial, as_planted},
    waits::{SmallSender, at_once},
};

const BULK_SENDERS: u64 = 2;
const FILES_OF_EACH: u64 = 3;

/// Large files of new reports, ready for several firms to send at once.
pub struct BulkLoad {
    senders: Vec<(Account, Vec<Vec<u8>>)>,
    reports_in_file: u64,
}

impl BulkLoad {
    pub fn prepare(folder: &NodeFolder, reports_in_file: u64) -> Result<Self, Failure> {
        let mut senders = Vec::new();
        for number in 0..BULK_SENDERS {
            let account = folder.add_firm("BULK", number)?;
            let forwards = Forwards::between(account.lei, lei("FUND", 0)?);
            let files = (0..FILES_OF_EACH)
                .map(|file| gzip(file * reports_in_file..(file + 1) * reports_in_file, |it| forwards.valid(it)));
            senders.push((account, files.collect::<Result<_, _>>()?));
        }
        Ok(Self { senders, reports_in_file })
    }

    /// Returns once their answers are in the outboxes.
    pub fn send(self, node: &ChildNode) -> Result<(), Failure> {
        at_once(self.senders, |(account, files)| {
            files.into_iter().try_for_each(|file| node.api().submit(&account, file, self.reports_in_file, 0).map(drop))
        })?;
        node.await_answers()
    }
}

/// The size is the number of reports in each large file.
pub fn during_bulk_loads(trial: &mut Trial) -> Result<(), Failure> {
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let small = SmallSender::onboard(&folder, 0)?;
    let load = BulkLoad::prepare(&folder, trial.size())?;
    let (waits, usage) = node.measure(|| small.send_during(node.api(), || load.send(&node)))?;
    trial.row(&format!("{BULK_SENDERS} firms send {FILES_OF_EACH} files each"), usage, &waits.to_string())
}

/// The size is the number of derivatives. Both sides of each trade are at the node, and every tenth has a break.
pub fn during_daily_work(trial: &mut Trial) -> Result<(), Failure> {
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let small = SmallSender::onboard(&folder, 0)?;
    let bank = folder.add_firm("BANK", 0)?;
    let fund = folder.add_firm("FUND", 0)?;
    let of_bank = Forwards::between(bank.lei, fund.lei);
    let of_fund = Forwards::between(fund.lei, bank.lei);
    let funds_report = |number| if number % 10 == 0 { of_fund.with_break(number) } else { of_fund.valid(number) };
    let trades = trial.size() / 2;
    for numbers in by_document(0..trades) {
        let reports = numbers.end - numbers.start;
        node.api().submit(&bank, gzip(numbers.clone(), |number| of_bank.valid(number))?, reports, 0)?;
        node.api().submit(&fund, gzip(numbers, funds_report)?, reports, 0)?;
    }
    let node = node.restart()?;

    // The clock moves before the first small file, so that none of them is in the day's state or in its run.
    let day = first_day()?;
    let (waits, usage) = node.measure(|| {
        node.begin_end_of_day(day)?;
        small.send_during(node.api(), || node.await_end_of_day(day))
    })?;
    as_planted("the bank's trade states", folder.trade_states_sent(bank.lei, day)?, trades)?;
    trial.row("The end of day", usage, &waits.to_string())?;

    let planted = Totals { in_scope: 2 * trades, paired: 2 * trades, reconciled: 2 * (trades - trades.div_ceil(10)) };
    let (waits, usage) = node.measure(|| {
        node.begin_run(day.next())?;
        small.send_during(node.api(), || node.await_run(day.next(), planted))
    })?;
    trial.row("The run", usage, &waits.to_string())
}
