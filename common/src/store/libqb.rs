//! FFI: a client's connection to a libqb server that root runs.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::os::fd::{BorrowedFd, RawFd};
use std::ptr::NonNull;
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::PollFlags;
use nix::sys::socket::{MsgFlags, Shutdown, recv, shutdown};
use pveauth_protocol::internal::wait_for;

use crate::link::peer_is_root;

#[link(name = "qb")]
unsafe extern "C" {
    fn qb_ipcc_connect_async(
        name: *const c_char,
        max_bytes: usize,
        socket: *mut c_int,
    ) -> *mut c_void;
    fn qb_ipcc_connect_continue(connection: *mut c_void) -> c_int;
    fn qb_ipcc_disconnect(connection: *mut c_void);
    fn qb_ipcc_send(connection: *mut c_void, message: *const c_void, length: usize) -> isize;
    fn qb_ipcc_recv(connection: *mut c_void, buffer: *mut c_void, length: usize, ms: i32) -> isize;
}

/// The longest single wait. libqb notices that a server has died only between two waits.
const LONGEST_WAIT_MS: u128 = 100;

/// A libqb client connection.
pub(super) struct QbConnection {
    raw: NonNull<c_void>,
    /// libqb's socket, which it closes with the connection.
    socket: RawFd,
}

// SAFETY: libqb ties a connection to no thread, and `&mut self` keeps two from using it at once.
unsafe impl Send for QbConnection {}

impl QbConnection {
    /// Connects. Fails with `EPERM` if the server does not run as root, since any user can bind a
    /// name that is free.
    pub(super) fn open(name: &CStr, max_bytes: usize, deadline: Instant) -> Result<Self, Errno> {
        let mut socket = -1;
        // SAFETY: the name is a C string, and `socket` is a valid pointer for the descriptor.
        let raw = unsafe { qb_ipcc_connect_async(name.as_ptr(), max_bytes, &raw mut socket) };
        let raw = NonNull::new(raw).ok_or_else(Errno::last)?;
        // SAFETY: the socket stays open until qb_ipcc_connect_continue, after this value's last use.
        let borrowed = unsafe { BorrowedFd::borrow_raw(socket) };
        let handshake = if peer_is_root(borrowed) {
            wait_for(borrowed, PollFlags::POLLIN, deadline)
        } else {
            Err(Errno::EPERM)
        };
        if handshake.is_err() {
            // Only a failed handshake frees a half-open connection, so the handshake must find
            // nothing to read.
            let _ = shutdown(socket, Shutdown::Both);
            while recv(socket, &mut [0; 4096], MsgFlags::MSG_DONTWAIT).is_ok_and(|got| got > 0) {}
        }
        // SAFETY: the connection is half open. libqb frees it unless this returns 0.
        match unsafe { qb_ipcc_connect_continue(raw.as_ptr()) } {
            0 => {
                let connection = Self { raw, socket };
                handshake.map(|()| connection)
            }
            status => Err(handshake.err().unwrap_or(Errno::from_raw(status.saturating_abs()))),
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        // SAFETY: the socket is open for as long as the connection.
        let socket = unsafe { BorrowedFd::borrow_raw(self.socket) };
        // With no event asked for, only a hang-up or an error is reported.
        wait_for(socket, PollFlags::empty(), Instant::now()) != Err(Errno::ETIMEDOUT)
    }

    /// Sends a request, and returns the length of the reply in `buffer`. After an error, the
    /// connection cannot be used again.
    pub(super) fn call(
        &mut self,
        request: &[u8],
        buffer: &mut [u8],
        deadline: Instant,
    ) -> Result<usize, Errno> {
        let raw = self.raw.as_ptr();
        // SAFETY: the connection is live, and libqb reads `request.len()` bytes.
        checked(unsafe { qb_ipcc_send(raw, request.as_ptr().cast(), request.len()) })?;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let wait = left.as_millis().clamp(1, LONGEST_WAIT_MS) as i32;
            // SAFETY: the connection is live, and libqb writes at most `buffer.len()` bytes.
            match checked(unsafe {
                qb_ipcc_recv(raw, buffer.as_mut_ptr().cast(), buffer.len(), wait)
            }) {
                Err(Errno::ETIMEDOUT | Errno::EAGAIN | Errno::EINTR) if !left.is_zero() => {}
                Err(Errno::EAGAIN | Errno::EINTR) => return Err(Errno::ETIMEDOUT),
                other => return other,
            }
        }
    }
}

fn checked(result: isize) -> Result<usize, Errno> {
    usize::try_from(result).map_err(|_| Errno::from_raw((result as i32).saturating_abs()))
}

impl Drop for QbConnection {
    fn drop(&mut self) {
        // SAFETY: the connection is live, and is not used again.
        unsafe { qb_ipcc_disconnect(self.raw.as_ptr()) };
    }
}
