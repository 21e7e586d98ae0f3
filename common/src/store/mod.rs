//! The one way into /etc/pve: pmxcfs's rules for reading, locking and writing.
//!
//! A thread that waits for a frozen FUSE daemon cannot be ended, and keeps its process from exiting.
//! So a short-lived child process makes every call, and we wait for its answers with a deadline.

mod channel;
mod error;
#[allow(unsafe_code)]
mod process;
mod protocol;
mod worker;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use channel::Channel;
pub use error::StoreError;
use nix::errno::Errno;
use protocol::{Failure, Op};

use crate::names::is_exportable;
use crate::problem::Problem;
use crate::secret::Secret;
use crate::text::{MAX_FILE_BYTES, Text};

/// The most that a file in pmxcfs holds.
pub const PMXCFS_FILE_LIMIT: usize = 1 << 20;

/// Between tries for a lock.
const FIRST_PAUSE: Duration = Duration::from_micros(500);

pub struct Store {
    dir: PathBuf,
    channel: Channel,
    timeout: Duration,
    is_pmxcfs: bool,
}

/// One of Proxmox's cluster-wide locks, held until it is dropped.
#[must_use]
pub struct Lock<'a> {
    store: &'a Store,
    path: String,
}

type Result<T> = std::result::Result<T, StoreError>;

impl Store {
    /// Fails unless the store is up. `timeout` bounds each later call, too.
    pub fn open(dir: &Path, timeout: Duration) -> Result<Self> {
        let channel =
            Channel::start().map_err(|errno| StoreError::Io { file: dir.to_owned(), errno })?;
        let mut store = Self { dir: dir.to_owned(), channel, timeout, is_pmxcfs: false };
        store.reopen().map(|()| store)
    }

    /// Opens the directory anew, and so sees a pmxcfs that was mounted since.
    pub fn reopen(&mut self) -> Result<()> {
        let opened =
            self.channel.call(Op::Open, [self.dir.as_os_str().as_bytes(), b""], b"", self.timeout);
        self.is_pmxcfs = *opened.map_err(|failure| self.error("", failure))? == [1];
        Ok(())
    }

    /// Closes the directory until [`Self::reopen`], so that a long-lived caller does not keep the mount busy.
    pub fn let_go(&mut self) -> Result<()> {
        self.call(Op::Close, "", "", b"").map(drop).map_err(|failure| self.error("", failure))
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Whether the directory is a FUSE mount rather than an ordinary one.
    pub fn is_pmxcfs(&self) -> bool {
        self.is_pmxcfs
    }

    /// A whole file. `None` only if it is missing from a store that is up.
    pub fn read(&self, name: &str) -> Result<Option<Secret>> {
        self.read_by(Op::Read, name, "")
    }

    /// A file as text. A missing one is empty.
    pub fn text(&self, name: &str) -> Result<Text> {
        Text::decode(name, self.read(name)?.unwrap_or_default())
            .map_err(|problem| self.damaged(problem))
    }

    /// As [`Self::text`], but it may leave out lines that hold none of the words. Every byte of
    /// the file is still read, and checked for damage.
    pub fn lines_with(&self, name: &str, words: &[&str]) -> Result<Text> {
        let joined = words.join(" ");
        // Another word could match what decoding makes of bytes that are not UTF-8.
        if words.iter().all(|word| is_exportable(word)) && joined.len() < worker::MAX_PATH {
            let lines = self.read_by(Op::ReadLinesWith, name, &joined)?;
            // Damage is reported from the whole file, in which its line has the right number.
            if let Ok(text) = Text::decode(name, lines.unwrap_or_default()) {
                return Ok(text);
            }
        }
        self.text(name)
    }

    /// A few bytes that change whenever the file does, short of two writes within one tick of its clock.
    pub fn stamp(&self, name: &str) -> Result<Option<Secret>> {
        self.unless_missing(name, self.call(Op::Stamp, name, "", b""))
    }

    pub fn link_target(&self, name: &str) -> Result<Option<PathBuf>> {
        match self.call(Op::ReadLink, name, "", b"") {
            Err(Failure::Os(Errno::EINVAL)) => Ok(None),
            other => Ok(self
                .unless_missing(name, other)?
                .map(|target| OsStr::from_bytes(&target).into())),
        }
    }

    /// Takes the lock that Proxmox takes to change this file. tfa.cfg's comes before user.cfg's.
    pub fn lock(&self, name: &str) -> Result<Lock<'_>> {
        let deadline = Instant::now() + self.timeout;
        let mut pause = FIRST_PAUSE;
        loop {
            let held = match self.try_lock(name) {
                Err(held @ StoreError::Locked { .. }) => held,
                other => return other,
            };
            let is_last = Instant::now() + pause >= deadline;
            // A lock from before the quorum was lost can be neither released nor expired.
            if (pause == FIRST_PAUSE || is_last) && !self.has_quorum()? {
                return Err(StoreError::ReadOnly { dir: self.dir.clone() });
            }
            if is_last {
                return Err(held);
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(16));
        }
    }

