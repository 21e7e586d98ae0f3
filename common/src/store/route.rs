//! Picks the transport by which a store is read, and reads through it.

use std::borrow::Cow;
use std::path::Path;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use serde_json::value::RawValue;

use super::channel::Channel;
use super::error::{CallError, MISSING};
use super::mounts::{FileSystem, PMXCFS_MOUNT_POINT, file_system_of};
use super::root::{ReadOp, StoreDir, StoreLocation, identify};
use super::temporary::{self, Absence, GapSigns};
use super::worker::WorkerRequest;
use super::{database, ipc};
use crate::secret::Secret;

/// The pause between two reads of a file that is changing.
const PAUSE: Duration = Duration::from_millis(1);

/// The means by which a store is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum StoreTransport {
    /// Plain system calls, for a local directory, which cannot freeze.
    Direct,
    /// A worker, for a mount that can freeze. It is never the pmxcfs at /etc/pve.
    Mount,
    /// pmxcfs's IPC.
    Ipc,
    /// pmxcfs's database, while pmxcfs is down. It cannot be written.
    Database,
}

/// A store's location, and the transport by which it is read.
pub(super) struct StoreRoute {
    pub location: StoreLocation,
    transport: StoreTransport,
}

impl StoreRoute {
    /// Picks the transport for a directory. Fails unless the store is up.
    pub(super) fn to(dir: &Path, deadline: Instant) -> Result<Self, CallError> {
        let mount_point = Path::new(PMXCFS_MOUNT_POINT);
        // Another path may lead through a mount that is frozen.
        let (device, inode) =
            if dir == mount_point { identify(dir)? } else { identify_in_worker(dir, deadline)? };
        // Without /proc, assume FUSE: the most careful transport that does not trust the IPC.
        let file_system = file_system_of(device).unwrap_or(FileSystem::Fuse);
        let has_ipc = file_system == FileSystem::Pmxcfs
            && (dir == mount_point || identify(mount_point)? == (device, inode));
        let transport = match file_system {
            _ if has_ipc => StoreTransport::Ipc,
            FileSystem::Local => StoreTransport::Direct,
            _ => StoreTransport::Mount,
        };
        let location =
            StoreLocation { dir: dir.into(), device, is_fuse: file_system >= FileSystem::Fuse };
        let route = Self { location, transport };
        if has_ipc {
            route.connect(deadline)?;
        } else {
            route.query(ReadOp::Check, "", deadline)?;
        }
        Ok(route)
    }

    /// The route to pmxcfs's database. Fails unless that is intact.
    pub(super) fn to_database(deadline: Instant) -> Result<Self, CallError> {
        // pmxcfs may have stopped in the middle of a rename, so the rules for a mount apply.
        let location = StoreLocation { dir: PMXCFS_MOUNT_POINT.into(), device: 0, is_fuse: true };
        let route = Self { location, transport: StoreTransport::Database };
        route.query(ReadOp::Check, "", deadline).map(|_| route)
    }

    /// Connects to the IPC. There is no fallback, since opening Proxmox's files can make Proxmox
    /// skip a second factor.
    fn connect(&self, deadline: Instant) -> Result<(), CallError> {
        match ipc::ensure_connected(deadline) {
            Err(CallError::NoIpc(_)) => {}
            other => return other,
        }
        // A stat that bypasses the kernel's cache tells whether pmxcfs is down. While pmxcfs
        // starts, the mount answers only once the IPC does.
        let check = WorkerRequest::ReadOp(ReadOp::Modified, ".");
        Channel::to_process(deadline)?.call(&check, &self.location, deadline)?;
        ipc::ensure_connected(deadline)
    }

    pub(super) fn uses_ipc(&self) -> bool {
        self.transport == StoreTransport::Ipc
    }

    pub(super) fn is_fuse_without_ipc(&self) -> bool {
        self.transport == StoreTransport::Mount && self.location.is_fuse
    }

