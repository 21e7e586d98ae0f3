//! The worker's side of locks and writes. A cluster lock is a directory. A file is replaced by
//! writing a temporary file and renaming it, and only under a lock.

use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, Flock, FlockArg, OFlag, openat, renameat};
use nix::sys::stat::{Mode, UtimensatFlags, fchmod, fstatat, mkdirat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, close, fchown, unlinkat};

use super::error::{CallError, MISSING};
use super::root::{StoreDir, StoreLocation};
use super::statx::uncached_status;
use super::temporary;

/// The age in seconds at which pmxcfs hands a lock to whoever asks.
pub const EXPIRY_SECONDS: u64 = 120;

/// The age after which we treat a lock of ours as lost. It leaves a margin before the lock expires.
const TRUSTED_FOR: Duration = Duration::from_secs(100);

/// The pause between attempts to release a lock while pmxcfs is down or has no quorum.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// The locks that a worker holds. Those that are left are released when this is dropped.
#[derive(Default)]
pub(super) struct Locks {
    held: Vec<HeldLock>,
    /// A temporary file that was written under the locks and is not renamed yet. It is removed when
    /// they are released.
    pub temporary: Option<String>,
}

struct HeldLock {
    root: StoreDir,
    location: StoreLocation,
    path: String,
    since: Instant,
    /// On pmxcfs, the lock directory's mtime, which tells it from a later holder's.
    modified: Option<i64>,
    /// Whether a request to remove it has gone out. A second one could remove someone else's lock.
    may_be_released: bool,
}

impl HeldLock {
    fn is_ours(&self) -> bool {
        !self.may_be_released && self.since.elapsed() < TRUSTED_FOR
    }

    fn release(&mut self) -> Result<(), CallError> {
        if !self.is_ours() {
            return Ok(());
        }
        if let Some(modified) = self.modified {
            match uncached_status(&self.root.dir, &self.path) {
                Ok(status) if status.stx_mtime.tv_sec == modified => {}
                Ok(_) | Err(Errno::ENOENT) => return Ok(()),
                Err(errno) => return Err(errno.into()),
            }
        }
        let removed = unlinkat(&self.root.dir, self.path.as_str(), UnlinkatFlags::RemoveDir);
        // With these two errors, pmxcfs has sent nothing to the cluster.
        self.may_be_released = !matches!(removed, Err(Errno::ENOTCONN | Errno::EACCES));
        match removed.map_err(CallError::from) {
            Err(MISSING) => Ok(()),
            other => other,
        }
    }
}

impl Locks {
    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(super) fn take(&mut self, location: &StoreLocation, path: &str) -> Result<(), CallError> {
        let root = StoreDir::open(location)?;
        root.check_up()?;
        let since = Instant::now();
        let taken = with_parents(&root, path, || mkdirat(&root.dir, path, Mode::S_IRWXU));
        match taken {
            Ok(()) => {
                let status = fstatat(&root.dir, path, AtFlags::AT_SYMLINK_NOFOLLOW).ok();
                let modified = status.filter(|_| root.is_fuse).map(|status| status.st_mtime);
                let (location, path) = (location.clone(), path.into());
                self.held.push(HeldLock {
                    root,
                    location,
                    path,
                    since,
                    modified,
                    may_be_released: false,
                });
            }
            Err(CallError::Os(Errno::EEXIST)) if root.is_fuse => {
                // This asks pmxcfs to drop the lock if it has expired.
                let zero = TimeSpec::new(0, 0);
                let _ = utimensat(&root.dir, path, &zero, &zero, UtimensatFlags::NoFollowSymlink);
            }
            Err(CallError::Os(Errno::EEXIST)) => drop(remove_if_expired(&root, path)),
            Err(_) => {}
        }
        taken
    }

    pub(super) fn release(&mut self, path: &str) -> Result<(), CallError> {
        let position = self.held.iter().position(|held| held.path == path).ok_or(Errno::ENOLCK)?;
        self.remove_temporary();
        self.held[position].release()?;
        self.held.remove(position);
        Ok(())
    }

    /// The directory that may be written, provided that there are locks and none of them is lost.
    pub(super) fn root(&self) -> Result<&StoreDir, Errno> {
        let first = self.held.first().filter(|_| self.held.iter().all(HeldLock::is_ours));
        first.map(|held| &held.root).ok_or(Errno::ENOLCK)
    }

    /// Removes the temporary file. If that fails, its name is kept for a later attempt.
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
    /// Releases the locks. One that is left would block the whole cluster until it expires, so this
    /// waits for a pmxcfs that restarts or regains its quorum.
    fn drop(&mut self) {
        loop {
            self.remove_temporary();
            self.held.retain_mut(|held| held.release().is_err() && held.root.is_fuse);
            if self.held.is_empty() {
                return;
            }
            std::thread::sleep(RETRY_INTERVAL);
            for held in &mut self.held {
                if let Ok(root) = StoreDir::open_new_mount(&held.location) {
                    held.root = root;
                }
            }
        }
    }
}

