//! Proxmox's cluster-wide locks, and the writes that are made under them.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::channel::Channel;
use super::error::{CallError, MISSING, StoreError};
use super::handle::{Result, Store, deadline_after};
use super::pool::{Lease, LeasePool, locked};
use super::worker::WorkerRequest;
use super::{ipc, temporary};
use crate::text::MAX_FILE_BYTES;

/// The size of the largest file in pmxcfs that Proxmox can load.
pub const PMXCFS_FILE_LIMIT: usize = ipc::MAX_FILE_BYTES;

/// The age after which another writer's temporary file is taken to be left by a crash.
const LONGEST_WRITE_SECONDS: u64 = 5;

/// The longest pause after the first attempt to take a lock. It doubles with each attempt.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(64);
/// The longest pause before the next thread of this process takes the lock, so that other nodes get
/// a chance.
const FAIRNESS_PAUSE: Duration = Duration::from_millis(4);

/// A queue for each lock, so that only one of a process's threads at a time asks the cluster for
/// it.
static QUEUES: Mutex<Vec<(PathBuf, &LeasePool<()>)>> = Mutex::new(Vec::new());

/// One of Proxmox's cluster-wide locks, held until it is dropped.
#[must_use]
pub struct Lock<'a> {
    store: &'a Store,
    path: String,
    _lease: Option<Lease<()>>,
}

/// The path of a file's lock. The lock is held while this directory exists.
pub fn path_of_lock(name: &str) -> String {
    format!("priv/lock/file-{}", name.replace(['.', '/'], "_"))
}

fn queue_for(lock: PathBuf) -> &'static LeasePool<()> {
    let mut queues = locked(&QUEUES);
    if let Some((_, queue)) = queues.iter().find(|(known, _)| *known == lock) {
        return queue;
    }
    let queue = Box::leak(Box::new(LeasePool::new(1)));
    queues.push((lock, queue));
    queue
}

/// Sleeps for a random time, so that waiters that began together do not keep retrying together.
fn sleep_up_to(limit: Duration) {
    std::thread::sleep(limit * (1 + getrandom::u32().unwrap_or(0) % 256) / 256);
}

impl Store {
    /// Takes the lock that Proxmox takes to change this file. Take that of tfa.cfg before that of
    /// user.cfg.
    pub fn lock(&self, name: &str) -> Result<Lock<'_>> {
        self.lock_within(name, self.timeout)
    }

    /// Does the same as [`Self::lock`], with its own limit on the wait for another holder.
    #[doc(hidden)]
    pub fn lock_within(&self, name: &str, limit: Duration) -> Result<Lock<'_>> {
        let deadline = deadline_after(limit);
        let full_path = self.dir().join(path_of_lock(name));
        let Some(lease) = queue_for(full_path.clone()).lease(deadline) else {
            return Err(StoreError::Locked { lock: full_path });
        };
        if lease.had_to_wait && self.is_pmxcfs() {
            sleep_up_to(FAIRNESS_PAUSE);
        }
        let mut pause = FIRST_PAUSE;
        loop {
            let held = match self.try_lock(name) {
                Ok(mut lock) => {
                    lock._lease = Some(lease);
                    return Ok(lock);
                }
                Err(held @ StoreError::Locked { .. }) => held,
                Err(other) => return Err(other),
            };
            let is_last = Instant::now() + pause >= deadline;
            // A lock from before the quorum was lost can be neither released nor expired.
            if (pause == FIRST_PAUSE || is_last) && !self.has_quorum()? {
                return Err(StoreError::ReadOnly { dir: self.dir().into() });
            }
            if is_last {
                return Err(held);
            }
            sleep_up_to(pause);
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Whether this node has quorum. An ordinary directory always has it.
    pub fn has_quorum(&self) -> Result<bool> {
        let members: serde_json::Value =
            serde_json::from_str(&self.text(".members")?).unwrap_or_default();
        let quorate = &members["cluster"]["quorate"];
        if !quorate.is_null() || !self.is_pmxcfs() {
            return Ok(quorate != 0);
        }
        // `.members` names no cluster on a single node, but neither does it before corosync is up.
        // A write tells the two apart.
        Ok(!matches!(self.try_lock("pveauth-quorum"), Err(StoreError::ReadOnly { .. })))
    }

    /// Checks that [`Lock::replace`] would accept content of this length. Call it before the first
    /// of several writes. An ordinary directory has pmxcfs's limit too, so that it can move to a
    /// cluster, except for a file that is over the limit already.
    pub fn check_fits(&self, name: &str, length: usize) -> Result<()> {
        let is_past_already = || {
            Ok::<_, StoreError>(self.read(name)?.is_some_and(|old| old.len() > PMXCFS_FILE_LIMIT))
        };
        if length <= PMXCFS_FILE_LIMIT
            || (length <= MAX_FILE_BYTES && !self.is_pmxcfs() && is_past_already()?)
        {
            return Ok(());
        }
        Err(StoreError::WouldNotFit { file: self.dir().join(name) })
    }

    fn try_lock(&self, name: &str) -> Result<Lock<'_>> {
        let path = path_of_lock(name);
        self.check_writable().map_err(|failure| self.write_error(&path, failure))?;
        let (mut channel, held) = match self.holder.take() {
            Some(holder) => holder,
            None => (
                Channel::to_process(self.deadline()).map_err(|failure| self.error("", failure))?,
                0,
            ),
        };
        let taken =
            channel.call(&WorkerRequest::Lock(&path), &self.route.location, self.deadline());
        self.keep_holder(channel, held + usize::from(taken.is_ok()));
        match taken {
            Ok(_) => Ok(Lock { store: self, path, _lease: None }),
            Err(CallError::Os(Errno::EEXIST)) => {
                Err(StoreError::Locked { lock: self.dir().join(path) })
            }
            Err(failure) => Err(self.write_error(&path, failure)),
        }
    }

    fn keep_holder(&self, channel: Channel, held: usize) {
        self.holder.replace((held > 0).then_some((channel, held)));
    }

    /// Whether the file has other content than `expected`, or is about to get it.
    fn is_changing(&self, name: &str, expected: &str) -> Result<bool> {
        let (directory, file) = temporary::split(name);
        // The directory is listed before the file is read: a writer whose temporary file is gone
        // has renamed it by then.
        for other in self.list(directory)? {
            if temporary::is_for(&other, file) && !temporary::is_ours_for(&other, file) {
                let age = self.age(&format!("{directory}/{other}"))?;
                if age.is_some_and(|age| age <= LONGEST_WRITE_SECONDS) {
                    return Ok(true);
                }
            }
        }
        Ok(*self.text(name)? != *expected)
    }

    pub(super) fn write_error(&self, name: &str, failure: CallError) -> StoreError {
        match failure {
            CallError::Os(Errno::EACCES | Errno::EPERM | Errno::EROFS) => {
                StoreError::ReadOnly { dir: self.dir().into() }
            }
            other => self.error(name, other),
        }
    }
}

