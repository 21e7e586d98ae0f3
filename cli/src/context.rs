//! Where the settings and the store are, for this call of the command.

use std::path::PathBuf;

use clap::Args;
use pveauth_auth::Host;
use pveauth_auth::internal::{Access, Purpose, Target};
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::problem::Problem;
use pveauth_common::settings::{Config, Layers, Settings};
use pveauth_common::store::{Store, StoreError};

use crate::{Result, output};

/// The options that all commands take.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Context {
    /// The settings file [default: /etc/pveauth.toml]
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    pub config: Option<PathBuf>,
    /// The directory with user.cfg, in place of the pve_dir setting
    #[arg(long, global = true, value_name = "DIR", display_order = 101)]
    pub pve_dir: Option<PathBuf>,
}

/// An open store, with the settings that apply to it.
pub struct OpenStore {
    /// The node's settings, merged over the cluster's.
    pub settings: Config,
    pub store: Store,
    /// Whether this node's index is built from this store, with these settings.
    pub is_node_store: bool,
}

/// Whether the effective UID is 0.
pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// Fails unless the effective UID is 0.
pub fn require_root() -> Result<()> {
    if is_root() { Ok(()) } else { Err("this needs root; run it with sudo".into()) }
}

impl Context {
    /// The settings in the node's file only. [`Self::open`] adds the cluster's.
    pub fn settings(&self) -> std::result::Result<Settings, Problem> {
        Ok(self.node_layer()?.config()?.settings)
    }

    /// The node's settings file, with `--pve-dir` applied.
    pub fn node_layer(&self) -> std::result::Result<Layers, Problem> {
        Ok(Layers::of_node(self.config.as_deref())?.with_pve_dir(self.pve_dir.as_deref()))
    }

    /// Whether the node's own settings and store are used, with no `--config` or `--pve-dir`.
    pub fn is_node_store(&self) -> bool {
        self.config.is_none() && self.pve_dir.is_none()
    }

    /// Opens the store, and reads the node's and the cluster's settings.
    pub fn open(&self) -> Result<OpenStore> {
        let (layers, store) = self.open_store()?;
        Ok(self.apply_settings(&layers.with_cluster(&store)?, store)?)
    }

    /// Reads the node's settings file and opens the store. It works while the cluster's settings
    /// are invalid.
    pub fn open_store(&self) -> Result<(Layers, Store)> {
        if self.is_node_store() {
            require_root()?;
        }
        let layers = self.node_layer()?;
        let store = layers.open_store()?;
        Ok((layers, store))
    }

    /// Combines a store with the settings that were read from it.
    pub fn apply_settings(
        &self,
        layers: &Layers,
        store: Store,
    ) -> std::result::Result<OpenStore, StoreError> {
        let settings = layers.config().map_err(StoreError::Damaged)?;
        // The store was opened before the cluster's timeout was known.
        let store = match layers.cluster.find(&["login", "timeout"]) {
            Some(_) => settings.open_store()?,
            None => store,
        };
        Ok(OpenStore { settings, store, is_node_store: self.is_node_store() })
    }
}

impl OpenStore {
    /// The access decision for this node, by these settings and this store.
    pub fn access<'a>(&'a self, host: &'a Host, purpose: Purpose) -> Access<'a> {
        let target = if self.is_node_store { Target::ThisMachine } else { Target::ThisNode };
        Access::new(&self.settings, &self.store, host).with(purpose, target)
    }

    /// Reads user.cfg and domains.cfg, and warns of each skipped line, since it may change an
    /// answer.
    pub fn users_and_realms(&self) -> Result<UsersAndRealms> {
        let cluster = UsersAndRealms::read(&self.settings, &self.store)?;
        output::warn_of(&cluster.problems(&self.store));
        Ok(cluster)
    }
}
