//! `intertr fetch`. A file is known by its digest and not by its name, and no local file is ever replaced: a node that
//! was restored from a copy may offer other content under a name that the client already has.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, Write},
    path::{Path, PathBuf},
};

use chrono::NaiveDate;
use indicatif::ProgressBar;
use reqwest::Method;
use serde::Deserialize;
use tempfile::NamedTempFile;

use super::{Connection, Session, body_of, with_causes};
use crate::{
    cli::terminal::{self, Failure, about, counted, printable},
    values::{Digest, time},
};

/// How many digits of its digest a file's name gets when its own name is taken.
const DIGITS_IN_NAME: usize = 12;

/// The arguments of `intertr fetch`.
#[derive(clap::Args)]
#[command(
    after_help = "Example: intertr fetch --out files --day 2026-12-15 --token-file token --ca north/certs/ca.pem"
)]
pub struct FetchArguments {
    /// Where they go. A file that is there already is not fetched again, and none is ever replaced
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
    /// Only those of this day
    #[arg(long, value_name = "DATE", value_parser = crate::cli::parse::date)]
    day: Option<NaiveDate>,
    /// Only those of this type, such as trade-state or reconciliation
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

/// One page of the list of files that `GET /v1/files` returns.
#[derive(Deserialize)]
struct Listing {
    files: Vec<Offered>,
    next: Option<String>,
}

/// The name, size and digest of one file that a node offers for download.
#[derive(Deserialize)]
struct Offered {
    name: String,
    bytes: u64,
    /// A node of the first release gives none.
    digest: Option<Digest>,
}

/// The content of the notice, of file type `restored`, that a node was restored from its archive.
#[derive(Deserialize)]
struct Restored {
    known_until: time::Timestamp,
}

pub fn fetch(arguments: &FetchArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let session = arguments.connection.open()?;
    let folder = &arguments.out;
    fs::create_dir_all(folder).map_err(about(folder))?;
    let mut wanted = Vec::new();
    let mut present = 0;
    for file in list(&session, arguments)? {
        match file.digest {
            Some(digest) if place_for(folder, &file, digest)?.is_none() => present += 1,
            _ => wanted.push(file),
        }
    }

    let total = wanted.iter().fold(0, |total: u64, file| total.saturating_add(file.bytes));
    let bar = terminal::progress("Fetching".into(), total);
    let mut fetched = 0;
    let mut faults = Vec::new();
    for file in &wanted {
        let (draft, digest) = download(&session, file, folder, &bar)?;
        if draft.as_file().metadata()?.len() != file.bytes || file.digest.is_some_and(|listed| listed != digest) {
            faults.push(format!("{}: what came is not what the node listed, and is not kept: fetch again", file.name));
            continue;
        }
        let Some(path) = place_for(folder, file, digest)? else {
            present += 1;
            continue;
        };
        draft.persist_noclobber(&path).map_err(about(&path))?;
        fetched += 1;
        writeln!(out, "{}", printable(&path.to_string_lossy()))?;
        bar.suspend(|| remark_on(file, &path, folder));
    }
    bar.finish_and_clear();
    out.flush()?;
    terminal::remark(&format!("Fetched {}, and {present} were there already.", counted(fetched, "file")));
    if faults.is_empty() { Ok(true) } else { Err(faults.join("\n").into()) }
}

fn list(session: &Session, FetchArguments { day, kind, .. }: &FetchArguments) -> Result<Vec<Offered>, Failure> {
    let mut files = Vec::new();
    let mut after = None;
    loop {
        let query = [("day", day.map(|day| day.to_string())), ("type", kind.clone()), ("after", after)];
        let page: Listing =
            session.ask(Method::GET, &["files"], |request| Ok(request.query(&query)))?.json().map_err(with_causes)?;
        for file in page.files {
            if file.name.is_empty() || file.name.starts_with('.') || file.name.contains(['/', '\\']) {
                return Err(format!("the node offers a file named {:?}, which is no plain name", file.name).into());
            }
            files.push(file);
        }
        after = page.next;
        if after.is_none() {
            return Ok(files);
        }
    }
}

/// Into a hidden file, which goes away unless it is given a name. Returns that with its digest.
fn download(
    session: &Session,
    file: &Offered,
    folder: &Path,
    bar: &ProgressBar,
) -> Result<(NamedTempFile, Digest), Failure> {
    let mut draft = NamedTempFile::new_in(folder).map_err(about(folder))?;
    let response = session.download(&["files", &file.name], "*/*")?.error_for_status().map_err(with_causes)?;
    // One byte more than was listed shows that it is too long.
    let body = body_of(response).take(file.bytes.saturating_add(1));
    io::copy(&mut bar.wrap_read(body), &mut draft).map_err(about(&folder.join(&file.name)))?;
    draft.as_file().sync_all().and_then(|()| draft.rewind()).map_err(about(folder))?;
    let digest = digest_of(draft.as_file()).map_err(about(folder))?;
    Ok((draft, digest))
}

/// The free path that a file with this digest should get, or `None` if the folder has it already. If its own name is
/// taken, it gets one with its digest in it, where a later fetch finds it again.
fn place_for(folder: &Path, file: &Offered, digest: Digest) -> Result<Option<PathBuf>, Failure> {
    let (stem, extension) = file.name.split_at(file.name.rfind('.').unwrap_or(file.name.len()));
    let beside = format!("{stem}.differs-{digest:.DIGITS_IN_NAME$}");
    let mut attempt = 0;
    loop {
        let path = folder.join(match attempt {
            0 => file.name.clone(),
            1 => format!("{beside}{extension}"),
            _ => format!("{beside}-{attempt}{extension}"),
        });
        match fs::symlink_metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some(path)),
            found => found.map_err(about(&path))?,
        };
        let may_be_same = fs::metadata(&path).is_ok_and(|found| found.is_file() && found.len() == file.bytes);
        if may_be_same && File::open(&path).and_then(digest_of).map_err(about(&path))? == digest {
            return Ok(None);
        }
        attempt += 1;
    }
}

fn digest_of(content: impl Read) -> io::Result<Digest> {
    Ok(blake3::Hasher::new().update_reader(content)?.finalize().into())
}

/// Tells the user what a file that has just been saved at `path` needs of them.
fn remark_on(file: &Offered, path: &Path, folder: &Path) {
    let usual = folder.join(&file.name);
    if path != usual {
        let usual = usual.display();
        let path = path.display();
        terminal::remark(&format!(
            "{usual} differs from the node's file of that name, and is kept. The node's is {path}."
        ));
    }
    if file.name.split('_').nth(1) == Some("restored") {
        let notice = fs::read(path).ok().and_then(|bytes| serde_json::from_slice::<Restored>(&bytes).ok());
        let since = match notice {
            Some(Restored { known_until }) => time::spelt(known_until),
            None => format!("the time that {} gives", path.display()),
        };
        terminal::remark(&format!(
            "The repository was restored from a copy. Files that you sent after {since} must be sent again."
        ));
    }
}