impl Lock<'_> {
    /// Replaces a file atomically, and creates its parent directories if need be.
    pub fn replace(&self, name: &str, content: &[u8]) -> Result<()> {
        self.stage(name, content)?;
        self.commit(name)
    }

    /// Does the same as [`Self::replace`], for a file that Proxmox also writes without the lock.
    /// Returns false, and leaves the file alone, if its text is no longer `old` or another write is
    /// in progress.
    #[doc(hidden)]
    pub fn replace_if_unchanged(&self, name: &str, old: &str, content: &[u8]) -> Result<bool> {
        if self.store.is_changing(name, old)? {
            return Ok(false);
        }
        self.stage(name, content)?;
        // Writing is slow, so check again. Only a write that starts after this check can still be
        // overwritten.
        if self.store.is_changing(name, old)? {
            return Ok(false);
        }
        self.commit(name).map(|()| true)
    }

    fn stage(&self, name: &str, content: &[u8]) -> Result<()> {
        self.store.check_fits(name, content.len())?;
        let staged = self.call(&WorkerRequest::Stage(name, content));
        staged.map_err(|failure| self.store.write_error(name, failure))
    }

    fn commit(&self, name: &str) -> Result<()> {
        self.call(&WorkerRequest::Commit(name))
            .map_err(|failure| self.store.write_error(name, failure))
    }

    /// Removes a file. A missing file is not an error.
    pub fn remove(&self, name: &str) -> Result<()> {
        match self.call(&WorkerRequest::Remove(name)) {
            Ok(()) | Err(MISSING) => Ok(()),
            Err(failure) => Err(self.store.write_error(name, failure)),
        }
    }

    fn call(&self, request: &WorkerRequest<'_>) -> std::result::Result<(), CallError> {
        let mut holder = self.store.holder.borrow_mut();
        let (channel, _) = holder.as_mut().ok_or(Errno::ENOLCK)?;
        channel.call(request, &self.store.route.location, self.store.deadline()).map(drop)
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        let released = self.call(&WorkerRequest::Unlock(&self.path));
        let Some((mut channel, held)) = self.store.holder.take() else { return };
        // The worker keeps trying as it exits, and at worst the lock expires.
        if released.is_err() {
            channel.close();
        }
        self.store.keep_holder(channel, held - 1);
    }
}
