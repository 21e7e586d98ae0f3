//! Picks the way to read a store, and reads by it.

use std::borrow::Cow;
use std::path::Path;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use serde_json::value::RawValue;

use super::channel::Channel;
use super::error::{Failure, MISSING};
use super::ipc;
use super::mounts::{FileSystem, PMXCFS_MOUNT_POINT, file_system_of};
use super::root::{Place, Query, Root, identify};
use super::temporary::{self, Absence, Signs};
use super::worker::Request;
use crate::secret::Secret;

/// Between two reads of a file that is changing.
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    /// A local directory, which cannot freeze.
    Direct,
    /// A mount that can, through a worker. It is never /etc/pve's pmxcfs.
    Mount,
    Ipc,
}

pub(super) struct Route {
    pub place: Place,
    way: Way,
}

impl Route {
    /// Fails unless the store is up.
    pub(super) fn to(dir: &Path, deadline: Instant) -> Result<Self, Failure> {
        let mount_point = Path::new(PMXCFS_MOUNT_POINT);
        // Another path may lead through a mount that is frozen.
        let (device, inode) =
            if dir == mount_point { identify(dir)? } else { identify_aside(dir, deadline)? };
        // Without /proc, the most careful way that needs no trust.
        let file_system = file_system_of(device).unwrap_or(FileSystem::Fuse);
        let has_ipc = file_system == FileSystem::Pmxcfs
            && (dir == mount_point || identify(mount_point)? == (device, inode));
        let way = match file_system {
            _ if has_ipc => Way::Ipc,
            FileSystem::Local => Way::Direct,
            _ => Way::Mount,
        };
        let place = Place { dir: dir.into(), device, is_fuse: file_system >= FileSystem::Fuse };
        let route = Self { place, way };
        if has_ipc {
            route.connect(deadline)?;
        } else {
            route.query(Query::Check, "", deadline)?;
        }
        Ok(route)
    }

    /// There is no way round the IPC: to open Proxmox's files can make it skip a second factor.
    fn connect(&self, deadline: Instant) -> Result<(), Failure> {
        match ipc::reach(deadline) {
            Err(Failure::NoIpc(_)) => {}
            other => return other,
        }
        // A status that the kernel has not cached tells whether pmxcfs is down. While that starts,
        // the mount answers only once the IPC does.
        let check = Request::Query(Query::Modified, ".");
        Channel::to_process(deadline)?.call(&check, &self.place, deadline)?;
        ipc::reach(deadline)
    }

    pub(super) fn uses_ipc(&self) -> bool {
        self.way == Way::Ipc
    }

    pub(super) fn is_fuse_without_ipc(&self) -> bool {
        self.way == Way::Mount && self.place.is_fuse
    }

