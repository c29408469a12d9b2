//! `intertr restore`, `audit` and `rebuild`

use std::{
    io::{self, Write},
    net::SocketAddr,
    path::Path,
};

use super::{
    Folder, Format,
    terminal::{Failure, about, counted, printable},
};
use crate::{
    node::ArchiveConfig,
    service::Home,
    store::{self, Audit, Deed, Store},
    values::excerpt,
};

#[derive(clap::Args)]
#[command(after_help = "Example: intertr restore north --url s3://reporting-log/north")]
pub struct RestoreArguments {
    /// A new folder. A config.toml, node.key and certs that you have put into it are kept
    #[arg(value_name = "DIR")]
    path: std::path::PathBuf,
    /// A folder, or s3://BUCKET/PREFIX [default: the archive of DIR/config.toml]
    #[arg(long, value_name = "URL")]
    url: Option<String>,
    /// Of an S3-compatible store other than Amazon's
    #[arg(long, value_name = "URL", requires = "url")]
    endpoint: Option<String>,
    /// The bucket's region
    #[arg(long, requires = "url")]
    region: Option<String>,
    /// Where it listens for clients, if it has no config yet [default: 127.0.0.1:7443]
    #[arg(long, value_name = "ADDRESS", value_parser = super::service::address)]
    api: Option<SocketAddr>,
}

#[derive(clap::Args)]
#[command(after_help = "Example: intertr audit north --acts\nIt exits 1 if it finds a fault.")]
pub struct AuditArguments {
    #[command(flatten)]
    folder: Folder,
    /// Also list what operators have done, and who
    #[arg(long)]
    acts: bool,
    /// Also read every copy in the archive
    #[arg(long)]
    archive: bool,
    /// The form of the output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(clap::Args)]
#[command(after_help = "Example: intertr rebuild north")]
pub struct RebuildArguments {
    #[command(flatten)]
    folder: Folder,
}

pub fn restore(
    RestoreArguments { path, url, endpoint, region, api }: RestoreArguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let mut home = Folder { path }.home()?;
    let url = url.map(TryInto::try_into).transpose().map_err(|cause| format!("--url: {cause}"))?;
    let named = ArchiveConfig { url, endpoint, region, ..home.config.archive.clone() }.archive(Path::new(""));
    let archive =
        named.or(home.archive()).ok_or("give the archive with --url, or put the node's config.toml into the folder")?;
    home.config.api.listen = api.unwrap_or(home.config.api.listen);
    let (store, lacks_key) = home.restore(&archive).map_err(about(&home.folder))?;
    writeln!(out, "Restored from the archive, {}", contents(&store)?)?;
    writeln!(out, "Import its reference data again before you run it.")?;
    if home.archive().is_none() {
        writeln!(out, "Set archive.url in its {} once the old node can no longer write there.", Home::CONFIG)?;
    }
    if lacks_key {
        writeln!(out, "It has a new key. Send its {} to the registrar, and install the next roster.", Home::MEMBER)?;
    }
    Ok(true)
}

pub fn audit(
    AuditArguments { folder, acts, archive, format }: &AuditArguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let home = folder.node()?;
    if *archive && home.archive().is_none() {
        return Err(about(&folder.path)("the config has no archive.url"));
    }
    let of_deed = |Deed { entry, at, by, fact }: &Deed<'_>| {
        let fact = serde_json::to_string(fact).unwrap_or_default();
        let fact = if fact.len() > 400 { excerpt(&fact) } else { fact };
        format!("{entry:>6}  {}  {}  {fact}", at.format("%F %T"), printable(by))
    };
    let mut list = |deed: Deed<'_>| if *acts { format.write_as(out, "act", &deed, of_deed) } else { Ok(()) };
    let found = store::audit(&folder.path, home.archive(), *archive, &mut list).map_err(about(&folder.path))?;
    format.write_as(out, "audit", &found, |Audit { entries, last_hash, signatures, copies, faults }| {
        let copies = if *archive {
            format!(", and so do the archive's {}", counted(*copies as usize, "file"))
        } else {
            String::new()
        };
        let signatures = counted(*signatures as usize, "signature");
        if faults.is_empty() {
            format!(
                "The hash chain holds to entry {entries}, with {signatures}{copies}.\nIts last hash is {last_hash}."
            )
        } else {
            faults.iter().map(|fault| format!("FAULT: {fault}\n")).collect()
        }
    })?;
    Ok(found.faults.is_empty())
}

pub fn rebuild(RebuildArguments { folder }: &RebuildArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let home = folder.node()?;
    let store = home
        .confirm_is_owner()
        .and_then(|()| Store::rebuild(&folder.path, home.archive()))
        .map_err(about(&folder.path))?;
    writeln!(out, "Rebuilt from the log, {}", contents(&store)?)?;
    Ok(true)
}

fn contents(store: &Store) -> io::Result<String> {
    let (mut files, mut accepted) = (0, 0);
    for receipt in store.books().receipts() {
        (files, accepted) = (files + 1, accepted + receipt?.accepted);
    }
    let (files, accepted, runs) =
        (counted(files, "file"), counted(accepted, "accepted report"), counted(store.books().runs().count(), "run"));
    Ok(format!("whose hash chain holds to entry {}: {files}, {accepted}, {runs}.", store.entries()))
}
