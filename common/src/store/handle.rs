//! An open store, and reading from it.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use nix::errno::Errno;

use super::channel::Channel;
use super::error::{CallError, MISSING, StoreError, to_store_error};
use super::root::ReadOp;
use super::route::StoreRoute;
use super::{cache, ipc};
use crate::problem::Problem;
use crate::secret::Secret;
use crate::text::Text;

pub(super) type Result<T> = std::result::Result<T, StoreError>;

/// An open store: /etc/pve, or an ordinary directory with the same files. It keeps no file open, so
/// it may be held during a prompt.
pub struct Store {
    pub(super) route: StoreRoute,
    pub(crate) timeout: Duration,
    /// The worker that holds this store's locks, and their number, while there are any.
    pub(super) holder: RefCell<Option<(Channel, usize)>>,
    /// Why pmxcfs cannot be used, if this is the last state from its database.
    pub(super) outage: Option<StoreError>,
    /// The tokens from [`Self::prefetch_tokens`] that are not used yet, each with its expiry.
    pub(super) prefetched: RefCell<HashMap<&'static str, (Vec<u8>, Instant)>>,
}

impl Store {
    /// Opens the store, and fails unless it is up. `timeout` also limits each later call.
    pub fn open(dir: &Path, timeout: Duration) -> Result<Self> {
        let route = StoreRoute::to(dir, deadline_after(timeout));
        let route = route.map_err(|failure| to_store_error(failure, dir, "", timeout))?;
        Ok(Self::by(route, timeout, None))
    }

    pub(super) fn by(route: StoreRoute, timeout: Duration, outage: Option<StoreError>) -> Self {
        Self { route, timeout, outage, holder: RefCell::default(), prefetched: RefCell::default() }
    }

    /// The store's directory.
    pub fn dir(&self) -> &Path {
        &self.route.location.dir
    }

    /// Whether the directory is a FUSE mount rather than an ordinary one.
    pub fn is_pmxcfs(&self) -> bool {
        self.route.location.is_fuse
    }

    /// Whether this is a FUSE mount whose files must be opened, because the IPC serves only
    /// /etc/pve itself.
    pub fn is_fuse_without_ipc(&self) -> bool {
        self.route.is_fuse_without_ipc()
    }

    /// A file's whole content. It is `None` only if the file is missing from a store that is up.
    pub fn read(&self, name: &str) -> Result<Option<Secret>> {
        self.route.read(name, self.deadline()).map_err(|failure| self.error(name, failure))
    }

    /// A file's content as text. A missing file is empty.
    pub fn text(&self, name: &str) -> Result<Text> {
        Text::decode(name, self.read(name)?.unwrap_or_default())
            .map_err(|problem| self.damaged(problem))
    }

    /// The result of `parse` for [`Self::text`]. It must depend only on the text, since after
    /// [`super::keep_parsed_files`] it is reused while the file stays the same.
    pub fn parsed<T: Any + Send + Sync>(
        &self,
        name: &str,
        parse: impl FnOnce(Arc<Text>) -> T,
    ) -> Result<Arc<T>> {
        if !cache::keeps_parsed_files() {
            return Ok(Arc::new(parse(Arc::new(self.text(name)?))));
        }
        cache::parsed((self.dir(), name), self.token(name)?, || self.text(name), parse)
    }

    /// A change marker: a few bytes that change whenever the file does, and may change once more
    /// soon after. A missing file has none, unless pmxcfs counts its changes.
    pub fn stamp(&self, name: &str) -> Result<Option<Secret>> {
        self.unless_missing(name, self.route.stamp(name, self.deadline()))
    }

    /// The target of a symbolic link, or `None` if there is no such link.
    pub fn link_target(&self, name: &str) -> Result<Option<PathBuf>> {
        let target = match self.route.query(ReadOp::LinkTarget, name, self.deadline()) {
            Err(CallError::Os(Errno::EINVAL)) => None,
            other => self.unless_missing(name, other)?,
        };
        Ok(target.map(|target| OsStr::from_bytes(&target).into()))
    }

    /// Whether there is a cluster log, which needs pmxcfs's IPC.
    pub fn has_cluster_log(&self) -> bool {
        self.route.uses_ipc()
    }

    /// Adds a line to the cluster log, if there is one. `priority` is syslog's.
    pub fn log_to_cluster(&self, priority: u8, user: &str, message: &str) -> Result<()> {
        if !self.has_cluster_log() {
            return Ok(());
        }
        ipc::log(priority, [user, "pveauth", message], self.deadline())
            .map_err(|failure| self.error(".clusterlog", failure))
    }

    /// The same problem, with the full path of its file.
    pub fn locate(&self, problem: Problem) -> Problem {
        Problem { file: self.dir().join(&problem.file).to_string_lossy().into_owned(), ..problem }
    }

    /// An error for damage in one of the store's files.
    pub fn damaged(&self, problem: Problem) -> StoreError {
        StoreError::Damaged(self.locate(problem))
    }

    /// Refuses a write to the last state, as on a node without quorum.
    pub(super) fn check_writable(&self) -> std::result::Result<(), CallError> {
        if self.outage.is_some() { Err(Errno::EROFS.into()) } else { Ok(()) }
    }

    pub(super) fn deadline(&self) -> Instant {
        deadline_after(self.timeout)
    }

    pub(super) fn error(&self, name: &str, failure: CallError) -> StoreError {
        to_store_error(failure, self.dir(), name, self.timeout)
    }

    pub(super) fn unless_missing(
        &self,
        name: &str,
        result: std::result::Result<Secret, CallError>,
    ) -> Result<Option<Secret>> {
        match result {
            Err(MISSING) => Ok(None),
            other => other.map(Some).map_err(|failure| self.error(name, failure)),
        }
    }
}

pub(super) fn deadline_after(timeout: Duration) -> Instant {
    Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()))
}
