//! LDAP and Active Directory realms: a user's password, account status and SSH keys, and this
//! node's cache of them.

mod attributes;
mod cache;
mod client;
mod dn;
pub(crate) mod formats;
pub mod message;
mod offline;
mod password;
mod pool;
mod prune;
mod query;
mod realm_client;
mod route;
mod search;
mod session;
mod status;
mod visit;

pub use client::{Probe, RealmServers};
pub(crate) use password::DirectoryProof;
pub use prune::prune;
pub use realm_client::DirectoryClient;
pub(crate) use status::Failure;
pub use status::{AccountStatus, StatusReport};

#[allow(deprecated)]
pub use crate::compat::directory::*;

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use super::formats::{CacheRecord, CachedPassword, CachedStatus};
}
