//! Why the store could not be read or written.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::statvfs::statvfs;

use super::database::DATABASE;
use super::mounts::PMXCFS_MOUNT_POINT;
use crate::problem::Problem;

/// The abstract socket, as `ss` shows it.
const SOCKET: &str = "@pve2";
/// The directory in which pmxcfs makes each connection's buffers.
pub const SHARED_MEMORY: &str = "/dev/shm";
/// Three buffers, each a little larger than a message.
const SHARED_BYTES_EACH: u64 = 4 << 20;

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

    /// Whether the pmxcfs at /etc/pve is stopped, dead or frozen.
    #[doc(hidden)]
    pub fn is_outage_of_pmxcfs(&self) -> bool {
        matches!(self, Self::Down { dir } | Self::Frozen { dir, .. } if dir == Path::new(PMXCFS_MOUNT_POINT))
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

/// The reason why one call failed. A worker can send it as a number, and [`to_store_error`] adds
/// the file's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CallError {
    Os(Errno),
    Down,
    TimedOut,
    TooLarge,
    TooLargeForIpc,
    NotAFile,
    WorldWritable,
    /// The file changed while it was read.
    ChangedWhileRead,
    /// The file was moved aside for a new one, which has not taken its place.
    HalfReplaced,
    /// pmxcfs is mounted, but a connection to its IPC failed. No worker reports this.
    NoIpc(Errno),
    /// pmxcfs's database cannot be read, for this reason. No worker reports this.
    Database(&'static str),
}

/// The failure for a file that does not exist.
pub(super) const MISSING: CallError = CallError::Os(Errno::ENOENT);

/// The failures without an errno. Each is sent as its negated position, counted from 1.
const WITHOUT_ERRNO: [CallError; 8] = [
    CallError::Down,
    CallError::TimedOut,
    CallError::TooLarge,
    CallError::TooLargeForIpc,
    CallError::NotAFile,
    CallError::WorldWritable,
    CallError::ChangedWhileRead,
    CallError::HalfReplaced,
];

impl CallError {
    pub(super) fn code(self) -> i32 {
        match self {
            Self::Os(errno) | Self::NoIpc(errno) => errno as i32,
            own => {
                (1..).zip(WITHOUT_ERRNO).find(|(_, known)| *known == own).map_or(0, |(at, _)| -at)
            }
        }
    }

    pub(super) fn from_code(code: i32) -> Self {
        let own = (1..).zip(WITHOUT_ERRNO).find(|(at, _)| -at == code);
        own.map_or(Self::Os(Errno::from_raw(code)), |(_, own)| own)
    }
}

impl From<Errno> for CallError {
    fn from(errno: Errno) -> Self {
        if errno == Errno::ETIMEDOUT { Self::TimedOut } else { Self::Os(errno) }
    }
}

impl From<std::io::Error> for CallError {
    fn from(error: std::io::Error) -> Self {
        error.raw_os_error().map_or(Errno::EIO, Errno::from_raw).into()
    }
}

/// The error for a failed call on the file `name` in `dir`.
pub(super) fn to_store_error(
    failure: CallError,
    dir: &Path,
    name: &str,
    timeout: Duration,
) -> StoreError {
    let (dir, file) = (dir.to_owned(), dir.join(name));
    let damaged = |what: &str, fix: &str| {
        StoreError::Damaged(Problem::new(&file.to_string_lossy(), what, fix))
    };
    match failure {
        CallError::Down | CallError::Os(Errno::ENOTCONN | Errno::ECONNABORTED) => {
            StoreError::Down { dir }
        }
        CallError::TimedOut => StoreError::Frozen { dir, timeout },
        CallError::TooLarge => {
            damaged("it is larger than 32 MiB", "check what wrote it, and restore it from a backup")
        }
        CallError::TooLargeForIpc => damaged(
            "it is larger than 1,048,552 bytes, so Proxmox cannot load it either",
            "remove entries that are not needed",
        ),
        CallError::NotAFile => damaged("it is not a regular file", "replace it with one"),
        CallError::WorldWritable => {
            damaged("everyone can write it", "check its content, then run chmod o-w on it")
        }
        CallError::ChangedWhileRead => damaged("it kept changing while it was read", "try again"),
        CallError::HalfReplaced => damaged(
            "it is missing, and a write of it has not ended",
            "wait 120 seconds, after which the writer's lock has expired. If the file is still \
             missing then, give its name to the .tmp file beside it",
        ),
        CallError::Database(what) => StoreError::Damaged(Problem::new(
            DATABASE,
            what,
            "log in as root, and see 'journalctl -u pve-cluster'",
        )),
        CallError::Os(errno) => StoreError::Io { file, errno },
        // A user without root gets the same error as for any file that they may not read.
        CallError::NoIpc(_) if !nix::unistd::geteuid().is_root() => {
            StoreError::Io { file, errno: Errno::EACCES }
        }
        CallError::NoIpc(_) if lacks_shared_memory() => {
            StoreError::Io { file: SHARED_MEMORY.into(), errno: Errno::ENOSPC }
        }
        CallError::NoIpc(errno) => StoreError::Io { file: SOCKET.into(), errno },
    }
}

/// The bytes that are free in [`SHARED_MEMORY`].
pub fn free_shared_memory() -> Option<u64> {
    let status = statvfs(SHARED_MEMORY).ok().filter(|status| status.blocks() > 0)?;
    Some(status.blocks_available().saturating_mul(status.fragment_size()))
}

fn lacks_shared_memory() -> bool {
    free_shared_memory().is_some_and(|free| free < SHARED_BYTES_EACH)
}
