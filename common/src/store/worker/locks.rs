//! The cluster locks that the worker holds. A lock is a directory.

use std::ffi::CStr;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, Flock, FlockArg, OFlag, openat};
use nix::sys::stat::{Mode, UtimensatFlags, fstatat, mkdirat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::Root;
use super::writing::with_parents;
use crate::store::protocol::Failure;

/// After this, pmxcfs hands a lock to whoever asks.
const EXPIRY_SECONDS: u64 = 120;

/// Past this we treat a lock as lost, with room to spare.
const TRUSTED_FOR: Duration = Duration::from_secs(100);

#[derive(Default)]
pub(super) struct Locks([Option<Held>; 8]);

struct Held {
    path: [u8; 128],
    since: Instant,
}

impl Held {
    fn path(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.path).unwrap_or_default()
    }

    fn is_ours(&self) -> bool {
        self.since.elapsed() < TRUSTED_FOR
    }

    fn release(&self, root: &Root) -> Result<(), Errno> {
        if self.is_ours() {
            unlinkat(&root.dir, self.path(), UnlinkatFlags::RemoveDir)
        } else {
            Ok(())
        }
    }
}

impl Locks {
    pub(super) fn take(&mut self, root: &Root, path: &CStr) -> Result<(), Failure> {
        let slot = self.0.iter_mut().find(|slot| slot.is_none()).ok_or(Errno::ENOLCK)?;
        let mut held = Held { path: [0; 128], since: Instant::now() };
        let bytes = path.to_bytes_with_nul();
        held.path.get_mut(..bytes.len()).ok_or(Errno::ENAMETOOLONG)?.copy_from_slice(bytes);
        let taken = with_parents(root, path, || mkdirat(&root.dir, path, Mode::S_IRWXU));
        match taken {
            Ok(()) => *slot = Some(held),
            Err(Failure::Os(Errno::EEXIST)) if root.is_pmxcfs => {
                // This asks pmxcfs to drop the lock if it has expired.
                let zero = TimeSpec::new(0, 0);
                let _ = utimensat(&root.dir, path, &zero, &zero, UtimensatFlags::NoFollowSymlink);
            }
            Err(Failure::Os(Errno::EEXIST)) => drop(remove_if_expired(root, path)),
            Err(_) => {}
        }
        taken
    }

    pub(super) fn release(&mut self, root: &Root, path: &CStr) -> Result<(), Failure> {
        let slot =
            self.0.iter_mut().find(|slot| slot.as_ref().is_some_and(|held| held.path() == path));
        let slot = slot.ok_or(Errno::ENOLCK)?;
        match slot.as_ref().map(|held| held.release(root)) {
            None | Some(Ok(()) | Err(Errno::ENOENT)) => *slot = None,
            Some(Err(errno)) => return Err(errno.into()),
        }
        Ok(())
    }

    pub(super) fn release_all(&self, root: &Root) {
        for held in self.0.iter().flatten() {
            let _ = held.release(root);
        }
    }

    pub(super) fn check_held(&self) -> Result<(), Errno> {
        let mut held = self.0.iter().flatten().peekable();
        if held.peek().is_some() && held.all(Held::is_ours) { Ok(()) } else { Err(Errno::ENOLCK) }
    }
}

/// What pmxcfs would do, for an ordinary directory.
fn remove_if_expired(root: &Root, path: &CStr) -> Result<(), Errno> {
    // Without this flock, a second waiter could remove the lock that the first took afresh.
    let all_locks =
        openat(&root.dir, c"priv/lock", OFlag::O_RDONLY | OFlag::O_DIRECTORY, Mode::empty())?;
    let _alone =
        Flock::lock(all_locks, FlockArg::LockExclusiveNonblock).map_err(|(_, errno)| errno)?;
    let status = fstatat(&root.dir, path, AtFlags::AT_SYMLINK_NOFOLLOW)?;
    // A waiter that follows pmxcfs's protocol zeroes the time, which makes no lock old.
    let taken = if status.st_mtime == 0 { status.st_ctime } else { status.st_mtime };
    if crate::clock::now().abs_diff(taken.unsigned_abs()) > EXPIRY_SECONDS {
        unlinkat(&root.dir, path, UnlinkatFlags::RemoveDir)?;
    }
    Ok(())
}
