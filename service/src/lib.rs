//! The login engine that works for the PAM module, and the service that keeps this node up to date
//! with the cluster.
//!
//! | Module | Job |
//! |---|---|
//! | `serve` | `pveauth serve`: its threads and its sockets |
//! | `user_socket` | serves users without root, in processes of its own |
//! | `api` | calls the Proxmox API for such a user |
//! | `engine` | runs one login for the module, in the service or in a process of its own |
//! | `web_shell` | proves whose Shell in the web interface a `login` is |
//! | `watch` | polls the cluster, and starts a sync after each change |
//! | `sync` | one sync: the index, SSH keys of deleted users, lock-outs and the directory cache |
//! | [`sessions`] | ends the sessions of users who may no longer log in |
//! | `audit` | writes and reads the audit log |
//! | `used_codes` | runs the writer that copies used TOTP codes to tfa.cfg |
//! | `source`, `journal`, `ffi` | where the settings are, the log, and calls into libc |
//! | `compat` | deprecated names from earlier releases |
//!
//! While pmxcfs is frozen, every call to the store fails after `login.timeout`. Logins of Proxmox
//! users are then denied, the last index stays in place so that names still resolve, and no
//! session is ended. Each thread keeps trying, so nothing needs a restart afterwards.

#![deny(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod api;
mod audit;
mod compat;
mod engine;
#[allow(unsafe_code)]
mod ffi;
mod journal;
mod serve;
pub mod sessions;
mod source;
mod sync;
mod used_codes;
mod user_socket;
mod watch;
mod web_shell;

#[allow(deprecated)]
pub use compat::judge_for_parent;
pub use engine::{LOGGED_SERVICES, run_login_engine, serve_connection};
pub use serve::serve;
pub use source::Source;
pub use sync::SyncReport;
pub use watch::watch;

/// What only the `pveauth` command needs. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    /// The Proxmox API for users.
    pub mod api {
        pub use crate::api::*;
    }

    /// The audit log.
    pub mod audit {
        pub use crate::audit::*;
    }

    pub use crate::sessions::policy::{SessionDecision, SessionPolicy};
    pub use crate::sync::{NodeSync, SetAsideKeys};
    pub use crate::web_shell::{TERMPROXY, TICKET_OPTION};

    /// Both ends of the user socket.
    pub mod user_socket {
        pub use crate::user_socket::*;
    }
}
