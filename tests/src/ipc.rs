//! FFI: a client of pmxcfs's IPC that, like Proxmox's own, believes whatever it is told.

use std::ffi::{c_char, c_void};
use std::ptr::NonNull;

use nix::errno::Errno;

const MAX_MESSAGE_BYTES: usize = 1 << 20;
const REQUEST_HEADER_BYTES: usize = 16;
const REPLY_HEADER_BYTES: usize = 24;
const TIMEOUT_MS: i32 = 90_000;

#[link(name = "qb")]
unsafe extern "C" {
    fn qb_ipcc_connect(name: *const c_char, most: usize) -> *mut c_void;
    fn qb_ipcc_disconnect(connection: *mut c_void);
    fn qb_ipcc_send(connection: *mut c_void, message: *const u8, length: usize) -> isize;
    fn qb_ipcc_recv(connection: *mut c_void, room: *mut u8, length: usize, ms: i32) -> isize;
}

pub struct Ipc {
    connection: NonNull<c_void>,
    room: Vec<u8>,
}

impl Ipc {
    pub fn connect() -> Option<Self> {
        // SAFETY: the name is a C string.
        let connection = unsafe { qb_ipcc_connect(c"pve2".as_ptr(), MAX_MESSAGE_BYTES) };
        Some(Self { connection: NonNull::new(connection)?, room: vec![0; MAX_MESSAGE_BYTES] })
    }

    pub fn read(&mut self, path: &str) -> Result<Vec<u8>, Errno> {
        self.ask(6, format!("{path}\0").as_bytes())
    }

    pub fn ask(&mut self, id: i32, body: &[u8]) -> Result<Vec<u8>, Errno> {
        self.ask_with_trailer(id, body, b"")
    }

    /// The trailer is sent too, but the size in the header leaves it out.
    pub fn ask_with_trailer(
        &mut self,
        id: i32,
        body: &[u8],
        trailer: &[u8],
    ) -> Result<Vec<u8>, Errno> {
        let header = [id, 0, (REQUEST_HEADER_BYTES + body.len()) as i32, 0].map(i32::to_ne_bytes);
        let request = [header.as_flattened(), body, trailer].concat();
        let (connection, room) = (self.connection.as_ptr(), &mut self.room);
        let checked =
            |result: isize| usize::try_from(result).or(Err(Errno::from_raw(-result as i32)));
        // SAFETY: the connection is live, and each buffer has the length that is given with it.
        let length = unsafe {
            checked(qb_ipcc_send(connection, request.as_ptr(), request.len()))?;
            checked(qb_ipcc_recv(connection, room.as_mut_ptr(), room.len(), TIMEOUT_MS))?
        };
        checked(i32::from_ne_bytes(*room[16..].first_chunk().unwrap()) as isize)?;
        Ok(room[REPLY_HEADER_BYTES..length].to_vec())
    }
}

impl Drop for Ipc {
    fn drop(&mut self) {
        // SAFETY: the connection is live, and is not used again.
        unsafe { qb_ipcc_disconnect(self.connection.as_ptr()) };
    }
}

// SAFETY: libqb ties a connection to no thread, and `&mut self` keeps two from using it at once.
unsafe impl Send for Ipc {}
