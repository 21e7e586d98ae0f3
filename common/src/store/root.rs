//! The store's directory, and plain reads in it. On a mount that is frozen, each of these hangs.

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

use super::error::{Failure, MISSING};
use super::statx::{identity, true_status};
use crate::secret::Secret;
use crate::text::MAX_FILE_BYTES;

/// Where a store was found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub dir: PathBuf,
    /// After an unmount the path leads to an empty directory on another device.
    pub device: u64,
    pub is_fuse: bool,
}

pub(super) struct Root {
    pub dir: OwnedFd,
    pub is_fuse: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Query {
    /// Whether the store is up.
    Check,
    Read,
    /// Bytes that change with the file. The first is 0 while a further change might not show.
    Stamp,
    LinkTarget,
    /// A directory's names, each with a NUL.
    List,
    /// The Unix time of the last change.
    Modified,
}

fn open_directory(dir: &Path) -> Result<OwnedFd, Failure> {
    match open(dir, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty()) {
        Err(Errno::ENOENT | Errno::ENOTDIR) => Err(Failure::Down),
        other => Ok(other?),
    }
}

/// A directory's device and inode. This does not hang on the top directory of a frozen mount.
pub(super) fn identify(dir: &Path) -> Result<(u64, u64), Failure> {
    Ok(identity(open_directory(dir)?)?)
}

impl Root {
    pub(super) fn open(place: &Place) -> Result<Self, Failure> {
        let dir = open_directory(&place.dir)?;
        if identity(&dir)?.0 != place.device {
            return Err(Failure::Down);
        }
        Ok(Self { dir, is_fuse: place.is_fuse })
    }

    /// The mount that is at the place now, if it is up. A pmxcfs that restarts makes a new one.
    pub(super) fn open_new_mount(place: &Place) -> Result<Self, Failure> {
        let root = Self { dir: open_directory(&place.dir)?, is_fuse: place.is_fuse };
        root.check_up().map(|()| root)
    }

    pub(super) fn check_up(&self) -> Result<(), Failure> {
        for sign in [".version", "user.cfg"] {
            match fstatat(&self.dir, sign, AtFlags::empty()) {
                Err(Errno::ENOENT) => {}
                other => return Ok(other.map(drop)?),
            }
        }
        Err(Failure::Down)
    }

    /// A file is missing only if the rest of the store is still there.
    pub(super) fn answer(&self, query: Query, name: &str) -> Result<Secret, Failure> {
        let answer = match query {
            Query::Check => self.check_up().map(|()| Secret::default()),
            Query::Read => self.read(name),
            Query::Stamp => self.stamp(name),
            Query::LinkTarget => self.link_target(name),
            Query::List => self.list(name),
            Query::Modified => match self.modified(name) {
                Ok(time) => Ok(time.to_ne_bytes().as_slice().into()),
                Err(errno) => Err(errno.into()),
            },
        };
        if answer.as_ref().err() == Some(&MISSING) {
            self.check_up()?;
        }
        answer
    }

    /// Fails unless exactly as many bytes came as the file holds, before and after.
    fn read(&self, name: &str) -> Result<Secret, Failure> {
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let mut file = File::from(openat(&self.dir, name, flags, Mode::empty())?);
        let status = true_status(&file, "")?;
        if u32::from(status.stx_mode) & libc::S_IFMT != libc::S_IFREG {
            return Err(Failure::NotAFile);
        }
        if u32::from(status.stx_mode) & libc::S_IWOTH != 0 {
            return Err(Failure::WorldWritable);
        }
        if status.stx_size > MAX_FILE_BYTES as u64 {
            return Err(Failure::TooLarge);
        }
        let mut content = Secret::zeroed(status.stx_size as usize).ok_or(Errno::ENOMEM)?;
        match file.read_exact(content.as_mut_slice()) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Err(Failure::Cut),
            other => other?,
        }
        if file.read(&mut [0])? != 0 || true_status(&file, "")?.stx_size != status.stx_size {
            return Err(Failure::Cut);
        }
        Ok(content)
    }

    fn stamp(&self, name: &str) -> Result<Secret, Failure> {
        let now = SystemTime::now();
        let status = true_status(&self.dir, name)?;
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
        let status = true_status(&self.dir, name)?;
        // In an ordinary directory, a waiter that follows pmxcfs's protocol zeroes a lock's time.
        let time = if status.stx_mtime.tv_sec == 0 { status.stx_ctime } else { status.stx_mtime };
        Ok(time.tv_sec.unsigned_abs())
    }

    fn link_target(&self, name: &str) -> Result<Secret, Failure> {
        Ok(readlinkat(&self.dir, name)?.into_vec().into())
    }

    pub(super) fn list(&self, name: &str) -> Result<Secret, Failure> {
        let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        let mut names = Vec::new();
        for entry in Dir::openat(&self.dir, name, flags, Mode::empty())?.iter() {
            names.extend_from_slice(entry?.file_name().to_bytes_with_nul());
        }
        Ok(names.into())
    }
}
