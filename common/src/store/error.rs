//! Why the store could not be read or written.

use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;

use super::ipc;
use crate::problem::Problem;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error(
        "{} is down: it shows neither .version nor user.cfg; start pve-cluster, or on a host \
         without Proxmox VE run 'pveauth init'",
        dir.display()
    )]
    Down { dir: PathBuf },

    #[error("{} did not answer within {timeout:?}; check pve-cluster and corosync", dir.display())]
    Frozen { dir: PathBuf, timeout: Duration },

    #[error("{} is read-only, as it is on a node without quorum; see 'pvecm status'", dir.display())]
    ReadOnly { dir: PathBuf },

    #[error("another process holds the lock {}; try again: a lock expires after 120 seconds, so do not delete it", lock.display())]
    Locked { lock: PathBuf },

    #[error("{} would pass pmxcfs's limit of 1 MiB (1,048,552 bytes); remove entries that are not needed", file.display())]
    WouldNotFit { file: PathBuf },

    #[error(transparent)]
    Damaged(Problem),

    #[error("{}", describe(file, *errno))]
    Io { file: PathBuf, errno: Errno },
}

#[doc(hidden)]
impl StoreError {
    /// Whether pmxcfs runs, but this process cannot reach its socket.
    pub fn is_ipc_out_of_reach(&self) -> bool {
        matches!(self, Self::Io { file, .. } if file == Path::new(ipc::SOCKET))
    }
}

fn describe(file: &Path, errno: Errno) -> String {
    match file.to_str() {
        Some(full @ ipc::SHARED_MEMORY) if errno == Errno::ENOSPC => format!(
            "{full} is full, so pmxcfs takes no new connection; free some space there, see \
             'du -sh {full}/*'"
        ),
        Some(socket @ ipc::SOCKET) => format!(
            "pmxcfs is mounted, but its IPC socket {socket} is out of reach ({}); check that \
             this process is in the host's network namespace, and see 'journalctl -u pve-cluster'",
            errno.desc()
        ),
        _ => format!("{}: {}", file.display(), errno.desc()),
    }
}
