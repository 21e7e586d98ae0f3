//! A worker makes the calls that can hang, and holds the store's locks.

mod locks;
mod parents;
mod request;
mod writing;

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

pub use locks::EXPIRY_SECONDS;
use locks::Locks;
use nix::sys::signal::SigSet;
use nix::sys::stat::{Mode, umask};
pub(super) use request::{MAX_MESSAGE_BYTES, Request, reply_in};

use super::failure::Failure;
use super::root::{Place, Root, identify};
use crate::link::Link;
use crate::secret::Secret;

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
        let reply = request::frame_of_reply(&answer(&request, &place, &mut locks, &link));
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
        Request::Stage(name, content) => writing::stage(locks, name, content)?,
        Request::Commit(name) => writing::commit(locks, name, is_abandoned)?,
        Request::Remove(name) => writing::remove(locks.root()?, name)?,
        Request::Create(name) => writing::create(&Root::open(place)?, name)?,
        Request::Discard(name) => writing::remove(&Root::open(place)?, name)?,
    }
    Ok(Secret::default())
}

fn parent_is_stopped() -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/stat", nix::unistd::getppid()));
    status.is_ok_and(|line| line.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('T')))
}
