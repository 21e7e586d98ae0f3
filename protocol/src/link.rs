//! Messages over a Unix socket. Each has a bounded size, and each wait has a deadline.
//!
//! A message is its length, a byte for its kind, and fields that each start with their length.
//! Lengths are 32 bits, little-endian, and do not count themselves.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, sockopt};

use crate::secret::Secret;

/// One encoded message. It is wiped when dropped.
#[derive(Debug, PartialEq, Eq)]
pub struct Frame(Secret);

impl Frame {
    /// Encodes a message of this kind with these fields.
    pub fn new(kind: u8, fields: &[&[u8]]) -> Self {
        // The buffer is allocated once, since growing it would leave a copy of a secret behind.
        let length = 1 + fields.iter().map(|field| 4 + field.len()).sum::<usize>();
        let mut bytes = Vec::with_capacity(4 + length);
        bytes.extend(encoded(length));
        bytes.push(kind);
        for field in fields {
            bytes.extend(encoded(field.len()));
            bytes.extend_from_slice(field);
        }
        Self(bytes.into())
    }

    /// The message's kind and its fields, or `None` if a length is wrong.
    pub fn parts(&self) -> Option<(u8, Vec<&[u8]>)> {
        let (kind, mut rest) = self.0.get(4..)?.split_first()?;
        let mut fields = Vec::new();
        while !rest.is_empty() {
            let (length, after) = rest.split_first_chunk()?;
            let (field, after) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            fields.push(field);
            rest = after;
        }
        Some((*kind, fields))
    }
}

fn encoded(length: usize) -> [u8; 4] {
    u32::try_from(length).unwrap_or(u32::MAX).to_le_bytes()
}

/// One end of a connection. After an error it must not be used again, since a message may have been
/// sent or read in part.
pub struct Link {
    socket: OwnedFd,
    max_bytes: usize,
}

impl Link {
    /// Wraps a connected socket. No message may be longer than `max_bytes`.
    pub fn new(socket: OwnedFd, max_bytes: usize) -> Self {
        Self { socket, max_bytes }
    }

    /// A new link, and the socket for its other end.
    pub fn pair(max_bytes: usize) -> Result<(Self, OwnedFd), Errno> {
        let (ours, theirs) = socket::socketpair(
            AddressFamily::Unix,
            SockType::Stream,
            None,
            SockFlag::SOCK_CLOEXEC,
        )?;
        Ok((Self::new(ours, max_bytes), theirs))
    }

    /// Sends a message. Fails with `EMSGSIZE` if it is too long, and with `ETIMEDOUT` at the
    /// deadline.
    pub fn send(&self, frame: &Frame, deadline: Instant) -> Result<(), Errno> {
        if frame.0.len() > 4 + self.max_bytes {
            return Err(Errno::EMSGSIZE);
        }
        let mut rest = &frame.0[..];
        while !rest.is_empty() {
            let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
            match socket::send(self.socket.as_raw_fd(), rest, flags) {
                Ok(sent) => rest = &rest[sent..],
                Err(Errno::EAGAIN | Errno::EINTR) => wait_for(self, PollFlags::POLLOUT, deadline)?,
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }

    /// Receives a message. Fails with `EPIPE` if the other end has closed the connection, and with
    /// `ETIMEDOUT` at the deadline.
    pub fn receive(&self, deadline: Instant) -> Result<Frame, Errno> {
        let mut length = [0; 4];
        self.fill(&mut length, deadline)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > self.max_bytes {
            return Err(Errno::EMSGSIZE);
        }
        // Running out of memory must deny a login, not abort the program.
        let mut content = Secret::zeroed(4 + length).ok_or(Errno::ENOMEM)?;
        let (start, rest) = content.as_mut_slice().split_at_mut(4);
        start.copy_from_slice(&encoded(length));
        self.fill(rest, deadline)?;
        Ok(Frame(content))
    }

    /// Whether a message, or the end of the connection, arrives by the deadline.
    pub fn is_readable(&self, deadline: Instant) -> bool {
        wait_for(self, PollFlags::POLLIN, deadline) != Err(Errno::ETIMEDOUT)
    }

    /// Shuts the connection down. Closing it is not enough, since a fork of this process may hold a
    /// copy of the socket.
    pub fn hang_up(&self) {
        let _ = socket::shutdown(self.socket.as_raw_fd(), socket::Shutdown::Both);
    }

    fn fill(&self, mut buffer: &mut [u8], deadline: Instant) -> Result<(), Errno> {
        while !buffer.is_empty() {
            match socket::recv(self.socket.as_raw_fd(), buffer, MsgFlags::MSG_DONTWAIT) {
                Ok(0) => return Err(Errno::EPIPE),
                Ok(received) => buffer = &mut buffer[received..],
                Err(Errno::EAGAIN | Errno::EINTR) => wait_for(self, PollFlags::POLLIN, deadline)?,
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Whether the process at the other end of a Unix socket was root when it connected or listened.
pub fn peer_is_root(socket: impl AsFd) -> bool {
    socket::getsockopt(&socket, sockopt::PeerCredentials).is_ok_and(|peer| peer.uid() == 0)
}

/// Polls for an event until the deadline. It polls once even if the deadline has passed.
pub fn wait_for(socket: impl AsFd, event: PollFlags, deadline: Instant) -> Result<(), Errno> {
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        let rounded_up = left + Duration::from_nanos(999_999);
        let timeout = PollTimeout::try_from(rounded_up).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(socket.as_fd(), event)], timeout) {
            Ok(0) if left.is_zero() => return Err(Errno::ETIMEDOUT),
            Ok(0) | Err(Errno::EINTR) => {}
            other => return other.map(drop),
        }
    }
}
