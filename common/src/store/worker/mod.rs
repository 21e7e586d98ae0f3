//! The child process that touches the store. Nothing in this module may allocate.

mod locks;
mod reading;
mod sieve;
mod writing;

use std::ffi::CStr;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use locks::Locks;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, open};
use nix::sys::socket::{MsgFlags, recv, send};
use nix::sys::stat::{Mode, fstatat, umask};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};
use sieve::Sieve;

use super::protocol::{Failure, Op, status_to_wire};

/// nix passes a shorter path to the kernel without allocating.
pub(super) const MAX_PATH: usize = 1024;

/// On the stack, which in a host's thread may be small.
const CHUNK: usize = 32 << 10;

/// The store's directory. It is opened once: after an unmount its path leads to an empty one.
struct Root {
    dir: OwnedFd,
    is_pmxcfs: bool,
}

/// One request's traffic.
struct Exchange<'a> {
    socket: BorrowedFd<'a>,
    /// Content that the store sends and we have not yet taken.
    unread: usize,
    is_announced: bool,
    /// Small parts of the reply wait here, since each send wakes the store.
    queue: [u8; 4096],
    queued: usize,
}

/// Answers requests until the store hangs up or dies, and then releases its locks.
pub(super) fn serve(socket: BorrowedFd<'_>) {
    umask(Mode::from_bits_truncate(0o022));
    let (mut root, mut locks) = (None, Locks::default());
    while answer(socket, &mut root, &mut locks).is_ok() {}
    if let Some(root) = &root {
        locks.release_all(root);
    }
}

fn answer(socket: BorrowedFd<'_>, root: &mut Option<Root>, locks: &mut Locks) -> Result<(), Errno> {
    let mut header = [0; 16];
    receive_all(socket, &mut header)?;
    let number =
        |at: usize| header[at * 4..].first_chunk().map_or(-1, |bytes| i32::from_ne_bytes(*bytes));
    let length = |at: usize| usize::try_from(number(at)).map_err(|_| Errno::EINVAL);
    let op = Op::from_wire(number(0)).ok_or(Errno::EINVAL)?;
    let (mut first, mut second) = ([0; MAX_PATH], [0; MAX_PATH]);
    let (path, other) = (
        receive_path(socket, &mut first, length(1)?)?,
        receive_path(socket, &mut second, length(2)?)?,
    );
    let mut exchange =
        Exchange { socket, unread: length(3)?, is_announced: false, queue: [0; 4096], queued: 0 };
    let status = match (op, &*root) {
        (Op::Open, _) => Root::open(path)
            .and_then(|opened| exchange.reply(&[root.insert(opened).is_pmxcfs.into()])),
        (Op::Close, _) => root.take().map(drop).ok_or(Failure::Down),
        (_, None) => Err(Failure::Down),
        (Op::Read, Some(root)) => root.unless_down(reading::read(root, path, None, &mut exchange)),
        (Op::ReadLinesWith, Some(root)) => {
            let sieve = Sieve::new(other.to_bytes());
            root.unless_down(reading::read(root, path, sieve.as_ref(), &mut exchange))
        }
        (Op::Stamp, Some(root)) => root.unless_down(reading::stamp(root, path, &mut exchange)),
        (Op::ReadLink, Some(root)) => {
            root.unless_down(reading::link_target(root, path, &mut exchange))
        }
        (Op::Lock, Some(root)) => root.check_up().and_then(|()| locks.take(root, path)),
        (Op::Unlock, Some(root)) => locks.release(root, path),
        (Op::Replace, Some(root)) => writing::replace(root, locks, path, other, &mut exchange),
        (Op::Remove, Some(root)) => writing::remove(root, locks, path),
    };
    exchange.finish(status)
}

impl Root {
    fn open(path: &CStr) -> Result<Self, Failure> {
        let dir = match open(path, OFlag::O_PATH | OFlag::O_DIRECTORY, Mode::empty()) {
            Err(Errno::ENOENT | Errno::ENOTDIR) => return Err(Failure::Down),
            other => other?,
        };
        let root = Self { is_pmxcfs: fstatfs(&dir)?.filesystem_type() == FUSE_SUPER_MAGIC, dir };
        root.check_up().map(|()| root)
    }

