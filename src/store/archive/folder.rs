//! Writes a copy into an archive that is a folder.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt},
    path::Path,
};

use crate::store::files::{create_private, sync_folder};

/// The copy appears whole or not at all, and never in the place of another. `original` is the path of `file`.
pub(super) fn write_new(folder: &Path, name: &str, mut file: File, original: &Path) -> io::Result<()> {
    if !folder.try_exists()? {
        create(folder, original)?;
    }
    // The copies hold every trade, and the operator may have made the folder for anybody to read.
    fs::set_permissions(folder, fs::Permissions::from_mode(fs::metadata(folder)?.mode() & 0o7700))?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    io::copy(&mut file, draft.as_file_mut())?;
    draft.as_file().sync_all()?;
    let path = folder.join(name);
    if let Err(refusal) = draft.persist_noclobber(&path) {
        if path.try_exists()? {
            return Err(refusal.error);
        }
        // Some network file systems have neither hard links nor a rename that refuses to replace.
        refusal.file.persist(&path)?;
    }
    sync_folder(folder)
}

/// The file appears whole or not at all. Its draft has a fixed name, so crashes leave at most one behind.
pub(super) fn replace(folder: &Path, name: &str, mut file: File) -> io::Result<()> {
    let path = folder.join(format!("{name}.new"));
    let mut draft = File::options().write(true).create(true).truncate(true).mode(0o600).open(&path)?;
    if let Err(error) = io::copy(&mut file, &mut draft).and_then(|_| draft.sync_all()) {
        // The copies of the log need the room.
        let _ = fs::remove_file(path);
        return Err(error);
    }
    fs::rename(path, folder.join(name))?;
    sync_folder(folder)
}

/// Makes the archive's own folder, unless the place looks like a mount point with nothing mounted: the folder above is
/// missing, or is empty and on the log's disk.
fn create(folder: &Path, original: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let above = folder.parent().unwrap_or(&folder);
    let sign = if !above.try_exists()? {
        "does not exist"
    } else if share_a_disk(above, original) && fs::read_dir(above)?.next().is_none() {
        "is empty and on the log's own disk"
    } else {
        create_private(&folder)?;
        return sync_folder(above);
    };
    Err(io::Error::other(format!(
        "the folder above it {sign}: is a mount missing? If the place is right, make the archive's folder yourself"
    )))
}

pub(super) fn share_a_disk(one: &Path, other: &Path) -> bool {
    match (fs::metadata(one), fs::metadata(other)) {
        (Ok(one), Ok(other)) => one.dev() == other.dev(),
        _ => false,
    }
}
