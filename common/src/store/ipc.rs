//! pmxcfs's IPC, by which Proxmox's own daemons read. A process keeps one connection.

use std::ffi::CStr;
use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use pveauth_protocol::internal::wipe;

use super::error::Failure;
use super::libqb::Connection;
use super::mounts::PMXCFS_MOUNT_POINT;
use super::pool::{Pool, Turn};
use super::root::identify;
use crate::secret::Secret;

const SERVICE: &CStr = c"pve2";
/// Between tries to connect while pmxcfs's queue of new clients is full.
const QUEUE_PAUSE: Duration = Duration::from_millis(10);

const MAX_MESSAGE_BYTES: usize = 1 << 20;

/// libqb's headers hold 32-bit numbers, each padded to 8 bytes: the kind, the size, and in a reply the error.
const REQUEST_HEADER_BYTES: usize = 16;
const REPLY_HEADER_BYTES: usize = 24;

pub(super) const MAX_FILE_BYTES: usize = MAX_MESSAGE_BYTES - REPLY_HEADER_BYTES;

#[derive(Clone, Copy)]
enum Kind {
    Version = 1,
    Members = 2,
    File = 6,
    Log = 7,
}

struct Session {
    connection: Connection,
    room: Vec<u8>,
    number: u64,
    last_used: Instant,
}

static SESSION: Pool<Session> = Pool::new(1);

/// Closes this process's connection, unless it is in use or was within `time`. Each costs pmxcfs
/// one of its 1,024 descriptors. The next request connects again.
pub fn disconnect_if_idle_for(time: Duration) {
    if let Some(mut turn) = SESSION.turn(Instant::now()) {
        turn.item.take_if(|session| session.last_used.elapsed() >= time);
    }
}

/// Fails with [`Failure::TimedOut`] if pmxcfs is frozen, and otherwise with [`Failure::NoIpc`].
pub(super) fn reach(deadline: Instant) -> Result<(), Failure> {
    connected(deadline).map(drop)
}

/// A file below the mount, whole.
pub(super) fn read(name: &str, deadline: Instant) -> Result<Secret, Failure> {
    let reply = match name {
        ".version" => ask(Kind::Version, b"", deadline),
        ".members" => ask(Kind::Members, b"", deadline),
        _ => ask(Kind::File, &[name.as_bytes(), b"\0"].concat(), deadline),
    };
    reply.map(|(_, content)| content)
}

/// `.version`, and a number that differs for each connection: a new pmxcfs counts from 0 again.
pub(super) fn version(deadline: Instant) -> Result<(u64, Secret), Failure> {
    ask(Kind::Version, b"", deadline)
}

/// Adds a line to the cluster log.
pub(super) fn log(
    priority: u8,
    [user, tag, message]: [&str; 3],
    deadline: Instant,
) -> Result<(), Failure> {
    if [user, tag, message].iter().any(|text| text.contains('\0')) {
        return Err(Errno::EINVAL.into());
    }
    let length = |text: &str| u8::try_from(text.len() + 1).map_err(|_| Errno::ENAMETOOLONG);
    let mut body = vec![priority, length(user)?, length(tag)?];
    body.extend(format!("{user}\0{tag}\0{message}\0").bytes());
    ask(Kind::Log, &body, deadline).map(drop)
}

fn connected(deadline: Instant) -> Result<Turn<Session>, Failure> {
    static SESSIONS: AtomicU64 = AtomicU64::new(0);
    let mut turn = SESSION.turn(deadline).ok_or(Failure::TimedOut)?;
    turn.item.take_if(|session| session.connection.is_closed());
    if turn.item.is_none() {
        let failure = |errno| match errno {
            Errno::ETIMEDOUT => Failure::TimedOut,
            other => Failure::NoIpc(other),
        };
        turn.item = Some(Session {
            connection: connect(deadline).map_err(failure)?,
            last_used: Instant::now(),
            room: vec![0; MAX_MESSAGE_BYTES],
            number: SESSIONS.fetch_add(1, Ordering::Relaxed),
        });
    }
    Ok(turn)
}

/// The socket belongs to the host's network namespace, which a unit with `PrivateNetwork=` is not in.
fn connect(deadline: Instant) -> Result<Connection, Errno> {
    let refusal = match connect_here(deadline) {
        Err(refusal @ (Errno::ECONNREFUSED | Errno::EPERM)) => refusal,
        other => return other,
    };
    let network = network_of_the_host().ok_or(refusal)?;
    // A thread of its own, so that nothing else that this process does leaves its namespace.
    let from_there = || {
        setns(network, CloneFlags::CLONE_NEWNET).map_err(|_| refusal)?;
        connect_here(deadline)
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, from_there);
        thread.ok().and_then(|thread| thread.join().ok()).unwrap_or(Err(refusal))
    })
}

fn connect_here(deadline: Instant) -> Result<Connection, Errno> {
    loop {
        match Connection::open(SERVICE, MAX_MESSAGE_BYTES, deadline) {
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

fn ask(kind: Kind, body: &[u8], deadline: Instant) -> Result<(u64, Secret), Failure> {
    let lost = |failure| if failure == Failure::TimedOut { failure } else { Failure::Down };
    // It has answered since the store was opened. If it does not listen now, it has stopped.
    let mut turn = connected(deadline).map_err(|failure| match failure {
        Failure::NoIpc(Errno::ECONNREFUSED | Errno::EPERM) => Failure::Down,
        other => other,
    })?;
    // Put back only after a whole reply, so that no late one is taken for the next request's.
    let mut session = turn.item.take().ok_or(Failure::Down)?;
    let size = (REQUEST_HEADER_BYTES + body.len()) as i32;
    let header = [kind as i32, 0, size, 0].map(i32::to_ne_bytes);
    // For a log line pmxcfs demands a NUL just past the size, where an older request may still lie.
    let request = [header.as_flattened(), body, b"\0"].concat();
    let length = match session.connection.ask(&request, &mut session.room, deadline) {
        Err(Errno::ENOBUFS | Errno::EMSGSIZE) => return Err(Failure::TooLargeForIpc),
        other => other.map_err(|errno| lost(errno.into()))?,
    };
    let reply = session.room.get_mut(..length).ok_or(Errno::EBADMSG)?;
    let content = content_of(reply);
    wipe(reply);
    session.last_used = Instant::now();
    let number = turn.item.insert(session).number;
    Ok((number, content?))
}

fn content_of(reply: &[u8]) -> Result<Secret, Failure> {
    let (header, content) = reply.split_at_checked(REPLY_HEADER_BYTES).ok_or(Errno::EBADMSG)?;
    let number = |at: usize| header[at..].first_chunk().map_or(-1, |b| i32::from_ne_bytes(*b));
    if usize::try_from(number(8)) != Ok(reply.len()) {
        return Err(Errno::EBADMSG.into());
    }
    match number(16) {
        0.. => Ok(content.into()),
        error => Err(Failure::Os(Errno::from_raw(error.saturating_neg()))),
    }
}
