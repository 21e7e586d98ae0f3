//! What a login takes from the machine that it runs on.

use std::ffi::CString;
use std::path::PathBuf;

use pveauth_common::{clock, index, state_dir};

/// The default is the real machine; tests bring their own directories and clock.
pub struct Host {
    pub index: CString,
    pub state_dir: PathBuf,
    /// Proxmox's directory for what lasts until the next boot.
    pub run_dir: PathBuf,
    pub clock: fn() -> u64,
    /// Whether the process may read and write the store.
    pub is_privileged: bool,
    /// False in su or passwd, if a user started it.
    pub caller_is_root: bool,
}

impl Default for Host {
    fn default() -> Self {
        Self {
            index: index::PATH.into(),
            state_dir: state_dir::NODE_STATE.into(),
            run_dir: "/run/pve-private".into(),
            clock: clock::now,
            is_privileged: nix::unistd::geteuid().is_root(),
            caller_is_root: nix::unistd::getuid().is_root(),
        }
    }
}

impl Host {
    pub fn now(&self) -> u64 {
        (self.clock)()
    }
}
