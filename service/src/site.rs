//! Opens the store, and reads the settings in force.

use std::path::PathBuf;

use pveauth_common::settings::{Config, Layers};
use pveauth_common::store::{Store, StoreError};

/// The default is the node's own.
#[derive(Clone, Debug, Default)]
pub struct Source {
    /// The settings file.
    pub config: Option<PathBuf>,
    /// In place of the `pve_dir` setting.
    pub pve_dir: Option<PathBuf>,
}

impl Source {
    pub(crate) fn node_layer(&self) -> Result<Layers, StoreError> {
        let node = Layers::of_node(self.config.as_deref()).map_err(StoreError::Damaged)?;
        Ok(node.with_pve_dir(self.pve_dir.as_deref()))
    }

    pub(crate) fn open(&self) -> Result<(Config, Store), StoreError> {
        self.node_layer()?.open()
    }
}
