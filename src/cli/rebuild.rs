//! `intertr rebuild`

use std::{io::Write, path::PathBuf};

use super::terminal::{Failure, about, counted};
use crate::store::Store;

#[derive(clap::Args)]
#[command(after_help = "Example: intertr rebuild out/_nodes/north")]
pub struct Arguments {
    /// The folder of a node that is not running
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub fn run(Arguments { folder }: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let store = Store::rebuild(folder).map_err(about(folder))?;
    let (mut files, mut accepted) = (0, 0);
    for receipt in store.books().receipts() {
        (files, accepted) = (files + 1, accepted + receipt?.accepted);
    }
    let (files, accepted, runs) =
        (counted(files, "file"), counted(accepted, "accepted report"), counted(store.books().runs().count(), "run"));
    writeln!(
        out,
        "Rebuilt from the log, whose hash chain holds to entry {}: {files}, {accepted}, {runs}.",
        store.entries()
    )?;
    Ok(true)
}