/// Removes an expired lock from an ordinary directory, as pmxcfs would.
fn remove_if_expired(root: &StoreDir, path: &str) -> Result<(), Errno> {
    // Without this flock, a second waiter could remove the lock that the first took afresh.
    let all_locks =
        openat(&root.dir, c"priv/lock", OFlag::O_RDONLY | OFlag::O_DIRECTORY, Mode::empty())?;
    let _flock =
        Flock::lock(all_locks, FlockArg::LockExclusiveNonblock).map_err(|(_, errno)| errno)?;
    if crate::clock::now().abs_diff(root.modified(path)?) > EXPIRY_SECONDS {
        unlinkat(&root.dir, path, UnlinkatFlags::RemoveDir)?;
    }
    Ok(())
}

/// Writes the temporary file that [`commit`] renames to `name`.
pub(super) fn stage(locks: &mut Locks, name: &str, content: &[u8]) -> Result<(), CallError> {
    locks.remove_temporary();
    let temporary = temporary::new_name(name)?;
    // The name is recorded first, since pmxcfs may create the file and exit before it replies.
    locks.temporary = Some(temporary.clone());
    let root = locks.root()?;
    let staged = open_new(root, &temporary).and_then(|file| fill(root, file, name, content));
    staged.inspect_err(|_| locks.remove_temporary())
}

/// Renames the temporary file to `name`, unless the parent has given up.
pub(super) fn commit(
    locks: &mut Locks,
    name: &str,
    is_abandoned: impl Fn() -> bool,
) -> Result<(), CallError> {
    let root = locks.root()?;
    let temporary = locks.temporary.as_deref().filter(|own| temporary::is_ours_for(own, name));
    let temporary = temporary.ok_or(Errno::EINVAL)?;
    // A write that was reported as failed must not happen later.
    if is_abandoned() {
        return Err(CallError::TimedOut);
    }
    renameat(&root.dir, temporary, &root.dir, name)?;
    remove_leftovers(root, name);
    locks.temporary = None;
    Ok(())
}

/// Removes our other temporary files for this file. We hold its lock, so crashed writers left them.
fn remove_leftovers(root: &StoreDir, name: &str) {
    let (directory, file) = temporary::split(name);
    let listing = root.list(directory).unwrap_or_default();
    for leftover in temporary::names(&listing).filter(|other| temporary::is_ours_for(other, file)) {
        let _ = remove(root, &format!("{directory}/{leftover}"));
    }
}

/// Creates an empty file. Fails with `EEXIST` if it exists, or if another node is quicker.
pub(super) fn create(root: &StoreDir, name: &str) -> Result<(), CallError> {
    let file = open_new(root, name)?;
    if !root.is_fuse {
        file.sync_all()?;
    }
    Ok(())
}

pub(super) fn remove(root: &StoreDir, name: &str) -> Result<(), CallError> {
    Ok(unlinkat(&root.dir, name, UnlinkatFlags::NoRemoveDir)?)
}

fn open_new(root: &StoreDir, name: &str) -> Result<File, CallError> {
    let mode = Mode::from_bits_truncate(if name.starts_with("priv/") { 0o600 } else { 0o640 });
    let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
    Ok(with_parents(root, name, || openat(&root.dir, name, flags, mode))?.into())
}

fn fill(root: &StoreDir, mut file: File, replaced: &str, content: &[u8]) -> Result<(), CallError> {
    // The content is written in one call, since each is a round trip through the cluster.
    file.write_all(content)?;
    // pmxcfs sets owners and modes itself, and has stored each write when it returns.
    if !root.is_fuse {
        if let Ok(old) = fstatat(&root.dir, replaced, AtFlags::empty()) {
            let _ = fchown(&file, Some(old.st_uid.into()), Some(old.st_gid.into()));
            fchmod(&file, Mode::from_bits_truncate(old.st_mode & 0o775))?;
        }
        file.sync_data()?;
    }
    Ok(close(file)?)
}

/// Runs `create`. If the directories above `path` are missing, makes them and runs it again.
fn with_parents<T>(
    root: &StoreDir,
    path: &str,
    create: impl Fn() -> Result<T, Errno>,
) -> Result<T, CallError> {
    match create() {
        Err(Errno::ENOENT) => root.check_up()?,
        other => return Ok(other?),
    }
    for (end, _) in path.match_indices('/') {
        match mkdirat(&root.dir, &path[..end], Mode::S_IRWXU) {
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(create()?)
}
