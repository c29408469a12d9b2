//! One file that cancels every derivative of a portfolio. If the portfolio has a margin, each EROR raises the question
//! whether any derivative is left in it.

use intertr::internal::cli::terminal::Failure;

use crate::bench::{
    child_node::ChildNode,
    forwards::{Forwards, gzip},
    node_folder::{NodeFolder, first_day, lei},
    trial::{Trial, as_planted},
    waits::SmallSender,
};

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    cancel_all(trial, false)?;
    cancel_all(trial, true)
}

fn cancel_all(trial: &mut Trial, has_margin: bool) -> Result<(), Failure> {
    let derivatives = trial.size();
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let api = node.api();
    let small = SmallSender::onboard(&folder, 0)?;
    let bank = folder.add_firm("BANK", 0)?;
    let forwards = Forwards::between(bank.lei, lei("FUND", 0)?);
    api.submit(&bank, gzip(0..derivatives, |number| forwards.valid(number))?, derivatives, 0)?;
    if has_margin {
        api.submit(&bank, forwards.margin_file(), 1, 0)?;
    }
    node.wait_until_idle()?;

    let file = gzip(0..derivatives, |number| forwards.error(number))?;
    let (waits, usage) =
        node.measure(|| small.send_during(api, || api.submit(&bank, file, derivatives, 0).map(drop)))?;
    node.end_of_day(first_day()?)?;
    as_planted("the trade states that are left", folder.trade_states_sent(bank.lei, first_day()?)?, 0)?;
    let work = if has_margin { "A file of EROR, with a margin" } else { "A file of EROR, with no margin" };
    trial.row(work, usage, &waits.to_string())
}
