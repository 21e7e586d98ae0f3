//! SSH keys for the whole cluster, and the sshd settings that use them.

mod key;
pub mod key_file;
pub mod keys;
pub mod orphans;
pub mod setup;
pub mod sshd;

/// sshd's name for itself in PAM.
pub const SERVICE: &str = "sshd";
