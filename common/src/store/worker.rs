//! The worker, a thread or a process that makes the calls that can hang and holds the store's locks,
//! and the requests that it takes.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::sys::stat::{Mode, umask};

use super::error::Failure;
use super::root::{Place, Query, Root, identify};
use super::writes::{self, Locks};
use crate::link::{Frame, Link};
use crate::secret::Secret;
use crate::text::MAX_FILE_BYTES;

/// While it holds a lock, a worker looks this often whether its parent still runs.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// The longest that a worker holds a lock, or a reply, for a parent that says nothing.
const IDLE_LIMIT: Duration = Duration::from_secs(100);

/// The whole life of a worker process, whose standard input is the socket to its parent.
pub fn run_worker_process() {
    // It ends when its parent does, but not in the middle of a write.
    let _ = SigSet::all().thread_block();
    let _ = nix::sys::prctl::set_name(c"pveauth-store");
    let _ = nix::sys::prctl::set_dumpable(false);
    umask(Mode::from_bits_truncate(0o022));
    if let Ok(socket) = std::io::stdin().as_fd().try_clone_to_owned() {
        work(socket, parent_is_stopped);
    }
}

/// Answers requests until the store hangs up, or stalls with a lock. The locks are released then.
pub(super) fn work(socket: OwnedFd, is_stalled: fn() -> bool) {
    // In this order, so that the store learns of the end before any wait to release a lock.
    let mut locks = Locks::default();
    let link = Link::new(socket, MAX_MESSAGE_BYTES);
    loop {
        let deadline = Instant::now() + IDLE_LIMIT;
        while !locks.is_empty() && !link.is_readable(Instant::now() + WATCH_INTERVAL) {
            if is_stalled() || Instant::now() > deadline {
                return;
            }
        }
        while !link.is_readable(Instant::now() + IDLE_LIMIT) {}
        let Ok(frame) = link.receive(Instant::now() + WATCH_INTERVAL * 20) else { return };
        let Some((request, place)) = Request::from_frame(&frame) else { return };
        let reply = frame_of_reply(&answer(&request, &place, &mut locks, &link));
        if link.send(&reply, Instant::now() + IDLE_LIMIT).is_err() {
            return;
        }
    }
}

fn answer(
    request: &Request<'_>,
    place: &Place,
    locks: &mut Locks,
    link: &Link,
) -> Result<Secret, Failure> {
    // The store says nothing while it waits, so news means that it gave up and reported a failure.
    let is_abandoned = || link.is_readable(Instant::now());
    match *request {
        Request::Identify => {
            let (device, inode) = identify(&place.dir)?;
            return Ok([device, inode].map(u64::to_ne_bytes).as_flattened().into());
        }
        Request::Query(query, name) => return Root::open(place)?.answer(query, name),
        Request::Lock(path) => locks.take(place, path)?,
        Request::Unlock(path) => locks.release(path)?,
        Request::Stage(name, content) => writes::stage(locks, name, content)?,
        Request::Commit(name) => writes::commit(locks, name, is_abandoned)?,
        Request::Remove(name) => writes::remove(locks.root()?, name)?,
        Request::Create(name) => writes::create(&Root::open(place)?, name)?,
        Request::Discard(name) => writes::remove(&Root::open(place)?, name)?,
    }
    Ok(Secret::default())
}

fn parent_is_stopped() -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/stat", nix::unistd::getppid()));
    status.is_ok_and(|line| line.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('T')))
}

/// A file, and room for paths.
pub(super) const MAX_MESSAGE_BYTES: usize = MAX_FILE_BYTES + (16 << 10);

const QUERIES: [Query; 6] =
    [Query::Check, Query::Read, Query::Stamp, Query::LinkTarget, Query::List, Query::Modified];

/// The names are below the store's directory.
pub(super) enum Request<'a> {
    /// The directory's device and inode.
    Identify,
    Query(Query, &'a str),
    /// One try, which fails with EEXIST if another holds the lock.
    Lock(&'a str),
    Unlock(&'a str),
    /// Writes a file's next content beside it.
    Stage(&'a str, &'a [u8]),
    /// Renames that into place.
    Commit(&'a str),
    Remove(&'a str),
    /// An exclusive create of an empty file, which takes no lock.
    Create(&'a str),
    /// A removal that takes no lock.
    Discard(&'a str),
}

impl<'a> Request<'a> {
    pub(super) fn to_frame(&self, place: &Place) -> Frame {
        let (kind, name, content): (u8, &str, &[u8]) = match *self {
            Self::Identify => (b'i', "", b""),
            Self::Query(query, name) => (query as u8, name, b""),
            Self::Lock(name) => (b'l', name, b""),
            Self::Unlock(name) => (b'u', name, b""),
            Self::Stage(name, content) => (b's', name, content),
            Self::Commit(name) => (b'm', name, b""),
            Self::Create(name) => (b'c', name, b""),
            Self::Discard(name) => (b'd', name, b""),
            Self::Remove(name) => (b'r', name, b""),
        };
        let (dir, device) = (place.dir.as_os_str().as_bytes(), place.device.to_ne_bytes());
        Frame::new(kind, &[dir, &device, &[place.is_fuse.into()], name.as_bytes(), content])
    }

    fn from_frame(frame: &'a Frame) -> Option<(Self, Place)> {
        let (kind, fields) = frame.parts()?;
        let [dir, device, is_fuse, name, content] = fields[..] else { return None };
        let name = std::str::from_utf8(name).ok()?;
        let request = match kind {
            b'i' => Self::Identify,
            b'l' => Self::Lock(name),
            b'u' => Self::Unlock(name),
            b's' => Self::Stage(name, content),
            b'm' => Self::Commit(name),
            b'c' => Self::Create(name),
            b'd' => Self::Discard(name),
            b'r' => Self::Remove(name),
            _ => Self::Query(QUERIES.into_iter().find(|query| *query as u8 == kind)?, name),
        };
        let device = u64::from_ne_bytes(device.try_into().ok()?);
        Some((
            request,
            Place { dir: OsStr::from_bytes(dir).into(), device, is_fuse: is_fuse == [1] },
        ))
    }
}

fn frame_of_reply(reply: &Result<Secret, Failure>) -> Frame {
    match reply {
        Ok(content) => Frame::new(b'+', &[content]),
        Err(failure) => Frame::new(b'-', &[&failure.number().to_ne_bytes()]),
    }
}

pub(super) fn reply_in(frame: &Frame) -> Result<Secret, Failure> {
    let (kind, fields) = frame.parts().ok_or(Errno::EBADMSG)?;
    match (kind, &fields[..]) {
        (b'+', [content]) => Ok((*content).into()),
        (b'-', [[a, b, c, d]]) => Err(Failure::numbered(i32::from_ne_bytes([*a, *b, *c, *d]))),
        _ => Err(Errno::EBADMSG.into()),
    }
}
