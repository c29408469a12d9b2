//! The folder of a node that is measured: the operator's commands on it, and what it holds on the disk.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

use intertr::internal::{
    cli::terminal::{Failure, about},
    values::{Lei, WorkingDay},
};
use tempfile::TempDir;

use super::{api::Account, process::output_of, trial::Trial};

/// It differs from the defaults in three ways. The system picks the ports. The run begins at noon, so that no end of
/// day lasts into it. And one account may send as fast as it can.
const CONFIG: &str = "api.listen = '127.0.0.1:0'
peers.listen = '127.0.0.1:0'
schedule.run_at = '12:00'
limits.requests_per_minute = 10_000_000
";

/// The day on which each node begins, at noon, and takes its first reports.
pub fn first_day() -> Result<WorkingDay, Failure> {
    Ok("2026-12-15".parse()?)
}

/// The LEI of a made-up firm. The name has capitals only.
pub fn lei(name: &str, number: u64) -> Result<Lei, Failure> {
    Ok(Lei::with_check_digits(&format!("NETSIM{name}{number:0width$}", width = 12_usize.saturating_sub(name.len())))?)
}

/// A node's folder as `intertr init` makes it, with a test clock. It is removed when it is dropped.
pub struct NodeFolder {
    intertr: PathBuf,
    /// Holds the node's folder, and what the node writes to standard error.
    parent: TempDir,
}

impl NodeFolder {
    pub fn init(trial: &Trial) -> Result<Self, Failure> {
        let folder = Self { intertr: trial.settings().intertr.clone(), parent: TempDir::new_in(trial.folder())? };
        let noon = format!("{}T12:00:00Z", first_day()?);
        let own = lei("NORTH", 0)?;
        output_of(folder.command("init").args(["--name", "north", "--lei", own.as_str(), "--test-clock", &noon]))?;
        fs::write(folder.path().join("config.toml"), CONFIG)?;
        Ok(folder)
    }

    /// Another folder with the same accounts and data. The node must be stopped.
    pub fn copy(&self, trial: &Trial) -> Result<Self, Failure> {
        let copy = Self { intertr: self.intertr.clone(), parent: TempDir::new_in(trial.folder())? };
        output_of(Command::new("cp").arg("-a").args([self.path(), copy.path()]))?;
        Ok(copy)
    }

    pub fn path(&self) -> PathBuf {
        self.parent.path().join("node")
    }

    pub fn stderr_path(&self) -> PathBuf {
        self.parent.path().join("stderr")
    }

    pub fn outbox(&self, party: Lei) -> PathBuf {
        self.path().join(format!("drop/{party}/outbox"))
    }

    /// `intertr WORDS DIR`, for further arguments to follow.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(&self.intertr);
        command.args(words.split(' ')).arg(self.path());
        command
    }

    pub fn add_account(&self, lei: Lei, role: &str) -> Result<Account, Failure> {
        let token = output_of(self.command("account add").args(["--lei", lei.as_str(), "--role", role]))?;
        Ok(Account { lei, token: token.trim().into() })
    }

    /// Onboards a made-up firm.
    pub fn add_firm(&self, name: &str, number: u64) -> Result<Account, Failure> {
        self.add_account(lei(name, number)?, "firm")
    }

    pub fn give_mandate(&self, by: Lei, to: Lei) -> Result<(), Failure> {
        output_of(self.command("permit give").args(["mandate", "--by", by.as_str(), "--to", to.as_str()])).map(drop)
    }

    /// The space that the reporting log takes on the disk.
    pub fn log_bytes(&self) -> u64 {
        self.bytes_below("log")
    }

    /// The same for the databases, without the run's working set, which goes at midnight.
    pub fn views_bytes(&self) -> u64 {
        self.bytes_below("views").saturating_sub(self.bytes_below("views/run"))
    }

    /// Blocks are counted, since a database may set a file's length long before it fills it.
    fn bytes_below(&self, below: &str) -> u64 {
        files_below(&self.path().join(below)).iter().flat_map(fs::metadata).map(|file| 512 * file.blocks()).sum()
    }

    /// The files in a party's outbox that have this in their names.
    pub fn files_sent(&self, party: Lei, in_name: &str) -> Vec<PathBuf> {
        let mut files = files_below(&self.outbox(party));
        files.retain(|path| is_finished(path) && crate::submit::name_of(path).contains(in_name));
        files
    }

    /// The number of derivatives in the trade state report that a party was sent for a day, as its headers give it.
    pub fn trade_states_sent(&self, party: Lei, day: WorkingDay) -> Result<u64, Failure> {
        let mut states = 0;
        for path in self.files_sent(party, &format!("_trade-state_{party}_{day}_")) {
            let mut head = Vec::new();
            File::open(&path)?.take(4096).read_to_end(&mut head)?;
            let head = String::from_utf8_lossy(&head);
            let count = head.split_once("<NbRcrds>").and_then(|(_, rest)| rest.split('<').next());
            states += count.unwrap_or_default().parse::<u64>().map_err(about(&path))?;
        }
        Ok(states)
    }

    /// Takes the files over 1 MiB out of the outboxes, as clients do, or the disk would not hold the largest shapes.
    /// Trade states are emptied after their headers, which are still to be checked.
    pub fn collect_large_files(&self) -> Result<(), Failure> {
        for path in files_below(&self.path().join("drop")) {
            if !is_finished(&path) || !path.metadata().is_ok_and(|file| file.len() > 1 << 20) {
                continue;
            }
            if crate::submit::name_of(&path).contains("_trade-state_") {
                File::options().write(true).open(&path)?.set_len(4096)?;
            } else {
                fs::remove_file(&path)?;
            }
        }
        Ok(())
    }
}

/// Whether a file in an outbox is one that has gone out, and not the node's draft.
fn is_finished(path: &Path) -> bool {
    let name = crate::submit::name_of(path);
    (name.ends_with(".xml") || name.ends_with(".json")) && !name.starts_with('.')
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}
