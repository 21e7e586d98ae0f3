//! LDAP and Active Directory realms: a user's password, account status and SSH keys, and this
//! node's cache of them.

mod attributes;
mod cache;
mod client;
mod dn;
pub mod message;
mod offline;
mod password;
mod pool;
mod prune;
mod query;
mod realm_client;
#[doc(hidden)]
pub mod records;
mod route;
mod search;
mod session;
mod status;
mod visit;

pub use client::{Client, Probe};
pub(crate) use password::DirectoryProof;
pub use prune::prune;
pub use realm_client::DirectoryClient;
pub(crate) use status::Failure;
pub use status::{AccountStatus, Answer};

#[allow(deprecated)]
pub use crate::compat::{Inquiry, Word};
