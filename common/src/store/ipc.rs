//! pmxcfs's IPC, through which Proxmox's own daemons read too. A process keeps one connection.

use std::ffi::CStr;
use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use pveauth_protocol::internal::wipe;

use super::error::CallError;
use super::libqb::QbConnection;
use super::mounts::PMXCFS_MOUNT_POINT;
use super::pool::{Lease, LeasePool};
use super::root::identify;
use crate::secret::Secret;

const SERVICE: &CStr = c"pve2";
/// The pause between attempts to connect while pmxcfs's queue of new clients is full.
const QUEUE_PAUSE: Duration = Duration::from_millis(10);

const MAX_MESSAGE_BYTES: usize = 1 << 20;

/// The size of libqb's request header. A header holds 32-bit numbers, each padded to 8 bytes: the
/// kind, the size, and in a reply the error.
const REQUEST_HEADER_BYTES: usize = 16;
const REPLY_HEADER_BYTES: usize = 24;

pub(super) const MAX_FILE_BYTES: usize = MAX_MESSAGE_BYTES - REPLY_HEADER_BYTES;

#[derive(Clone, Copy)]
enum IpcRequest {
    Version = 1,
    Members = 2,
    Guests = 3,
    File = 6,
    Log = 7,
}

struct IpcSession {
    connection: QbConnection,
    buffer: Vec<u8>,
    number: u64,
    last_used: Instant,
}

static SESSION: LeasePool<IpcSession> = LeasePool::new(1);

/// Closes this process's connection, unless it is in use or was within `time`. Each costs pmxcfs
/// one of its 1,024 descriptors. The next request connects again.
pub fn disconnect_if_idle_for(time: Duration) {
    if let Some(mut lease) = SESSION.lease(Instant::now()) {
        lease.item.take_if(|session| session.last_used.elapsed() >= time);
    }
}

/// Connects if need be. Fails with [`CallError::TimedOut`] if pmxcfs is frozen, and otherwise with
/// [`CallError::NoIpc`].
pub(super) fn ensure_connected(deadline: Instant) -> Result<(), CallError> {
    connected(deadline).map(drop)
}

/// The whole content of a file below the mount.
pub(super) fn read(name: &str, deadline: Instant) -> Result<Secret, CallError> {
    let reply = match name {
        ".version" => call(IpcRequest::Version, b"", deadline),
        ".members" => call(IpcRequest::Members, b"", deadline),
        ".vmlist" => call(IpcRequest::Guests, b"", deadline),
        _ => call(IpcRequest::File, &[name.as_bytes(), b"\0"].concat(), deadline),
    };
    reply.map(|(_, content)| content)
}

/// The content of `.version`, and a number that differs for each connection, since a restarted
/// pmxcfs counts from 0 again.
pub(super) fn version(deadline: Instant) -> Result<(u64, Secret), CallError> {
    call(IpcRequest::Version, b"", deadline)
}

/// Adds a line to the cluster log.
pub(super) fn log(
    priority: u8,
    [user, tag, message]: [&str; 3],
    deadline: Instant,
) -> Result<(), CallError> {
    if [user, tag, message].iter().any(|text| text.contains('\0')) {
        return Err(Errno::EINVAL.into());
    }
    let length = |text: &str| u8::try_from(text.len() + 1).map_err(|_| Errno::ENAMETOOLONG);
    let mut body = vec![priority, length(user)?, length(tag)?];
    body.extend(format!("{user}\0{tag}\0{message}\0").bytes());
    call(IpcRequest::Log, &body, deadline).map(drop)
}

fn connected(deadline: Instant) -> Result<Lease<IpcSession>, CallError> {
    static SESSIONS: AtomicU64 = AtomicU64::new(0);
    let mut lease = SESSION.lease(deadline).ok_or(CallError::TimedOut)?;
    lease.item.take_if(|session| session.connection.is_closed());
    if lease.item.is_none() {
        let failure = |errno| match errno {
            Errno::ETIMEDOUT => CallError::TimedOut,
            other => CallError::NoIpc(other),
        };
        lease.item = Some(IpcSession {
            connection: connect(deadline).map_err(failure)?,
            last_used: Instant::now(),
            buffer: vec![0; MAX_MESSAGE_BYTES],
            number: SESSIONS.fetch_add(1, Ordering::Relaxed),
        });
    }
    Ok(lease)
}

