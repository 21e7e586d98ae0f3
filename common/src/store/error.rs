//! Why the store could not be read or written.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;

use super::ipc::{SHARED_MEMORY, SOCKET};
use crate::problem::Problem;

/// Why the store could not be read or written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreError {
    /// pmxcfs is not running, or the directory is not a store.
    Down {
        /// The store's directory.
        dir: PathBuf,
    },
    /// pmxcfs is frozen: a call did not return within the timeout.
    Frozen {
        /// The store's directory.
        dir: PathBuf,
        /// How long the call was waited for.
        timeout: Duration,
    },
    /// A write was refused, as on a node without quorum.
    ReadOnly {
        /// The store's directory.
        dir: PathBuf,
    },
    /// Another process held a cluster lock for the whole timeout.
    Locked {
        /// The lock's directory.
        lock: PathBuf,
    },
    /// The new content is larger than pmxcfs can load.
    WouldNotFit {
        /// The file that was to be written.
        file: PathBuf,
    },
    /// A file is damaged or unsafe.
    Damaged(Problem),
    /// A system call failed.
    Io {
        /// The file, or the IPC socket, that the call was about.
        file: PathBuf,
        /// The system's error.
        errno: Errno,
    },
}

impl StoreError {
    /// What is wrong, without the fix.
    pub fn summary(&self) -> String {
        match self {
            Self::Down { dir } => {
                format!("{} is down: it shows neither .version nor user.cfg", dir.display())
            }
            Self::Frozen { dir, timeout } => {
                format!("{} did not answer within {timeout:?}", dir.display())
            }
            Self::ReadOnly { dir } => {
                format!("{} is read-only, as it is on a node without quorum", dir.display())
            }
            Self::Locked { lock } => format!("another process holds the lock {}", lock.display()),
            Self::WouldNotFit { file } => {
                format!("{} would pass pmxcfs's limit of 1 MiB (1,048,552 bytes)", file.display())
            }
            Self::Damaged(problem) => problem.summary(),
            Self::Io { .. } if self.is_shared_memory_full() => {
                format!("{SHARED_MEMORY} is full, so pmxcfs takes no new connection")
            }
            Self::Io { errno, .. } if self.is_ipc_out_of_reach() => format!(
                "pmxcfs is mounted, but its IPC socket {SOCKET} is out of reach ({})",
                errno.desc()
            ),
            Self::Io { file, errno } => format!("{}: {}", file.display(), errno.desc()),
        }
    }

    /// What to do about it. `None` for a system error that has no known fix.
    pub fn fix(&self) -> Option<String> {
        Some(match self {
            Self::Down { .. } => {
                "start pve-cluster, or on a host without Proxmox VE run 'pveauth init'".into()
            }
            Self::Frozen { .. } => "check pve-cluster and corosync".into(),
            Self::ReadOnly { .. } => "see 'pvecm status'".into(),
            Self::Locked { .. } => {
                "try again: a lock expires after 120 seconds, so do not delete it".into()
            }
            Self::WouldNotFit { .. } => "remove entries that are not needed".into(),
            Self::Damaged(problem) => problem.fix(),
            Self::Io { .. } if self.is_shared_memory_full() => {
                format!("free some space there, see 'du -sh {SHARED_MEMORY}/*'")
            }
            Self::Io { .. } if self.is_ipc_out_of_reach() => {
                "check that this process is in the host's network namespace, and see \
                 'journalctl -u pve-cluster'"
                    .into()
            }
            Self::Io { .. } => return None,
        })
    }

    /// Whether pmxcfs runs, but this process cannot reach its socket.
    #[doc(hidden)]
    pub fn is_ipc_out_of_reach(&self) -> bool {
        matches!(self, Self::Io { file, .. } if file == Path::new(SOCKET))
    }

    fn is_shared_memory_full(&self) -> bool {
        matches!(self, Self::Io { file, errno: Errno::ENOSPC } if file == Path::new(SHARED_MEMORY))
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())?;
        self.fix().map_or(Ok(()), |fix| write!(f, "; {fix}"))
    }
}

impl std::error::Error for StoreError {}
