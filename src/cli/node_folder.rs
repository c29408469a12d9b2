//! The argument that names a node's folder, and the way from it to the node.

use std::{
    io,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;

use super::{
    config,
    terminal::{Failure, about},
};
use crate::{
    admin::AdminRequest,
    service::{AdminClient, NodeDir},
    store::Store,
};

/// The argument that names a node's folder.
#[derive(clap::Args)]
pub(super) struct Folder {
    /// The node's folder
    #[arg(value_name = "DIR")]
    path: PathBuf,
}

impl Folder {
    pub(super) fn at(path: PathBuf) -> Self {
        Self { path }
    }

    /// Returns the folder with its config, or with the defaults if it has none, as a node of `netsim` does not.
    pub(super) fn node_dir(&self) -> Result<NodeDir, Failure> {
        let path = self.path.join(NodeDir::CONFIG);
        Ok(NodeDir::new(self.path.clone(), config(Some(&*path).filter(|path| path.exists()))?))
    }

    /// Returns the folder with its config, and fails unless it already holds a node's store.
    pub(super) fn node(&self) -> Result<NodeDir, Failure> {
        match std::fs::read_dir(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(about(&self.path)(error)),
            _ if Store::exists(&self.path) => self.node_dir(),
            _ => Err(about(&self.path)("is not a node's folder: make one with `intertr init`")),
        }
    }

    pub(super) fn admin(&self) -> Result<AdminClient, Failure> {
        // A running node has its own config, so a slip in the file must not stand in the way of revoking a token.
        if let Some(running) = AdminClient::of_running(&self.path) {
            return Ok(running);
        }
        AdminClient::of(&self.node()?).map_err(about(&self.path))
    }

    pub(super) fn act<T: DeserializeOwned>(&self, request: impl Into<AdminRequest>) -> Result<T, Failure> {
        self.admin()?.act(request).map_err(about(&self.path))
    }

    /// The node's folder
    pub(super) fn path(&self) -> &Path {
        &self.path
    }
}