/// Connects, if need be from the host's network namespace. The socket belongs to that namespace,
/// and a unit with `PrivateNetwork=` is not in it.
fn connect(deadline: Instant) -> Result<QbConnection, Errno> {
    let refused = match connect_here(deadline) {
        Err(refused @ (Errno::ECONNREFUSED | Errno::EPERM)) => refused,
        other => return other,
    };
    let network = network_of_the_host().ok_or(refused)?;
    // This runs in a thread of its own, so that the rest of the process stays in its namespace.
    let from_there = || {
        setns(network, CloneFlags::CLONE_NEWNET).map_err(|_| refused)?;
        connect_here(deadline)
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, from_there);
        thread.ok().and_then(|thread| thread.join().ok()).unwrap_or(Err(refused))
    })
}

fn connect_here(deadline: Instant) -> Result<QbConnection, Errno> {
    loop {
        match QbConnection::open(SERVICE, MAX_MESSAGE_BYTES, deadline) {
            Err(Errno::EAGAIN) if Instant::now() < deadline => std::thread::sleep(QUEUE_PAUSE),
            Err(Errno::EAGAIN) => return Err(Errno::ETIMEDOUT),
            other => return other,
        }
    }
}

/// Process 1's network namespace, if it is not ours and that process has the same pmxcfs mounted.
fn network_of_the_host() -> Option<File> {
    const THEIRS: &str = "/proc/1/ns/net";
    let is_another =
        std::fs::read_link(THEIRS).ok()? != std::fs::read_link("/proc/thread-self/ns/net").ok()?;
    let their_mount = identify(Path::new(&format!("/proc/1/root{PMXCFS_MOUNT_POINT}"))).ok()?;
    let is_the_same_mount = identify(Path::new(PMXCFS_MOUNT_POINT)) == Ok(their_mount);
    File::open(THEIRS).ok().filter(|_| is_another && is_the_same_mount)
}

fn call(kind: IpcRequest, body: &[u8], deadline: Instant) -> Result<(u64, Secret), CallError> {
    let lost = |failure| if failure == CallError::TimedOut { failure } else { CallError::Down };
    // pmxcfs has answered since the store was opened. If it does not listen now, it has stopped.
    let mut lease = connected(deadline).map_err(|failure| match failure {
        CallError::NoIpc(Errno::ECONNREFUSED | Errno::EPERM) => CallError::Down,
        other => other,
    })?;
    // The session goes back to the pool only after a whole reply, so that a late reply is never
    // mistaken for that of the next request.
    let mut session = lease.item.take().ok_or(CallError::Down)?;
    let size = (REQUEST_HEADER_BYTES + body.len()) as i32;
    let header = [kind as i32, 0, size, 0].map(i32::to_ne_bytes);
    // For a log line, pmxcfs requires a NUL just past the size, where an older request may still be
    // in its buffer.
    let request = [header.as_flattened(), body, b"\0"].concat();
    let length = match session.connection.call(&request, &mut session.buffer, deadline) {
        Err(Errno::ENOBUFS | Errno::EMSGSIZE) => return Err(CallError::TooLargeForIpc),
        other => other.map_err(|errno| lost(errno.into()))?,
    };
    let reply = session.buffer.get_mut(..length).ok_or(Errno::EBADMSG)?;
    let content = content_of(reply);
    wipe(reply);
    session.last_used = Instant::now();
    let number = lease.item.insert(session).number;
    Ok((number, content?))
}

fn content_of(reply: &[u8]) -> Result<Secret, CallError> {
    let (header, content) = reply.split_at_checked(REPLY_HEADER_BYTES).ok_or(Errno::EBADMSG)?;
    let number = |at: usize| header[at..].first_chunk().map_or(-1, |b| i32::from_ne_bytes(*b));
    if usize::try_from(number(8)) != Ok(reply.len()) {
        return Err(Errno::EBADMSG.into());
    }
    match number(16) {
        0.. => Ok(content.into()),
        error => Err(CallError::Os(Errno::from_raw(error.saturating_neg()))),
    }
}
