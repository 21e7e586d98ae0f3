//! The worker, a thread or a process that makes the calls that can hang and holds the store's locks,
//! and the requests that it takes.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::sys::stat::{Mode, umask};

use super::error::CallError;
use super::root::{ReadOp, StoreDir, StoreLocation, identify};
use super::writes::{self, Locks};
use crate::link::{Frame, Link};
use crate::secret::Secret;
use crate::text::MAX_FILE_BYTES;

/// The interval at which a worker that holds a lock checks whether its parent is stopped.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// The longest time that a worker holds a lock, or a reply, for a parent that sends nothing.
const IDLE_LIMIT: Duration = Duration::from_secs(100);

/// The main function of a worker process. Its standard input is the socket to its parent.
pub fn run_worker_process() {
    // All signals are blocked: the worker exits when its parent does, but never in the middle of a
    // write.
    let _ = SigSet::all().thread_block();
    let _ = nix::sys::prctl::set_name(c"pveauth-store");
    let _ = nix::sys::prctl::set_dumpable(false);
    umask(Mode::from_bits_truncate(0o022));
    if let Ok(socket) = std::io::stdin().as_fd().try_clone_to_owned() {
        work(socket, parent_is_stopped);
    }
}

/// Handles requests until the parent closes the socket, or stalls while a lock is held. The locks
/// are released then.
pub(super) fn work(socket: OwnedFd, is_stalled: fn() -> bool) {
    // The link is dropped before the locks, so that the parent sees the end before any wait to
    // release a lock.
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
        let Some((request, location)) = WorkerRequest::from_frame(&frame) else { return };
        let reply = encode_reply(&handle(&request, &location, &mut locks, &link));
        if link.send(&reply, Instant::now() + IDLE_LIMIT).is_err() {
            return;
        }
    }
}

fn handle(
    request: &WorkerRequest<'_>,
    location: &StoreLocation,
    locks: &mut Locks,
    link: &Link,
) -> Result<Secret, CallError> {
    // The parent sends nothing while it waits. So a readable socket means that it has given up, and
    // has reported a failure.
    let is_abandoned = || link.is_readable(Instant::now());
    match *request {
        WorkerRequest::Identify => {
            let (device, inode) = identify(&location.dir)?;
            return Ok([device, inode].map(u64::to_ne_bytes).as_flattened().into());
        }
        WorkerRequest::ReadOp(query, name) => return StoreDir::open(location)?.run(query, name),
        WorkerRequest::Lock(path) => locks.take(location, path)?,
        WorkerRequest::Unlock(path) => locks.release(path)?,
        WorkerRequest::Stage(name, content) => writes::stage(locks, name, content)?,
        WorkerRequest::Commit(name) => writes::commit(locks, name, is_abandoned)?,
        WorkerRequest::Remove(name) => writes::remove(locks.root()?, name)?,
        WorkerRequest::Create(name) => writes::create(&StoreDir::open(location)?, name)?,
        WorkerRequest::Discard(name) => writes::remove(&StoreDir::open(location)?, name)?,
    }
    Ok(Secret::default())
}

fn parent_is_stopped() -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/stat", nix::unistd::getppid()));
    status.is_ok_and(|line| line.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('T')))
}

/// The largest message: a file, and room for paths.
pub(super) const MAX_MESSAGE_BYTES: usize = MAX_FILE_BYTES + (16 << 10);

const QUERIES: [ReadOp; 6] = [
    ReadOp::Check,
    ReadOp::Read,
    ReadOp::Stamp,
    ReadOp::LinkTarget,
    ReadOp::List,
    ReadOp::Modified,
];

/// A request to a worker. The names are relative to the store's directory.
pub(super) enum WorkerRequest<'a> {
    /// The directory's device and inode.
    Identify,
    /// A read-only operation.
    ReadOp(ReadOp, &'a str),
    /// One attempt to take a lock, which fails with `EEXIST` if someone else holds it.
    Lock(&'a str),
    /// Releases a lock.
    Unlock(&'a str),
    /// Writes a file's new content to a temporary file beside it.
    Stage(&'a str, &'a [u8]),
    /// Renames that temporary file into place.
    Commit(&'a str),
    /// Removes a file, under a lock.
    Remove(&'a str),
    /// Creates an empty file exclusively, without a lock.
    Create(&'a str),
    /// Removes a file, without a lock.
    Discard(&'a str),
}

impl<'a> WorkerRequest<'a> {
    pub(super) fn to_frame(&self, location: &StoreLocation) -> Frame {
        let (kind, name, content): (u8, &str, &[u8]) = match *self {
            Self::Identify => (b'i', "", b""),
            Self::ReadOp(query, name) => (query as u8, name, b""),
            Self::Lock(name) => (b'l', name, b""),
            Self::Unlock(name) => (b'u', name, b""),
            Self::Stage(name, content) => (b's', name, content),
            Self::Commit(name) => (b'm', name, b""),
            Self::Create(name) => (b'c', name, b""),
            Self::Discard(name) => (b'd', name, b""),
            Self::Remove(name) => (b'r', name, b""),
        };
        let (dir, device) = (location.dir.as_os_str().as_bytes(), location.device.to_ne_bytes());
        Frame::new(kind, &[dir, &device, &[location.is_fuse.into()], name.as_bytes(), content])
    }

    fn from_frame(frame: &'a Frame) -> Option<(Self, StoreLocation)> {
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
            _ => Self::ReadOp(QUERIES.into_iter().find(|query| *query as u8 == kind)?, name),
        };
        let device = u64::from_ne_bytes(device.try_into().ok()?);
        Some((
            request,
            StoreLocation { dir: OsStr::from_bytes(dir).into(), device, is_fuse: is_fuse == [1] },
        ))
    }
}

fn encode_reply(reply: &Result<Secret, CallError>) -> Frame {
    match reply {
        Ok(content) => Frame::new(b'+', &[content]),
        Err(failure) => Frame::new(b'-', &[&failure.code().to_ne_bytes()]),
    }
}

pub(super) fn decode_reply(frame: &Frame) -> Result<Secret, CallError> {
    let (kind, fields) = frame.parts().ok_or(Errno::EBADMSG)?;
    match (kind, &fields[..]) {
        (b'+', [content]) => Ok((*content).into()),
        (b'-', [[a, b, c, d]]) => Err(CallError::from_code(i32::from_ne_bytes([*a, *b, *c, *d]))),
        _ => Err(Errno::EBADMSG.into()),
    }
}
