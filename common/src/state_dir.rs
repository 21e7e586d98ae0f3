//! A directory for this node's own state, which only root can change and in which no link is followed.

use std::fs::{DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg, OFlag, openat, renameat};
use nix::sys::stat::{Mode, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};

pub use pveauth_index::is_trusted;

use crate::problem::Problem;
use crate::text::MAX_FILE_BYTES;

/// The directory in which a node keeps its own state.
pub const NODE_STATE: &str = "/var/lib/pveauth";

/// An open directory that only root can change. No symbolic link in it is followed.
pub struct StateDir {
    handle: File,
    path: PathBuf,
}

impl StateDir {
    /// Opens the directory, and first makes it with `mode` if it is missing.
    pub fn create(path: &Path, mode: u32) -> io::Result<Self> {
        let made = DirBuilder::new().mode(mode).create(path);
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        let opened = OpenOptions::new().read(true).custom_flags(flags).open(path);
        Self::adopt(path.to_owned(), made, opened, mode)
    }

    /// Does the same as [`Self::create`], for a subdirectory.
    pub fn child(&self, name: &str, mode: u32) -> io::Result<Self> {
        let made = mkdirat(&self.handle, name, Mode::from_bits_truncate(mode)).map_err(Into::into);
        Self::adopt(self.path.join(name), made, self.open_at(name, OFlag::O_DIRECTORY), mode)
    }

    fn adopt(
        path: PathBuf,
        made: io::Result<()>,
        opened: io::Result<File>,
        mode: u32,
    ) -> io::Result<Self> {
        let handle = match (made, opened) {
            // The mode is set again, since the caller's umask applied.
            (Ok(()), Ok(handle)) => {
                handle.set_permissions(Permissions::from_mode(mode)).map(|()| handle)
            }
            (Err(error), Err(_)) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            (_, opened) => opened,
        };
        let handle = trusted(&path, handle)?;
        Ok(Self { handle, path })
    }

    /// The directory's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens a file to read and write. Gives `None` if it is missing.
    pub fn open(&self, name: &str) -> io::Result<Option<File>> {
        match self.open_at(name, OFlag::O_RDWR) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => trusted(&self.path.join(name), opened).map(Some),
        }
    }

    /// A file's content, or `None` if it is missing.
    pub fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let Some(file) = self.open(name)? else { return Ok(None) };
        let mut bytes = Vec::new();
        file.take(MAX_FILE_BYTES as u64).read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }

    /// Opens a file, which is made with mode 0600 if it is missing, and takes its flock.
    pub fn lock(&self, name: &str, timeout: Duration) -> io::Result<Flock<File>> {
        let deadline = Instant::now() + timeout;
        let named = |error: io::Error| with_path(&self.path.join(name), &error);
        let opened = self.open_at(name, OFlag::O_RDWR | OFlag::O_CREAT);
        let mut file = trusted(&self.path.join(name), opened)?;
        loop {
            file = match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
                Ok(locked) => return Ok(locked),
                Err((file, Errno::EAGAIN | Errno::EINTR)) if Instant::now() < deadline => file,
                Err((_, Errno::EAGAIN)) => {
                    let what = "another process keeps it locked";
                    return Err(named(io::Error::new(io::ErrorKind::WouldBlock, what)));
                }
                Err((_, errno)) => return Err(named(errno.into())),
            };
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Replaces a file atomically, with its content flushed to disk. The caller holds a lock that
    /// keeps other writers out.
    pub fn replace(&self, name: &str, content: &[u8], mode: u32) -> io::Result<()> {
        let temporary = format!(".{name}.new");
        self.remove(&temporary)?;
        let written = self
            .open_at(&temporary, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)
            .and_then(|mut file| {
                file.write_all(content)?;
                file.set_permissions(Permissions::from_mode(mode))?;
                file.sync_data()?;
                Ok(renameat(&self.handle, temporary.as_str(), &self.handle, name)?)
            });
        written.map_err(|error| {
            let _ = self.remove(&temporary);
            with_path(&self.path.join(name), &error)
        })
    }

    /// Removes a file. A missing file is not an error.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        match unlinkat(&self.handle, name, UnlinkatFlags::NoRemoveDir) {
            Ok(()) | Err(Errno::ENOENT) => Ok(()),
            Err(errno) => Err(with_path(&self.path.join(name), &errno.into())),
        }
    }

    fn open_at(&self, name: &str, flags: OFlag) -> io::Result<File> {
        if name.contains('/') {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let flags =
            flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        Ok(openat(&self.handle, name, flags, Mode::from_bits_truncate(0o600))?.into())
    }
}

/// The opened file, if only root can write it. An error names the path.
fn trusted(path: &Path, opened: io::Result<File>) -> io::Result<File> {
    let file = opened.map_err(|error| with_path(path, &error))?;
    let metadata = file.metadata().map_err(|error| with_path(path, &error))?;
    if is_trusted(metadata.uid(), metadata.mode()) && (metadata.is_file() || metadata.is_dir()) {
        return Ok(file);
    }
    Err(unsafe_file(path, "someone other than root can write it", "correct its owner and mode"))
}

fn with_path(path: &Path, error: &io::Error) -> io::Error {
    if path.is_symlink() {
        return unsafe_file(path, "it is a symbolic link", "remove the link");
    }
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

fn unsafe_file(path: &Path, what: &str, fix: &str) -> io::Error {
    io::Error::other(Problem::new(&path.to_string_lossy(), what, fix))
}