    /// A whole file. `None` only once a gap is ruled out.
    pub(super) fn read(&self, name: &str, deadline: Instant) -> Result<Option<Secret>, Failure> {
        let mut absence = Absence::default();
        loop {
            let obstacle = match self.read_once(name, deadline) {
                Ok(content) => return Ok(Some(content)),
                Err(MISSING) if !self.place.is_fuse => return Ok(None),
                Err(MISSING) => match self.signs_of_a_gap(name, deadline)? {
                    signs if absence.is_certain(&signs, Instant::now()) => return Ok(None),
                    Signs::Both => Failure::HalfReplaced,
                    _ => Failure::Cut,
                },
                Err(Failure::Cut) => {
                    absence = Absence::default();
                    Failure::Cut
                }
                Err(other) => return Err(other),
            };
            // Ahead of the deadline, so that the last try is not cut short and reported as a freeze.
            if Instant::now() + PAUSE * 50 >= deadline {
                return Err(obstacle);
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// Fails with [`MISSING`] unless the file is there. It is not opened. The IPC gives its content.
    pub(super) fn probe(&self, name: &str, deadline: Instant) -> Result<Secret, Failure> {
        match self.way {
            Way::Ipc => ipc::read(name, deadline),
            Way::Direct | Way::Mount => self.query(Query::Modified, name, deadline),
        }
    }

    /// pmxcfs's counter for each file that has one, if it can be asked by the IPC.
    pub(super) fn counters(
        &self,
        names: &[&str],
        deadline: Instant,
    ) -> Result<Vec<Option<Vec<u8>>>, Failure> {
        if self.way != Way::Ipc || !names.iter().copied().any(may_be_counted) {
            return Ok(vec![None; names.len()]);
        }
        let (session, version) = ipc::version(deadline)?;
        let in_session = |count: Option<String>| Some(format!("{session} {}", count?).into());
        Ok(counters_of(&version, names).into_iter().map(in_session).collect())
    }

    /// Bytes that are sure to change with the file. `None` if only reading it would tell.
    pub(super) fn token(&self, name: &str, deadline: Instant) -> Result<Option<Vec<u8>>, Failure> {
        match self.way {
            Way::Ipc | Way::Mount => Ok(self.counters(&[name], deadline)?.pop().flatten()),
            Way::Direct => match self.query(Query::Stamp, name, deadline) {
                Err(MISSING) => Ok(None),
                stamp => Ok(Some(Vec::from(stamp?)).filter(|stamp| stamp.first() == Some(&1))),
            },
        }
    }

    /// Changes with the file, and once more when a further change is sure to show.
    pub(super) fn stamp(&self, name: &str, deadline: Instant) -> Result<Secret, Failure> {
        let counter = match self.way {
            Way::Ipc => self.token(name, deadline)?,
            Way::Mount => self.counter_in_file(name, deadline)?.map(Vec::from),
            Way::Direct => None,
        };
        counter.map_or_else(|| self.query(Query::Stamp, name, deadline), |count| Ok(count.into()))
    }

    pub(super) fn query(
        &self,
        query: Query,
        name: &str,
        deadline: Instant,
    ) -> Result<Secret, Failure> {
        let mut worker = match self.way {
            Way::Direct => return Root::open(&self.place)?.answer(query, name),
            Way::Mount => Channel::to_process(deadline)?,
            // pmxcfs has just answered, and these calls wait for no other node.
            Way::Ipc => Channel::to_thread(deadline)?,
        };
        worker.call(&Request::Query(query, name), &self.place, deadline)
    }

    fn read_once(&self, name: &str, deadline: Instant) -> Result<Secret, Failure> {
        if self.way == Way::Ipc {
            return ipc::read(name, deadline);
        }
        // pmxcfs makes these up as they are opened, and nobody replaces them.
        if !self.place.is_fuse || name.starts_with('.') {
            return self.query(Query::Read, name, deadline);
        }
        // pmxcfs reads by path, so another node's rename can splice two files.
        let before = self.counter_in_file(name, deadline)?;
        let content = self.query(Query::Read, name, deadline)?;
        let is_whole = match before {
            Some(_) => self.counter_in_file(name, deadline)? == before,
            None => self.query(Query::Read, name, deadline)? == content,
        };
        if is_whole { Ok(content) } else { Err(Failure::Cut) }
    }

    fn counter_in_file(&self, name: &str, deadline: Instant) -> Result<Option<String>, Failure> {
        loop {
            match self.query(Query::Read, ".version", deadline) {
                Err(MISSING) => return Ok(None),
                Err(Failure::Cut) if Instant::now() < deadline => {}
                version => return Ok(counters_of(&version?, &[name]).pop().flatten()),
            }
        }
    }

    fn signs_of_a_gap(&self, name: &str, deadline: Instant) -> Result<Signs, Failure> {
        let (directory, file) = temporary::split(name);
        match self.query(Query::List, directory, deadline) {
            Err(MISSING) => Ok(Signs::None),
            listing => Ok(temporary::signs(&listing?, file)),
        }
    }
}

fn identify_aside(dir: &Path, deadline: Instant) -> Result<(u64, u64), Failure> {
    let place = Place { dir: dir.into(), device: 0, is_fuse: false };
    let reply = Channel::to_thread(deadline)?.call(&Request::Identify, &place, deadline)?;
    let number = |bytes: Option<&[u8; 8]>| bytes.map(|bytes| u64::from_ne_bytes(*bytes));
    number(reply.first_chunk()).zip(number(reply.last_chunk())).ok_or(Failure::Down)
}

/// Our own files have no counter, so there is no need to ask.
fn may_be_counted(name: &str) -> bool {
    !name.starts_with("priv/pveauth/")
}

/// For each file, text that changes whenever it does. `None` if pmxcfs does not count for it.
fn counters_of(version: &[u8], names: &[&str]) -> Vec<Option<String>> {
    let counters: HashMap<Cow<'_, str>, &RawValue> =
        serde_json::from_slice(version).unwrap_or_default();
    let counter =
        |name: &&str| Some(format!("{} {}", counters.get("starttime")?, counters.get(*name)?));
    names.iter().map(counter).collect()
}