    /// An ordinary directory has it.
    pub fn has_quorum(&self) -> Result<bool> {
        let members: serde_json::Value =
            serde_json::from_str(&self.text(".members")?).unwrap_or_default();
        let quorate = &members["cluster"]["quorate"];
        if !quorate.is_null() || !self.is_pmxcfs {
            return Ok(quorate != 0);
        }
        // The list names no cluster on a single node, but neither does it before corosync is up.
        Ok(!matches!(self.try_lock("pveauth-quorum"), Err(StoreError::ReadOnly { .. })))
    }

    /// Whether [`Lock::replace`] would take content of this length. Ask before the first of
    /// several writes. An ordinary directory has pmxcfs's limit too, so that it can move to a
    /// cluster, except for a file that is past the limit already.
    pub fn check_fits(&self, name: &str, length: usize) -> Result<()> {
        let is_past_already = || {
            Ok::<_, StoreError>(self.read(name)?.is_some_and(|old| old.len() > PMXCFS_FILE_LIMIT))
        };
        if length <= PMXCFS_FILE_LIMIT
            || (length <= MAX_FILE_BYTES && !self.is_pmxcfs && is_past_already()?)
        {
            return Ok(());
        }
        Err(StoreError::WouldNotFit { file: self.dir.join(name) })
    }

    /// The problem, naming its file by the full path.
    pub fn locate(&self, problem: Problem) -> Problem {
        Problem { file: self.dir.join(&problem.file).to_string_lossy().into_owned(), ..problem }
    }

    /// An error for damage in one of the store's files.
    pub fn damaged(&self, problem: Problem) -> StoreError {
        StoreError::Damaged(self.locate(problem))
    }

    fn try_lock(&self, name: &str) -> Result<Lock<'_>> {
        let path = format!("priv/lock/file-{}", name.replace(['.', '/'], "_"));
        match self.call(Op::Lock, &path, "", b"") {
            Ok(_) => Ok(Lock { store: self, path }),
            Err(Failure::Os(Errno::EEXIST)) => {
                Err(StoreError::Locked { lock: self.dir.join(path) })
            }
            Err(failure) => Err(self.write_error(&path, failure)),
        }
    }

    fn call(
        &self,
        op: Op,
        path: &str,
        other: &str,
        content: &[u8],
    ) -> std::result::Result<Secret, Failure> {
        self.channel.call(op, [path.as_bytes(), other.as_bytes()], content, self.timeout)
    }

    fn read_by(&self, op: Op, name: &str, words: &str) -> Result<Option<Secret>> {
        // A file that is replaced while we read it looks cut; a second try gets the new one.
        let mut tries = 1;
        loop {
            match self.call(op, name, words, b"") {
                Err(Failure::Cut) if tries < 5 => tries += 1,
                result => return self.unless_missing(name, result),
            }
        }
    }

    fn unless_missing(
        &self,
        name: &str,
        result: std::result::Result<Secret, Failure>,
    ) -> Result<Option<Secret>> {
        match result {
            Err(Failure::Os(Errno::ENOENT)) => Ok(None),
            other => other.map(Some).map_err(|failure| self.error(name, failure)),
        }
    }

    fn error(&self, name: &str, failure: Failure) -> StoreError {
        let (dir, file) = (self.dir.clone(), self.dir.join(name));
        let damaged = |what: &str, cure: &str| self.damaged(Problem::new(name, what, cure));
        match failure {
            Failure::Down | Failure::Os(Errno::ENOTCONN | Errno::ECONNABORTED) => {
                StoreError::Down { dir }
            }
            Failure::TimedOut => StoreError::Frozen { dir, timeout: self.timeout },
            Failure::TooLarge => damaged(
                "it is larger than 32 MiB",
                "check what wrote it, and restore it from a backup",
            ),
            Failure::NotAFile => damaged("it is not a regular file", "replace it with one"),
            Failure::WorldWritable => {
                damaged("everyone can write it", "check its content, then run chmod o-w on it")
            }
            Failure::Cut => damaged("a read of it was cut short", "try again"),
            Failure::Os(errno) => StoreError::Io { file, errno },
        }
    }

    fn write_error(&self, name: &str, failure: Failure) -> StoreError {
        match failure {
            Failure::Os(Errno::EACCES | Errno::EPERM | Errno::EROFS) => {
                StoreError::ReadOnly { dir: self.dir.clone() }
            }
            other => self.error(name, other),
        }
    }
}

impl Lock<'_> {
    /// Replaces a file at once, and makes the directories above it if need be.
    pub fn replace(&self, name: &str, content: &[u8]) -> Result<()> {
        let store = self.store;
        store.check_fits(name, content.len())?;
        let unique = Secret::random(6).map_err(|_| store.error(name, Failure::Os(Errno::EIO)))?;
        let temporary = format!("{name}.tmp.{}", data_encoding::HEXLOWER.encode(&unique));
        store
            .call(Op::Replace, name, &temporary, content)
            .map(drop)
            .map_err(|failure| store.write_error(name, failure))
    }

    /// A file that is missing is no error.
    pub fn remove(&self, name: &str) -> Result<()> {
        match self.store.call(Op::Remove, name, "", b"") {
            Ok(_) | Err(Failure::Os(Errno::ENOENT)) => Ok(()),
            Err(failure) => Err(self.store.write_error(name, failure)),
        }
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        // If this fails, the worker tries again as it ends, and at worst the lock expires.
        let _ = self.store.call(Op::Unlock, &self.path, "", b"");
    }
}
