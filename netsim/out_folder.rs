//! A folder that a command writes into. Running the command again replaces what it wrote before, and nothing else.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Component, Path, PathBuf},
};

use intertr::internal::cli::terminal::{Failure, about};

/// A command's output folder, with a list of what it wrote there, so that a rerun replaces nothing else.
pub struct OutFolder {
    path: PathBuf,
    /// Lists what the command has claimed, a path a line.
    list: File,
}

impl OutFolder {
    pub fn open(path: &Path, command: &str) -> Result<Self, Failure> {
        let list = path.join(format!(".netsim-{command}"));
        fs::create_dir_all(path).map_err(about(path))?;
        let is_inside = |name: &&str| {
            !name.is_empty() && Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))
        };
        for name in fs::read_to_string(&list).unwrap_or_default().lines().filter(is_inside) {
            let old = path.join(name);
            remove(&old).map_err(about(&old))?;
            // It fails, as it should, if the folder holds anything else.
            let _ = old.parent().filter(|parent| *parent != path).map(fs::remove_dir);
        }
        Ok(Self { path: path.into(), list: File::create(&list).map_err(about(&list))? })
    }

    /// The path of a file or folder that is now the command's own.
    pub fn claim(&mut self, name: &str) -> Result<PathBuf, Failure> {
        let path = self.path.join(name);
        if path.exists() {
            return Err(about(&path)("is in the way, and netsim did not write it: choose another --out"));
        }
        writeln!(self.list, "{name}")?;
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder).map_err(about(&path))?;
        }
        Ok(path)
    }
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}
