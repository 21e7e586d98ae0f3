//! SSH keys for the whole cluster, and the sshd settings that use them.

mod authorized;
pub mod config;
pub mod connection;
pub mod keys;
pub mod list;
pub mod methods;
pub mod prompts;
pub mod self_service;
pub mod setup;
pub mod shared_keys;
pub mod sshd;
