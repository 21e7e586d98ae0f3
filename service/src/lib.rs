//! Judges logins for the PAM module, and keeps this node in step with the cluster.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod compat;
mod engine;
mod journal;
mod listener;
#[allow(unsafe_code)]
mod memory;
mod one_shot;
mod serve;
pub mod sessions;
mod site;
mod sync;
mod used_codes;
mod watch;

#[allow(deprecated)]
pub use compat::judge_for_parent;
pub use engine::{LOGGED_SERVICES, serve_connection};
pub use one_shot::run_login_engine;
pub use serve::serve;
pub use site::Source;
pub use sync::SyncReport;
pub use watch::watch;

/// What only the `pveauth` command needs. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::sessions::policy::{SessionDecision, SessionPolicy};
    pub use crate::sync::{NodeSync, SetAsideKeys};
}
