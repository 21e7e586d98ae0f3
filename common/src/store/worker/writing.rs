//! The worker's writes: a temporary file, then a rename, and only under a lock.

use std::ffi::CStr;
use std::os::fd::OwnedFd;

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{Mode, fchmod, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, close, fchown, fdatasync, unlinkat, write};

use super::locks::Locks;
use super::{CHUNK, Exchange, Root, is_abandoned};
use crate::store::protocol::Failure;

pub(super) fn replace(
    root: &Root,
    locks: &Locks,
    path: &CStr,
    temporary: &CStr,
    exchange: &mut Exchange<'_>,
) -> Result<(), Failure> {
    locks.check_held()?;
    let mode =
        Mode::from_bits_truncate(if path.to_bytes().starts_with(b"priv/") { 0o600 } else { 0o640 });
    let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL;
    let file = with_parents(root, temporary, || openat(&root.dir, temporary, flags, mode))?;
    let replaced = fill(root, file, path, exchange).and_then(|()| {
        locks.check_held()?;
        // A write that was reported as failed must not happen later.
        if is_abandoned(exchange.socket) {
            return Err(Failure::TimedOut);
        }
        Ok(renameat(&root.dir, temporary, &root.dir, path)?)
    });
    replaced.inspect_err(|_| {
        let _ = unlinkat(&root.dir, temporary, UnlinkatFlags::NoRemoveDir);
    })
}

fn fill(
    root: &Root,
    file: OwnedFd,
    replaced: &CStr,
    exchange: &mut Exchange<'_>,
) -> Result<(), Failure> {
    let mut chunk = [0; CHUNK];
    while exchange.unread > 0 {
        let mut piece = exchange.take(&mut chunk)?;
        while !piece.is_empty() {
            match write(&file, piece)? {
                0 => return Err(Errno::ENOSPC.into()),
                written => piece = &piece[written..],
            }
        }
    }
    // pmxcfs sets owners and modes itself, and has stored each write when it returns.
    if !root.is_pmxcfs {
        if let Ok(old) = fstatat(&root.dir, replaced, AtFlags::empty()) {
            let _ = fchown(&file, Some(old.st_uid.into()), Some(old.st_gid.into()));
            fchmod(&file, Mode::from_bits_truncate(old.st_mode & 0o775))?;
        }
        fdatasync(&file)?;
    }
    Ok(close(file)?)
}

pub(super) fn remove(root: &Root, locks: &Locks, path: &CStr) -> Result<(), Failure> {
    locks.check_held()?;
    Ok(unlinkat(&root.dir, path, UnlinkatFlags::NoRemoveDir)?)
}

/// Runs `create`. If the directories above `path` are missing, makes them and runs it again.
pub(super) fn with_parents<T>(
    root: &Root,
    path: &CStr,
    create: impl Fn() -> Result<T, Errno>,
) -> Result<T, Failure> {
    match create() {
        Err(Errno::ENOENT) => root.check_up()?,
        other => return Ok(other?),
    }
    let path = path.to_bytes();
    for end in (1..path.len()).filter(|end| path[*end] == b'/') {
        match mkdirat(&root.dir, &path[..end], Mode::S_IRWXU) {
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(create()?)
}
