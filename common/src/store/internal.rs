//! What only pveauth's other crates need of the store: its last state during an outage, small
//! records that need no lock, and the removal of temporary files that crashed writers left.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use xxhash_rust::xxh3::xxh3_64;

use super::channel::Channel;
use super::error::{CallError, MISSING, StoreError, to_store_error};
use super::handle::{Result, Store, deadline_after};
use super::mounts::PMXCFS_MOUNT_POINT;
use super::root::ReadOp;
use super::route::StoreRoute;
use super::temporary;
use super::worker::WorkerRequest;
use crate::secret::Secret;

pub use super::database::DATABASE;
pub use super::error::{SHARED_MEMORY, free_shared_memory};
pub use super::ipc::disconnect_if_idle_for;
pub use super::lock::path_of_lock;
pub use super::writes::EXPIRY_SECONDS as LOCK_EXPIRY_SECONDS;

/// The factor by which an exclusive create may exceed the timeout. When a node dies, every write
/// waits until corosync has formed a new membership. That takes about ten seconds, as long as the
/// default timeout.
const TIMEOUTS_FOR_A_CREATE: u32 = 3;
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const PREFETCH_LIFETIME: Duration = Duration::from_millis(5);

/// The directories in which pveauth replaces files.
const WRITTEN_DIRECTORIES: [&str; 4] = [".", "priv", "priv/pveauth", "priv/realm"];
/// The age at which a temporary file is removed. No writer renames one after its lock has expired,
/// and the rest allows for clocks that differ.
const LEFTOVER_SECONDS: u64 = 2 * LOCK_EXPIRY_SECONDS;

#[doc(hidden)]
impl Store {
    /// Opens the state that pmxcfs last saved on this node. It behaves as a node without quorum.
    /// `outage` is why pmxcfs itself cannot be used.
    pub fn open_last_state(outage: StoreError, timeout: Duration) -> Result<Self> {
        let route =
            StoreRoute::to_database(deadline_after(timeout)).map_err(
                |failure| match to_store_error(failure, Path::new(PMXCFS_MOUNT_POINT), "", timeout)
                {
                    StoreError::Damaged(mut problem) => {
                        problem.what = format!("{}, and {}", problem.what, outage.summary());
                        StoreError::Damaged(problem)
                    }
                    other => other,
                },
            )?;
        Ok(Self::by(route, timeout, Some(outage)))
    }

    /// Why pmxcfs cannot be used, if this store is from [`Self::open_last_state`].
    pub fn outage(&self) -> Option<&StoreError> {
        self.outage.as_ref()
    }

    /// The same store, with another limit on each call.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The names in a directory, sorted. A missing directory has none.
    pub fn list(&self, directory: &str) -> Result<Vec<String>> {
        let listing = self.route.query(ReadOp::List, directory, self.deadline());
        let listing = self.unless_missing(directory, listing)?.unwrap_or_default();
        let mut names: Vec<String> = temporary::names(&listing).map(Into::into).collect();
        names.sort_unstable();
        Ok(names)
    }

    /// Whether a file exists. Use it only for files that are never replaced, since a file can be
    /// missing for a moment during a rename.
    pub fn exists(&self, name: &str) -> Result<bool> {
        Ok(self.unless_missing(name, self.route.probe(name, self.deadline()))?.is_some())
    }

    /// The seconds since a file or a lock was last changed, or `None` if it is missing. Its time is
    /// from the writer's clock, which may also be ahead.
    pub fn age(&self, name: &str) -> Result<Option<u64>> {
        let time = self.route.query(ReadOp::Modified, name, self.deadline());
        let time = self.unless_missing(name, time)?;
        let time = time.and_then(|time| time.first_chunk().copied()).map(u64::from_ne_bytes);
        Ok(time.map(|time| time.abs_diff(crate::clock::now())))
    }

