//! Where the settings and the store are.

use std::path::PathBuf;

use pveauth_common::settings::{Config, Layers};
use pveauth_common::store::{Store, StoreError};

/// The location of the settings and the store. The default is this node's own.
#[derive(Clone, Debug, Default)]
pub struct Source {
    /// The settings file, from `--config`.
    pub config: Option<PathBuf>,
    /// The directory that replaces the `pve_dir` setting, from `--pve-dir`.
    pub pve_dir: Option<PathBuf>,
}

impl Source {
    /// Reads the node's settings file.
    pub(crate) fn node_layer(&self) -> Result<Layers, StoreError> {
        let node = Layers::of_node(self.config.as_deref()).map_err(StoreError::Damaged)?;
        Ok(node.with_pve_dir(self.pve_dir.as_deref()))
    }

    /// Reads the settings in force, and opens the store.
    pub(crate) fn open(&self) -> Result<(Config, Store), StoreError> {
        self.node_layer()?.open()
    }
}