    /// A file's whole content. It is `None` only once it is certain that the file is not being
    /// replaced.
    pub(super) fn read(&self, name: &str, deadline: Instant) -> Result<Option<Secret>, CallError> {
        let mut absence = Absence::default();
        loop {
            let failure = match self.read_once(name, deadline) {
                Ok(content) => return Ok(Some(content)),
                Err(MISSING) if !self.location.is_fuse => return Ok(None),
                Err(MISSING) => match self.signs_of_a_gap(name, deadline)? {
                    signs if absence.is_certain(&signs, Instant::now()) => return Ok(None),
                    GapSigns::Both => CallError::HalfReplaced,
                    _ => CallError::ChangedWhileRead,
                },
                Err(CallError::ChangedWhileRead) => {
                    absence = Absence::default();
                    CallError::ChangedWhileRead
                }
                Err(other) => return Err(other),
            };
            // Stop ahead of the deadline, so that the last attempt does not time out and get
            // reported as a frozen store.
            if Instant::now() + PAUSE * 50 >= deadline {
                return Err(failure);
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Fails with [`MISSING`] unless the file exists. The file is not opened. Through the IPC, this
    /// also gives its content.
    pub(super) fn probe(&self, name: &str, deadline: Instant) -> Result<Secret, CallError> {
        match self.transport {
            StoreTransport::Ipc => ipc::read(name, deadline),
            StoreTransport::Direct | StoreTransport::Mount | StoreTransport::Database => {
                self.query(ReadOp::Modified, name, deadline)
            }
        }
    }

    /// pmxcfs's version counter for each file that has one, if the IPC is in use.
    pub(super) fn counters(
        &self,
        names: &[&str],
        deadline: Instant,
    ) -> Result<Vec<Option<Vec<u8>>>, CallError> {
        if self.transport != StoreTransport::Ipc || !names.iter().copied().any(may_be_counted) {
            return Ok(vec![None; names.len()]);
        }
        let (session, version) = ipc::version(deadline)?;
        let in_session = |count: Option<String>| Some(format!("{session} {}", count?).into());
        Ok(counters_of(&version, names).into_iter().map(in_session).collect())
    }

    /// Bytes that are sure to change with the file, for the cache. Gives `None` if only reading the
    /// file would tell.
    pub(super) fn token(
        &self,
        name: &str,
        deadline: Instant,
    ) -> Result<Option<Vec<u8>>, CallError> {
        match self.transport {
            StoreTransport::Ipc | StoreTransport::Mount | StoreTransport::Database => {
                Ok(self.counters(&[name], deadline)?.pop().flatten())
            }
            StoreTransport::Direct => match self.query(ReadOp::Stamp, name, deadline) {
                Err(MISSING) => Ok(None),
                stamp => Ok(Some(Vec::from(stamp?)).filter(|stamp| stamp.first() == Some(&1))),
            },
        }
    }

    /// Bytes that change with the file, and once more when a further change is sure to show.
    pub(super) fn stamp(&self, name: &str, deadline: Instant) -> Result<Secret, CallError> {
        let counter = match self.transport {
            StoreTransport::Ipc => self.token(name, deadline)?,
            StoreTransport::Mount => self.counter_in_file(name, deadline)?.map(Vec::from),
            StoreTransport::Direct | StoreTransport::Database => None,
        };
        counter.map_or_else(|| self.query(ReadOp::Stamp, name, deadline), |count| Ok(count.into()))
    }

    pub(super) fn query(
        &self,
        query: ReadOp,
        name: &str,
        deadline: Instant,
    ) -> Result<Secret, CallError> {
        let mut worker = match self.transport {
            StoreTransport::Direct => return StoreDir::open(&self.location)?.run(query, name),
            StoreTransport::Database => {
                return database::run(Path::new(database::DATABASE), query, name, deadline);
            }
            StoreTransport::Mount => Channel::to_process(deadline)?,
            // pmxcfs has just answered, and these calls wait for no other node.
            StoreTransport::Ipc => Channel::to_thread(deadline)?,
        };
        worker.call(&WorkerRequest::ReadOp(query, name), &self.location, deadline)
    }

    fn read_once(&self, name: &str, deadline: Instant) -> Result<Secret, CallError> {
        if self.transport == StoreTransport::Ipc {
            return ipc::read(name, deadline);
        }
        // pmxcfs generates its dot files as they are opened, and nobody replaces them.
        if !self.is_fuse_without_ipc() || name.starts_with('.') {
            return self.query(ReadOp::Read, name, deadline);
        }
        // pmxcfs reads by path, so another node's rename can splice two files.
        let before = self.counter_in_file(name, deadline)?;
        let content = self.query(ReadOp::Read, name, deadline)?;
        let is_whole = match before {
            Some(_) => self.counter_in_file(name, deadline)? == before,
            None => self.query(ReadOp::Read, name, deadline)? == content,
        };
        if is_whole { Ok(content) } else { Err(CallError::ChangedWhileRead) }
    }

    fn counter_in_file(&self, name: &str, deadline: Instant) -> Result<Option<String>, CallError> {
        loop {
            match self.query(ReadOp::Read, ".version", deadline) {
                Err(MISSING) => return Ok(None),
                Err(CallError::ChangedWhileRead) if Instant::now() < deadline => {}
                version => return Ok(counters_of(&version?, &[name]).pop().flatten()),
            }
        }
    }

    fn signs_of_a_gap(&self, name: &str, deadline: Instant) -> Result<GapSigns, CallError> {
        let (directory, file) = temporary::split(name);
        match self.query(ReadOp::List, directory, deadline) {
            Err(MISSING) => Ok(GapSigns::None),
            listing => Ok(temporary::signs(&listing?, file)),
        }
    }
}

/// The device and inode of a directory, asked by a worker, since the path may lead through a frozen
/// mount.
fn identify_in_worker(dir: &Path, deadline: Instant) -> Result<(u64, u64), CallError> {
    let location = StoreLocation { dir: dir.into(), device: 0, is_fuse: false };
    let reply =
        Channel::to_thread(deadline)?.call(&WorkerRequest::Identify, &location, deadline)?;
    let number = |bytes: Option<&[u8; 8]>| bytes.map(|bytes| u64::from_ne_bytes(*bytes));
    number(reply.first_chunk()).zip(number(reply.last_chunk())).ok_or(CallError::Down)
}

/// Whether `.version` may have a counter for this file. It has none for pveauth's own files.
fn may_be_counted(name: &str) -> bool {
    !name.starts_with("priv/pveauth/")
}

/// For each file, text from `.version` that changes whenever the file does, or `None` if pmxcfs has
/// no counter for it.
fn counters_of(version: &[u8], names: &[&str]) -> Vec<Option<String>> {
    let counters: HashMap<Cow<'_, str>, &RawValue> =
        serde_json::from_slice(version).unwrap_or_default();
    let counter =
        |name: &&str| Some(format!("{} {}", counters.get("starttime")?, counters.get(*name)?));
    names.iter().map(counter).collect()
}
