//! A small zip archive of many members, each with as many schema faults as a node lists for one document.

use std::io::{Cursor, Write};

use indicatif::HumanBytes;
use intertr::internal::cli::terminal::Failure;
use zip::{ZipWriter, write::SimpleFileOptions};

use crate::bench::{
    child_node::ChildNode,
    forwards::{Forwards, document},
    node_folder::{NodeFolder, lei},
    trial::Trial,
};

/// Each names four LEIs, which makes 100 faults.
const REPORTS_IN_MEMBER: u64 = 25;

pub fn run(trial: &mut Trial) -> Result<(), Failure> {
    let members = trial.size();
    let folder = NodeFolder::init(trial)?;
    let node = ChildNode::start(&folder)?;
    let bank = folder.add_firm("BANK", 0)?;
    let forwards = Forwards::between(bank.lei, lei("FUND", 0)?);
    let member = document(0..REPORTS_IN_MEMBER, |number| forwards.error(number).replace("<LEI>", "<LEI>?"));
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for number in 0..members {
        zip.start_file(format!("{number}.xml"), SimpleFileOptions::default())?;
        zip.write_all(&member)?;
    }
    let file = zip.finish()?.into_inner();

    let sent = format!("a zip of {}", HumanBytes(file.len() as u64));
    let (receipt, usage) = node.measure(|| {
        let receipt = node.api().submit(&bank, file, 0, members)?;
        node.wait_until_idle()?;
        Ok(receipt)
    })?;
    trial.row("Intake, with its answer", usage, &sent)?;

    let node = node.restart()?;
    let (answer, usage) = node.measure(|| node.api().verdicts(&bank, &receipt, "application/xml"))?;
    trial.row("Downloading the answer", usage, &HumanBytes(answer.metadata()?.len()).to_string())
}
