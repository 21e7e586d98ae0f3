//! SSH keys for the whole cluster, and the sshd settings that use them.

mod authorized;
pub mod config;
pub mod connection;
pub mod keys;
mod list;
pub mod prompts;
pub mod setup;
pub mod shared_keys;
pub mod sshd;
