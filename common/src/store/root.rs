//! The store's directory, and plain reads in it. On a frozen mount each of these hangs, so a worker
//! makes them there.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, open, openat, readlinkat};
use nix::sys::stat::{Mode, fstatat};

use super::error::{CallError, MISSING};
use super::statx::{identity, uncached_status};
use crate::secret::Secret;
use crate::text::MAX_FILE_BYTES;

/// The directory and the device on which a store was found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct StoreLocation {
    pub dir: PathBuf,
    /// The device. After an unmount, the path leads to an empty directory on another device.
    pub device: u64,
    pub is_fuse: bool,
}

/// The store's open directory.
pub(super) struct StoreDir {
    pub dir: OwnedFd,
    pub is_fuse: bool,
}

/// A read-only operation on the store's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadOp {
    /// Whether the store is up.
    Check,
    /// A file's content.
    Read,
    /// Bytes that change with the file. The first is 0 while the file is so new that a further
    /// change might not show.
    Stamp,
    /// The target of a symbolic link.
    LinkTarget,
    /// A directory's names, each followed by a NUL.
    List,
    /// The Unix time of the last change.
    Modified,
}

fn open_directory(dir: &Path) -> Result<OwnedFd, CallError> {
    match open(dir, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty()) {
        Err(Errno::ENOENT | Errno::ENOTDIR) => Err(CallError::Down),
        other => Ok(other?),
    }
}

/// A directory's device and inode. This does not hang on the top directory of a frozen mount.
pub(super) fn identify(dir: &Path) -> Result<(u64, u64), CallError> {
    Ok(identity(open_directory(dir)?)?)
}

impl StoreDir {
    pub(super) fn open(location: &StoreLocation) -> Result<Self, CallError> {
        let dir = open_directory(&location.dir)?;
        if identity(&dir)?.0 != location.device {
            return Err(CallError::Down);
        }
        Ok(Self { dir, is_fuse: location.is_fuse })
    }

    /// Opens the mount that is at the location now, if it is up. A pmxcfs that restarts makes a new
    /// mount.
    pub(super) fn open_new_mount(location: &StoreLocation) -> Result<Self, CallError> {
        let root = Self { dir: open_directory(&location.dir)?, is_fuse: location.is_fuse };
        root.check_up().map(|()| root)
    }

    pub(super) fn check_up(&self) -> Result<(), CallError> {
        for marker in [".version", "user.cfg"] {
            match fstatat(&self.dir, marker, AtFlags::empty()) {
                Err(Errno::ENOENT) => {}
                other => return Ok(other.map(drop)?),
            }
        }
        Err(CallError::Down)
    }

    /// Runs a query. A file is reported as missing only if the rest of the store is still there.
    pub(super) fn run(&self, query: ReadOp, name: &str) -> Result<Secret, CallError> {
        let result = match query {
            ReadOp::Check => self.check_up().map(|()| Secret::default()),
            ReadOp::Read => self.read(name),
            ReadOp::Stamp => self.stamp(name),
            ReadOp::LinkTarget => self.link_target(name),
            ReadOp::List => self.list(name),
            ReadOp::Modified => match self.modified(name) {
                Ok(time) => Ok(time.to_ne_bytes().as_slice().into()),
                Err(errno) => Err(errno.into()),
            },
        };
        if result.as_ref().err() == Some(&MISSING) {
            self.check_up()?;
        }
        result
    }

    /// Reads a file. Fails unless exactly as many bytes came as the file holds, before and after.
    fn read(&self, name: &str) -> Result<Secret, CallError> {
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let mut file = File::from(openat(&self.dir, name, flags, Mode::empty())?);
        let status = uncached_status(&file, "")?;
        if u32::from(status.stx_mode) & libc::S_IFMT != libc::S_IFREG {
            return Err(CallError::NotAFile);
        }
        if u32::from(status.stx_mode) & libc::S_IWOTH != 0 {
            return Err(CallError::WorldWritable);
        }
        if status.stx_size > MAX_FILE_BYTES as u64 {
            return Err(CallError::TooLarge);
        }
        let mut content = Secret::zeroed(status.stx_size as usize).ok_or(Errno::ENOMEM)?;
        match file.read_exact(content.as_mut_slice()) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                return Err(CallError::ChangedWhileRead);
            }
            other => other?,
        }
        if file.read(&mut [0])? != 0 || uncached_status(&file, "")?.stx_size != status.stx_size {
            return Err(CallError::ChangedWhileRead);
        }
        Ok(content)
    }

    fn stamp(&self, name: &str) -> Result<Secret, CallError> {
        let now = SystemTime::now();
        let status = uncached_status(&self.dir, name)?;
        let libc::statx_timestamp { tv_sec, tv_nsec, .. } = status.stx_ctime;
        let tick = Duration::from_millis(if tv_nsec == 0 { 2000 } else { 25 });
        let changed = UNIX_EPOCH.checked_add(Duration::new(tv_sec.unsigned_abs(), tv_nsec));
        let age = changed.and_then(|changed| now.duration_since(changed).ok());
        let numbers = [
            status.stx_ino,
            status.stx_size,
            status.stx_mtime.tv_sec.unsigned_abs(),
            tv_sec.unsigned_abs(),
            tv_nsec.into(),
        ];
        let has_settled = u8::from(age.is_some_and(|age| age > tick));
        Ok([&[has_settled], numbers.map(u64::to_ne_bytes).as_flattened()].concat().into())
    }

    pub(super) fn modified(&self, name: &str) -> Result<u64, Errno> {
        let status = uncached_status(&self.dir, name)?;
        // In an ordinary directory, a waiter that follows pmxcfs's protocol zeroes a lock's time.
        let time = if status.stx_mtime.tv_sec == 0 { status.stx_ctime } else { status.stx_mtime };
        Ok(time.tv_sec.unsigned_abs())
    }

    fn link_target(&self, name: &str) -> Result<Secret, CallError> {
        Ok(readlinkat(&self.dir, name)?.into_vec().into())
    }

    pub(super) fn list(&self, name: &str) -> Result<Secret, CallError> {
        let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        let mut names = Vec::new();
        for entry in Dir::openat(&self.dir, name, flags, Mode::empty())?.iter() {
            names.extend_from_slice(entry?.file_name().to_bytes_with_nul());
        }
        Ok(names.into())
    }
}
