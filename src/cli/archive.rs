//! `intertr archive`

use std::io::Write;

use super::{
    Folder,
    terminal::{Failure, about, counted},
};
use crate::service::archive_sealed;

#[derive(clap::Args)]
#[command(after_help = "Example: intertr archive north")]
pub struct ArchiveArguments {
    #[command(flatten)]
    folder: Folder,
}

pub fn archive(ArchiveArguments { folder }: &ArchiveArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let mut admin = folder.admin()?;
    let copied = archive_sealed(&folder.node()?, true, &mut |act| admin.act(act)).map_err(about(&folder.path))?;
    writeln!(out, "Copied {}. The archive has the whole log up to now.", counted(copied, "file"))?;
    Ok(true)
}
