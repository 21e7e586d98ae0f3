//! The store's end of the socket to its worker. Every wait here has a deadline.

use std::cell::Cell;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, Shutdown, SockFlag, SockType};

use super::process::Child;
use super::protocol::{Failure, Op, status_from_wire};
use super::worker;
use crate::secret::Secret;
use crate::text::MAX_FILE_BYTES;

pub(super) struct Channel {
    socket: OwnedFd,
    worker: Child,
    /// After a call that broke off, the two ends are out of step: every later call fails alike.
    broken: Cell<Option<Failure>>,
    has_locked: Cell<bool>,
}

impl Channel {
    pub(super) fn start() -> Result<Self, Errno> {
        let (socket, theirs) = socket::socketpair(
            AddressFamily::Unix,
            SockType::Stream,
            None,
            SockFlag::SOCK_CLOEXEC,
        )?;
        let worker = Child::spawn(theirs.as_fd(), worker::serve)?;
        Ok(Self { socket, worker, broken: Cell::new(None), has_locked: Cell::new(false) })
    }

    pub(super) fn call(
        &self,
        op: Op,
        paths: [&[u8]; 2],
        content: &[u8],
        timeout: Duration,
    ) -> Result<Secret, Failure> {
        if let Some(failure) = self.broken.get() {
            return Err(failure);
        }
        if paths.iter().any(|path| path.len() >= worker::MAX_PATH || path.contains(&0)) {
            return Err(Errno::ENAMETOOLONG.into());
        }
        self.has_locked.set(self.has_locked.get() || op == Op::Lock);
        let exchanged = self.exchange(op, paths, content, Instant::now() + timeout);
        let (reply, status) = exchanged.inspect_err(|failure| self.broken.set(Some(*failure)))?;
        status_from_wire(status).map(|()| reply)
    }

    fn exchange(
        &self,
        op: Op,
        paths: [&[u8]; 2],
        content: &[u8],
        deadline: Instant,
    ) -> Result<(Secret, i32), Failure> {
        let mut request = (op as i32).to_ne_bytes().to_vec();
        for part in [paths[0], paths[1], content] {
            request.extend(i32::try_from(part.len()).map_err(|_| Failure::TooLarge)?.to_ne_bytes());
        }
        request.extend(paths.concat());
        self.send(&request, deadline)?;
        self.send(content, deadline)?;
        let most = usize::try_from(self.receive_number(deadline)?).ok();
        let most = most.filter(|most| *most <= MAX_FILE_BYTES).ok_or(Failure::TooLarge)?;
        // Running out of memory must deny the login, not abort the host.
        let mut reply = Secret::with_room(most).ok_or(Errno::ENOMEM)?;
        loop {
            let length = usize::try_from(self.receive_number(deadline)?);
            match length.ok().and_then(|length| reply.lengthen(length)).ok_or(Failure::TooLarge)? {
                [] => return Ok((reply, self.receive_number(deadline)?)),
                piece => self.receive(piece, deadline)?,
            }
        }
    }

    fn send(&self, mut bytes: &[u8], deadline: Instant) -> Result<(), Failure> {
        while !bytes.is_empty() {
            match socket::send(
                self.socket.as_raw_fd(),
                bytes,
                MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL,
            ) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(Errno::EAGAIN | Errno::EINTR) => self.wait_for(PollFlags::POLLOUT, deadline)?,
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn receive(&self, mut room: &mut [u8], deadline: Instant) -> Result<(), Failure> {
        while !room.is_empty() {
            match socket::recv(self.socket.as_raw_fd(), room, MsgFlags::MSG_DONTWAIT) {
                Ok(0) => return Err(Errno::EPIPE.into()),
                Ok(received) => room = &mut room[received..],
                Err(Errno::EAGAIN | Errno::EINTR) => self.wait_for(PollFlags::POLLIN, deadline)?,
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn receive_number(&self, deadline: Instant) -> Result<i32, Failure> {
        let mut bytes = [0; 4];
        self.receive(&mut bytes, deadline).map(|()| i32::from_ne_bytes(bytes))
    }

    fn wait_for(&self, event: PollFlags, deadline: Instant) -> Result<(), Failure> {
        let left = deadline.checked_duration_since(Instant::now()).ok_or(Failure::TimedOut)?;
        let rounded_up =
            PollTimeout::try_from(left + Duration::from_millis(1)).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(self.socket.as_fd(), event)], rounded_up) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // Closing is not enough: a fork of the host may hold a copy of our end.
        let _ = socket::shutdown(self.socket.as_raw_fd(), Shutdown::Write);
        let patience =
            if self.broken.get().is_some() { Duration::ZERO } else { Duration::from_millis(200) };
        if self.receive(&mut [0], Instant::now() + patience) == Err(Errno::EPIPE.into()) {
            return self.worker.reap();
        }
        let _ = socket::shutdown(self.socket.as_raw_fd(), Shutdown::Both);
        // A worker that may hold a lock lives on, to release it when the store answers again.
        if !self.has_locked.get() {
            self.worker.kill();
        }
        self.worker.reap_later();
    }
}
