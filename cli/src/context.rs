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

/// The settings, and the store that they name.
pub struct Site {
    /// The node's file, over the cluster's.
    pub settings: Config,
    pub store: Store,
    /// Whether this node's index is built from this store, with these settings.
    pub is_the_nodes: bool,
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

pub fn require_root() -> Result<()> {
    if is_root() { Ok(()) } else { Err("this needs root; run it with sudo".into()) }
}

impl Context {
    /// The node's file alone, which says where the store is. [`Self::open`] gives all settings.
    pub fn settings(&self) -> std::result::Result<Settings, Problem> {
        Ok(self.node_layer()?.config()?.settings)
    }

    pub fn node_layer(&self) -> std::result::Result<Layers, Problem> {
        Ok(Layers::of_node(self.config.as_deref())?.with_pve_dir(self.pve_dir.as_deref()))
    }

    pub fn is_the_nodes(&self) -> bool {
        self.config.is_none() && self.pve_dir.is_none()
    }

    pub fn open(&self) -> Result<Site> {
        let (layers, store) = self.open_store()?;
        Ok(self.site(&layers.with_cluster(&store)?, store)?)
    }

    /// The node's file and the store, whatever state the cluster's settings are in.
    pub fn open_store(&self) -> Result<(Layers, Store)> {
        if self.is_the_nodes() {
            require_root()?;
        }
        let layers = self.node_layer()?;
        let store = layers.open_store()?;
        Ok((layers, store))
    }

    pub fn site(&self, layers: &Layers, store: Store) -> std::result::Result<Site, StoreError> {
        let settings = layers.config().map_err(StoreError::Damaged)?;
        // The store was opened before the cluster's timeout was known.
        let store = match layers.cluster.find(&["login", "timeout"]) {
            Some(_) => settings.open_store()?,
            None => store,
        };
        Ok(Site { settings, store, is_the_nodes: self.is_the_nodes() })
    }
}

impl Site {
    /// The access decision for this node, by these settings and this store.
    pub fn access<'a>(&'a self, host: &'a Host, purpose: Purpose) -> Access<'a> {
        let target = if self.is_the_nodes { Target::ThisMachine } else { Target::ThisNode };
        Access::new(&self.settings, &self.store, host).with(purpose, target)
    }

    /// For an answer, which a skipped line may change: so each is reported.
    pub fn cluster(&self) -> Result<UsersAndRealms> {
        let cluster = UsersAndRealms::read(&self.settings, &self.store)?;
        output::warn_of(&cluster.problems(&self.store));
        Ok(cluster)
    }
}
