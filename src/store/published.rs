//! The checksums of the full lists of instruments, which lie in a folder for each day.

use std::{collections::BTreeMap, fs, io, path::Path};

use super::damage::checksum_of;

/// In a day's folder. It holds a JSON object with the checksum of each other file.
const CHECKSUMS: &str = ".checksums";

/// Notes what a day's folder holds, once that is whole.
pub fn write_checksums(day_folder: &Path) -> io::Result<()> {
    fs::write(day_folder.join(CHECKSUMS), serde_json::to_vec(&checksums_in(day_folder)?)?)
}

/// Removes each day's folder that is not as it was written. The consolidator writes the latest again.
pub(super) fn remove_damaged(folder: &Path) -> io::Result<()> {
    for day_folder in fs::read_dir(folder).into_iter().flatten() {
        let day_folder = day_folder?.path();
        let noted = fs::read(day_folder.join(CHECKSUMS)).ok().and_then(|json| serde_json::from_slice(&json).ok());
        match noted {
            // A folder of the first release has none.
            None => write_checksums(&day_folder)?,
            Some(noted) if checksums_in(&day_folder)? == noted => {}
            Some(_) => {
                tracing::warn!(folder = %day_folder.display(), "a full list of instruments is damaged, and is removed");
                fs::remove_dir_all(&day_folder)?;
            }
        }
    }
    Ok(())
}

fn checksums_in(day_folder: &Path) -> io::Result<BTreeMap<String, String>> {
    let mut checksums = BTreeMap::new();
    for file in fs::read_dir(day_folder)? {
        let file = file?;
        let name = file.file_name().to_string_lossy().into_owned();
        if name != CHECKSUMS {
            checksums.insert(name, format!("{:032x}", checksum_of(&file.path())?));
        }
    }
    Ok(checksums)
}
