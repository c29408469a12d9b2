//! `intertr archive`

use std::{
    io::{self, Write},
    ops::Range,
    path::Path,
};

use super::{
    Folder,
    terminal::{Failure, about, counted},
};
use crate::{
    admin::AdminCommand,
    service::archive_sealed,
    store::{Archive, segment_name},
};

/// The arguments of `intertr archive`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr archive north")]
pub struct ArchiveArguments {
    #[command(flatten)]
    folder: Folder,
    /// Also copy the files that were archived before, as into a new archive. No copy is replaced
    #[arg(long)]
    again: bool,
}

pub fn archive(ArchiveArguments { folder, again }: &ArchiveArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let mut admin = folder.admin()?;
    let node_dir = folder.node()?;
    let mut copied = 0;
    if *again && let Some(archive) = node_dir.archive() {
        let unarchived: Range<u32> =
            admin.act(AdminCommand::Seal { with_last: false }).map_err(about(folder.path()))?;
        copied +=
            copy_again(&archive, &node_dir.folder().join("log"), unarchived.start).map_err(about(folder.path()))?;
    }
    copied += archive_sealed(&node_dir, true, &mut |command| admin.act(command)).map_err(about(folder.path()))?;
    writeln!(out, "Copied {}. The archive has the whole log up to now.", counted(copied, "file"))?;
    Ok(true)
}

/// Copies the files that the log takes for archived and that are still on the disk. Returns how many the archive lacked.
/// The last comes last, so a run that is cut off leaves an archive that the node still does not trust.
fn copy_again(archive: &Archive, log: &Path, first_unarchived: u32) -> io::Result<usize> {
    let mut first_local = 1;
    while first_local < first_unarchived && !log.join(segment_name(first_local)).try_exists()? {
        first_local += 1;
    }
    // Without the first file, the node goes on saying that the archive is not whole. A gap after it would go unseen.
    if first_local > 1 && archive.size_of(1)?.is_some() {
        for segment in 1..first_local {
            let Some(last_hash) = archive.last_hash_of(segment)? else {
                let name = segment_name(segment);
                return Err(io::Error::other(format!("{name} has left this disk: copy it from the old archive first")));
            };
            if segment + 1 == first_local {
                archive.check_is_ours(segment, last_hash, log)?;
            }
        }
    }
    let mut copied = 0;
    for segment in first_local..first_unarchived {
        if archive.size_of(segment)?.is_none() {
            copied += 1;
        }
        archive.keep(segment, &log.join(segment_name(segment)))?;
    }
    Ok(copied)
}
