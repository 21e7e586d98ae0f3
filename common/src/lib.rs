//! Proxmox VE's files and permission rules, pveauth's settings and the account index.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

pub mod accounts;
pub mod acl;
pub mod clock;
pub mod domains;
pub mod index;
mod integrity;
mod lines;
pub mod link;
mod lookalike;
pub mod names;
pub mod node;
pub mod problem;
pub mod protocol;
pub mod public_key;
pub mod secret;
pub mod settings;
pub mod shadow;
pub mod state_dir;
pub mod store;
pub mod text;
pub mod tfa;
pub mod user_cfg;

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {

    pub use crate::accounts::other_sources::{NssKey, is_served_by_another_source};
    pub use crate::integrity::{
        CompleteStore, CompleteUserCfg, check_acl_is_not_cut, cluster_settings,
        is_emptied_settings_file,
    };
    pub use crate::lookalike::Lookalike;
    pub use crate::protocol::message::{Details, Transaction};
    pub use crate::protocol::relay::open_transaction;
    pub use crate::protocol::terms::SUDO_SERVICES;
    pub use crate::settings::ldap_filter::{Comparison, LdapFilter};
    pub use crate::settings::load::CLUSTER_FILE_HEADER;
    pub use crate::user_cfg::model::INITIAL as INITIAL_USER_CFG;
}
