//! Proxmox VE's files and permission rules, the store, and pveauth's settings and accounts.
//!
//! The modules import one way, in this order: names and text; the store; Proxmox's files
//! (`user_cfg`, `tfa`, `domains`, `shadow`); the permission rules (`acl`); the settings; the Linux
//! accounts; and the integrity check.

#![warn(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

pub mod accounts;
pub mod acl;
mod acl_path;
mod compat;
pub mod domains;
mod errors;
pub mod index;
mod integrity;
mod lines;
mod lookalike;
pub mod names;
pub mod node;
mod privileges;
pub mod public_key;
pub mod settings;
pub mod shadow;
pub mod state_dir;
pub mod store;
pub mod text;
pub mod tfa;
pub mod user_cfg;

/// The current time, as Proxmox's files count it.
pub mod clock {
    use std::time::{SystemTime, UNIX_EPOCH};

    pub use pveauth_index::has_expired;

    /// The current Unix time, in seconds.
    pub fn now() -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
    }
}

/// Messages over a Unix socket.
pub mod link {
    pub use pveauth_protocol::{Frame, Link, peer_is_root};
}

/// An error in a file, with its location and its fix.
pub mod problem {
    pub use pveauth_protocol::{Problem, quoted};
}

/// The login protocol between the PAM module and the engine. `pveauth_protocol` describes it.
pub mod protocol {
    pub use pveauth_protocol::{
        Caller, DenialKind, ENGINE_NAME, HEARTBEAT, LoginRequest, MAX_MESSAGE_BYTES, PROGRAMS,
        PROXMOX_SERVICE, PasswordKind, Phase, ProtocolError, RUN_DIR, SOCKET, SUDO_GROUP, Task,
        ToEngine, ToModule, Verdict, open, relay, trusted_program,
    };

    #[doc(hidden)]
    pub use crate::compat::protocol::*;
}

/// Bytes that are wiped when dropped and never printed.
pub mod secret {
    pub use pveauth_protocol::Secret;
}

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use pveauth_protocol::internal::{
        RequestDetails, SSH_SERVICE, SUDO_SERVICES, SshProgress, Transaction, open_transaction,
    };

    pub use crate::accounts::other_sources::{NssKey, is_served_by_another_source};
    pub use crate::domains::sections::RealmError;
    pub use crate::errors::summary_and_fix;
    pub use crate::integrity::{CompleteStore, CompleteUserCfg, check_acl_is_not_cut};
    pub use crate::lookalike::Lookalike;
    pub use crate::settings::ldap_filter::{Comparison, LdapFilter};
    pub use crate::settings::load::{
        CLUSTER_FILE_HEADER, cluster_settings, is_emptied_settings_file,
    };
    pub use crate::user_cfg::model::INITIAL as INITIAL_USER_CFG;
}
