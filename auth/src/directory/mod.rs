//! LDAP and Active Directory realms: a user's password, account status and SSH keys.
//!
//! Each file uses only those below it.
//!
//! | File | Job |
//! |---|---|
//! | `prune` | deletes what the cache no longer needs |
//! | `password` | checks a password by a bind, or in an outage by the offline hash |
//! | `client` | [`DirectoryClient`]: gets the account status, from the cache or from a server |
//! | `query` | asks a realm's servers for one user, and takes the first result |
//! | `status` | decides whether a disabled, expired or deleted account is denied |
//! | `attributes` | the attributes that say so, for each kind of server; and SSH keys |
//! | `offline` | the offline password hash |
//! | `cache` | this node's files about each user, and their formats |
//! | `search`, `dn` | find the entry that a user name means |
//! | `servers` | runs requests on one server, with a pooled connection if there is one |
//! | `transport` | a realm's TLS settings and connection pool |
//! | `session`, `error`, [`message`] | one LDAP connection, its errors, and the BER encoding |

mod attributes;
pub(crate) mod cache;
mod client;
mod dn;
mod error;
pub mod message;
mod offline;
mod password;
mod prune;
mod query;
mod search;
mod servers;
mod session;
mod status;
mod transport;

pub use client::DirectoryClient;
pub use error::LdapError;
pub(crate) use password::DirectoryProof;
pub use prune::prune;
pub use servers::{Probe, RealmServers};
pub(crate) use status::StatusFailure;
pub use status::{AccountStatus, StatusReport};

#[allow(deprecated)]
pub use crate::compat::directory::*;

/// What only pveauth's other crates need. It is private, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use super::cache::{CacheRecord, CachedPassword, CachedStatus};
}
