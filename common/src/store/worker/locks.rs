//! The cluster locks that the worker holds. A lock is a directory.

use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, Flock, FlockArg, OFlag, openat};
use nix::sys::stat::{Mode, UtimensatFlags, fstatat, mkdirat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::parents::with_parents;
use crate::store::failure::{Failure, MISSING};
use crate::store::root::{Place, Root};
use crate::store::statx::true_status;
use crate::store::temporary;

/// The age in seconds at which pmxcfs hands a lock to whoever asks.
pub const EXPIRY_SECONDS: u64 = 120;

/// Past this we treat a lock as lost, with room to spare.
const TRUSTED_FOR: Duration = Duration::from_secs(100);

/// Between tries to release a lock while pmxcfs is down or has no quorum.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Those that are left are released when this is dropped.
#[derive(Default)]
pub(super) struct Locks {
    held: Vec<Held>,
    /// A file that was written under the locks and is not renamed yet. It goes when they do.
    pub temporary: Option<String>,
}

struct Held {
    root: Root,
    place: Place,
    path: String,
    since: Instant,
    /// On pmxcfs, the directory's time, which tells it from a later holder's.
    modified: Option<i64>,
    /// Whether a request to remove it has gone out. A second one could remove another's lock.
    may_be_released: bool,
}

impl Held {
    fn is_ours(&self) -> bool {
        !self.may_be_released && self.since.elapsed() < TRUSTED_FOR
    }

    fn release(&mut self) -> Result<(), Failure> {
        if !self.is_ours() {
            return Ok(());
        }
        if let Some(modified) = self.modified {
            match true_status(&self.root.dir, &self.path) {
                Ok(status) if status.stx_mtime.tv_sec == modified => {}
                Ok(_) | Err(Errno::ENOENT) => return Ok(()),
                Err(errno) => return Err(errno.into()),
            }
        }
        let removed = unlinkat(&self.root.dir, self.path.as_str(), UnlinkatFlags::RemoveDir);
        // With these two errors, pmxcfs has sent nothing to the cluster.
        self.may_be_released = !matches!(removed, Err(Errno::ENOTCONN | Errno::EACCES));
        match removed.map_err(Failure::from) {
            Err(MISSING) => Ok(()),
            other => other,
        }
    }
}

impl Locks {
    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(super) fn take(&mut self, place: &Place, path: &str) -> Result<(), Failure> {
        let root = Root::open(place)?;
        root.check_up()?;
        let since = Instant::now();
        let taken = with_parents(&root, path, || mkdirat(&root.dir, path, Mode::S_IRWXU));
        match taken {
            Ok(()) => {
                let status = fstatat(&root.dir, path, AtFlags::AT_SYMLINK_NOFOLLOW).ok();
                let modified = status.filter(|_| root.is_fuse).map(|status| status.st_mtime);
                let (place, path) = (place.clone(), path.into());
                self.held.push(Held { root, place, path, since, modified, may_be_released: false });
            }
            Err(Failure::Os(Errno::EEXIST)) if root.is_fuse => {
                // This asks pmxcfs to drop the lock if it has expired.
                let zero = TimeSpec::new(0, 0);
                let _ = utimensat(&root.dir, path, &zero, &zero, UtimensatFlags::NoFollowSymlink);
            }
            Err(Failure::Os(Errno::EEXIST)) => drop(remove_if_expired(&root, path)),
            Err(_) => {}
        }
        taken
    }

    pub(super) fn release(&mut self, path: &str) -> Result<(), Failure> {
        let position = self.held.iter().position(|held| held.path == path).ok_or(Errno::ENOLCK)?;
        self.remove_temporary();
        self.held[position].release()?;
        self.held.remove(position);
        Ok(())
    }

    /// The directory that may be written, provided that there are locks and none of them is lost.
    pub(super) fn root(&self) -> Result<&Root, Errno> {
        let first = self.held.first().filter(|_| self.held.iter().all(Held::is_ours));
        first.map(|held| &held.root).ok_or(Errno::ENOLCK)
    }

    /// If it fails, the name is kept for a later try.
    pub(super) fn remove_temporary(&mut self) {
        let Some(held) = self.held.first() else { return };
        self.temporary.take_if(|path| {
            let (directory, name) = temporary::split(path);
            let Ok(listing) = held.root.list(directory) else { return false };
            if temporary::is_the_only_copy(name, temporary::names(&listing)) {
                return true;
            }
            let removed = unlinkat(&held.root.dir, path.as_str(), UnlinkatFlags::NoRemoveDir);
            matches!(removed, Ok(()) | Err(Errno::ENOENT))
        });
    }
}

impl Drop for Locks {
    /// A lock that is left would hold up the whole cluster until it expires. So this waits for a
    /// pmxcfs that restarts, or that regains its quorum.
    fn drop(&mut self) {
        loop {
            self.remove_temporary();
            self.held.retain_mut(|held| held.release().is_err() && held.root.is_fuse);
            if self.held.is_empty() {
                return;
            }
            std::thread::sleep(RETRY_INTERVAL);
            for held in &mut self.held {
                if let Ok(root) = Root::open_new_mount(&held.place) {
                    held.root = root;
                }
            }
        }
    }
}

/// What pmxcfs would do, for an ordinary directory.
fn remove_if_expired(root: &Root, path: &str) -> Result<(), Errno> {
    // Without this flock, a second waiter could remove the lock that the first took afresh.
    let all_locks =
        openat(&root.dir, c"priv/lock", OFlag::O_RDONLY | OFlag::O_DIRECTORY, Mode::empty())?;
    let _alone =
        Flock::lock(all_locks, FlockArg::LockExclusiveNonblock).map_err(|(_, errno)| errno)?;
    if crate::clock::now().abs_diff(root.modified(path)?) > EXPIRY_SECONDS {
        unlinkat(&root.dir, path, UnlinkatFlags::RemoveDir)?;
    }
    Ok(())
}