    /// Bytes that are sure to differ once the file has changed, or `None` if only reading it would
    /// tell. Take them before the file is read.
    pub fn token(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let prefetched = self.prefetched.borrow_mut().remove(name);
        if let Some((token, _)) = prefetched.filter(|(_, expiry)| Instant::now() < *expiry) {
            return Ok(Some(token));
        }
        self.route.token(name, self.deadline()).map_err(|failure| self.error(name, failure))
    }

    /// Takes the tokens of files that are about to be read, in one request to pmxcfs. The next read
    /// of each, if it follows at once, gives a state that is no older than this call. So name no
    /// file that is read after a write or under a lock, as tfa.cfg is.
    pub fn prefetch_tokens(&self, names: &[&'static str]) -> Result<()> {
        let expiry = Instant::now() + PREFETCH_LIFETIME;
        let counters = self.route.counters(names, self.deadline());
        let counters = counters.map_err(|failure| self.error(".version", failure))?;
        let tokens = names.iter().zip(counters);
        self.prefetched
            .replace(tokens.filter_map(|(name, token)| Some((*name, (token?, expiry)))).collect());
        Ok(())
    }

    /// A stamp for each of several small files, for a poll. On pmxcfs it takes one request for all
    /// counters, and a hash for a file that has none: the IPC costs much less than the mount.
    pub fn stamps(&self, names: &[&str]) -> Result<Vec<Option<Secret>>> {
        let counters = self.route.counters(names, self.deadline());
        let counters = counters.map_err(|failure| self.error(".version", failure))?;
        let stamp = |(name, counter): (&&str, Option<Vec<u8>>)| match counter {
            Some(counter) => Ok(Some(counter.into())),
            None if self.route.uses_ipc() => {
                let content = self.unless_missing(name, self.route.probe(name, self.deadline()))?;
                Ok(content.map(|content| xxh3_64(&content).to_ne_bytes().as_slice().into()))
            }
            None => self.stamp(name),
        };
        names.iter().zip(counters).map(stamp).collect()
    }

    /// Creates an empty file without a lock, and returns false if it exists already. Of all callers
    /// on all nodes, exactly one gets true. After that, this node has every earlier write of the
    /// cluster.
    pub fn create_exclusively(&self, name: &str) -> Result<bool> {
        let deadline = deadline_after(self.timeout.saturating_mul(TIMEOUTS_FOR_A_CREATE));
        loop {
            match self.call_without_lock(&WorkerRequest::Create(name), deadline) {
                Ok(()) => return Ok(true),
                Err(CallError::Os(Errno::EEXIST)) => return Ok(false),
                // pmxcfs has lost corosync, and does not know yet whether it has quorum.
                Err(CallError::Os(Errno::EBUSY)) if Instant::now() + BUSY_PAUSE < deadline => {
                    std::thread::sleep(BUSY_PAUSE);
                }
                Err(failure) => return Err(self.write_error(name, failure)),
            }
        }
    }

    /// Removes a file that no lock guards. A missing file is not an error.
    pub fn remove_without_lock(&self, name: &str) -> Result<()> {
        match self.call_without_lock(&WorkerRequest::Discard(name), self.deadline()) {
            Ok(()) | Err(MISSING) => Ok(()),
            Err(failure) => Err(self.write_error(name, failure)),
        }
    }

    /// Removes the temporary files that crashed pveauth writers left.
    pub fn remove_leftovers(&self) -> Result<()> {
        for directory in WRITTEN_DIRECTORIES {
            let names = self.list(directory)?;
            for name in names.iter().filter(|name| temporary::target_of_ours(name).is_some()) {
                if temporary::is_the_only_copy(name, names.iter().map(String::as_str)) {
                    continue;
                }
                let path = format!("{directory}/{name}");
                if self.age(&path)?.is_some_and(|age| age > LEFTOVER_SECONDS) {
                    self.remove_without_lock(&path)?;
                }
            }
        }
        Ok(())
    }

    fn call_without_lock(
        &self,
        request: &WorkerRequest<'_>,
        deadline: Instant,
    ) -> std::result::Result<(), CallError> {
        self.check_writable()?;
        Channel::to_process(deadline)?.call(request, &self.route.location, deadline).map(drop)
    }
}
