//! The worker's writes. A file is replaced by a temporary file and a rename, and only under a lock.

use std::fs::File;
use std::io::Write;

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{Mode, fchmod, fstatat};
use nix::unistd::{UnlinkatFlags, close, fchown, unlinkat};

use super::locks::Locks;
use super::parents::with_parents;
use crate::store::failure::Failure;
use crate::store::root::Root;
use crate::store::temporary;

/// Writes the temporary file that [`commit`] gives this name.
pub(super) fn stage(locks: &mut Locks, name: &str, content: &[u8]) -> Result<(), Failure> {
    locks.remove_temporary();
    let temporary = temporary::new_name(name)?;
    // Before it exists: pmxcfs may make it, and end before it says so.
    locks.temporary = Some(temporary.clone());
    let root = locks.root()?;
    let staged = open_new(root, &temporary).and_then(|file| fill(root, file, name, content));
    staged.inspect_err(|_| locks.remove_temporary())
}

pub(super) fn commit(
    locks: &mut Locks,
    name: &str,
    is_abandoned: impl Fn() -> bool,
) -> Result<(), Failure> {
    let root = locks.root()?;
    let temporary = locks.temporary.as_deref().filter(|own| temporary::is_ours_for(own, name));
    let temporary = temporary.ok_or(Errno::EINVAL)?;
    // A write that was reported as failed must not happen later.
    if is_abandoned() {
        return Err(Failure::TimedOut);
    }
    renameat(&root.dir, temporary, &root.dir, name)?;
    remove_leftovers(root, name);
    locks.temporary = None;
    Ok(())
}

/// We hold the file's lock, so any other temporary file of ours for it is a dead writer's.
fn remove_leftovers(root: &Root, name: &str) {
    let (directory, file) = temporary::split(name);
    let listing = root.list(directory).unwrap_or_default();
    for leftover in temporary::names(&listing).filter(|other| temporary::is_ours_for(other, file)) {
        let _ = remove(root, &format!("{directory}/{leftover}"));
    }
}

/// Makes an empty file. EEXIST if it is there, or if another node is quicker.
pub(super) fn create(root: &Root, name: &str) -> Result<(), Failure> {
    let file = open_new(root, name)?;
    if !root.is_fuse {
        file.sync_all()?;
    }
    Ok(())
}

pub(super) fn remove(root: &Root, name: &str) -> Result<(), Failure> {
    Ok(unlinkat(&root.dir, name, UnlinkatFlags::NoRemoveDir)?)
}

fn open_new(root: &Root, name: &str) -> Result<File, Failure> {
    let mode = Mode::from_bits_truncate(if name.starts_with("priv/") { 0o600 } else { 0o640 });
    let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
    Ok(with_parents(root, name, || openat(&root.dir, name, flags, mode))?.into())
}

fn fill(root: &Root, mut file: File, replaced: &str, content: &[u8]) -> Result<(), Failure> {
    // In one call, since each is a round trip through the cluster.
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
