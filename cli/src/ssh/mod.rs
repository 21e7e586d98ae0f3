//! SSH keys for the whole cluster, and the sshd settings that use them.

mod authorized;
pub mod keys;
mod list;
pub mod orphans;
pub mod setup;
pub mod shared;
pub mod sshd;
