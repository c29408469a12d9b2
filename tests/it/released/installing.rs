//! `cargo install --git URL` works without the package's name only while it finds one package with binaries.

use std::path::{Path, PathBuf};

use super::{entries, name_of};

/// The manifests that cargo finds. It searches every folder but hidden ones, links, and those that it builds into.
fn add_manifests(folder: &Path, found: &mut Vec<PathBuf>) {
    for path in entries(folder) {
        let name = name_of(&path);
        if name == "Cargo.toml" {
            found.push(path);
        } else if path.is_dir() && !path.is_symlink() && !name.starts_with('.') && name != "target" {
            add_manifests(&path, found);
        }
    }
}

#[test]
fn cargo_install_finds_one_package_and_cargo_fuzz_finds_its_own() {
    let (checkout, mut found) = (Path::new(env!("CARGO_MANIFEST_DIR")), Vec::new());
    add_manifests(checkout, &mut found);
    assert_eq!(found, [checkout.join("Cargo.toml")], "put any other package in a hidden folder, as .fuzz is");
    assert!(checkout.join("fuzz/Cargo.toml").is_file());
}