    fn check_up(&self) -> Result<(), Failure> {
        let exists = |name: &CStr| fstatat(&self.dir, name, AtFlags::empty());
        match exists(c".version")
            .or_else(|errno| if errno == Errno::ENOENT { exists(c"user.cfg") } else { Err(errno) })
        {
            Ok(_) => Ok(()),
            Err(Errno::ENOENT) => Err(Failure::Down),
            Err(errno) => Err(errno.into()),
        }
    }

    /// A file is "missing" only if the rest of the store is still there.
    fn unless_down(&self, status: Result<(), Failure>) -> Result<(), Failure> {
        if status == Err(Errno::ENOENT.into()) { self.check_up().and(status) } else { status }
    }
}

impl Exchange<'_> {
    /// The next piece of the request's content, which is empty at its end.
    fn take<'b>(&mut self, room: &'b mut [u8]) -> Result<&'b [u8], Errno> {
        let length = self.unread.min(room.len());
        receive_all(self.socket, &mut room[..length])?;
        self.unread -= length;
        Ok(&room[..length])
    }

    /// Starts the reply with the most bytes that it can have.
    fn announce(&mut self, most: usize) -> Result<(), Errno> {
        self.is_announced = true;
        self.send(&(most as i32).to_ne_bytes())
    }

    fn give(&mut self, piece: &[u8]) -> Result<(), Failure> {
        if !piece.is_empty() {
            self.send(&(piece.len() as i32).to_ne_bytes())?;
            self.send(piece)?;
        }
        Ok(())
    }

    fn reply(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.announce(bytes.len())?;
        self.give(bytes)
    }

    /// Brings both ends back in step, however far the operation got, and sends its status.
    fn finish(&mut self, status: Result<(), Failure>) -> Result<(), Errno> {
        while !self.take(&mut [0; 1024])?.is_empty() {}
        if !self.is_announced {
            self.announce(0)?;
        }
        self.send([0, status_to_wire(status)].map(i32::to_ne_bytes).as_flattened())?;
        self.flush()
    }

    fn send(&mut self, bytes: &[u8]) -> Result<(), Errno> {
        let Some(room) = self.queue.get_mut(self.queued..self.queued + bytes.len()) else {
            return self.flush().and_then(|()| send_all(self.socket, bytes));
        };
        room.copy_from_slice(bytes);
        self.queued += bytes.len();
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Errno> {
        send_all(self.socket, &self.queue[..std::mem::take(&mut self.queued)])
    }
}

/// Whether the store has hung up, which means that it gave up waiting and reported a failure.
fn is_abandoned(socket: BorrowedFd<'_>) -> bool {
    recv(socket.as_raw_fd(), &mut [0], MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT)
        != Err(Errno::EAGAIN)
}

fn receive_path<'b>(
    socket: BorrowedFd<'_>,
    room: &'b mut [u8; MAX_PATH],
    length: usize,
) -> Result<&'b CStr, Errno> {
    receive_all(socket, room.get_mut(..length).ok_or(Errno::ENAMETOOLONG)?)?;
    CStr::from_bytes_until_nul(room).map_err(|_| Errno::ENAMETOOLONG)
}

fn receive_all(socket: BorrowedFd<'_>, mut room: &mut [u8]) -> Result<(), Errno> {
    while !room.is_empty() {
        match recv(socket.as_raw_fd(), room, MsgFlags::empty()) {
            Ok(0) => return Err(Errno::EPIPE),
            Err(Errno::EINTR) => {}
            received => room = &mut room[received?..],
        }
    }
    Ok(())
}

fn send_all(socket: BorrowedFd<'_>, mut bytes: &[u8]) -> Result<(), Errno> {
    while !bytes.is_empty() {
        match send(socket.as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL) {
            Err(Errno::EINTR) => {}
            sent => bytes = &bytes[sent?..],
        }
    }
    Ok(())
}
