//! The settings: a node's /etc/pveauth.toml, over the cluster's own file.

mod keys;
mod layer;
pub(crate) mod ldap_filter;
pub(crate) mod load;
pub(crate) mod model;
mod values;

pub use layer::{Layer, Setting};
pub use load::{CLUSTER_FILE, CLUSTER_FILE_VERSION, DEFAULT_PATH, Layers};
pub use model::{
    AccountSettings, ApiSettings, Config, DirectoryCheck, LoginSettings, RealmSettings,
    SecondFactor, Settings, SshMethod, SshSettings, StoreDown,
};

#[doc(hidden)]
pub use crate::compat::settings::*;
