//! Lays a record out as `struct passwd` or `struct group`, in the caller's buffer.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use pveauth_index::{IndexRecord, NO_LOGIN_SHELL, has_expired};

use crate::cache::now;
use crate::failure::Failure;
use crate::nuls::Nuls;

const NO_PASSWORD: &[u8] = b"*";
const POINTER: usize = size_of::<*mut c_char>();

/// What is left of the caller's buffer, which may start at any address.
pub struct Buffer<'a>(pub &'a mut [MaybeUninit<u8>]);

impl<'a> Buffer<'a> {
    #[inline]
    fn take(&mut self, length: usize) -> Result<&'a mut [MaybeUninit<u8>], Failure> {
        let (taken, rest) = std::mem::take(&mut self.0)
            .split_at_mut_checked(length)
            .ok_or(Failure::BufferTooSmall)?;
        self.0 = rest;
        Ok(taken)
    }

    #[inline]
    fn string(&mut self, text: &[u8]) -> Result<*mut c_char, Failure> {
        let room = self.take(text.len() + 1)?;
        copy(text, room);
        if let Some(end) = room.last_mut() {
            end.write(0);
        }
        Ok(room.as_mut_ptr().cast())
    }

    /// `count` strings, each followed by a NUL, as an aligned array of pointers that ends in a null one.
    fn string_array(&mut self, count: usize, strings: &[u8]) -> Result<*mut *mut c_char, Failure> {
        self.take(self.0.as_ptr().addr().wrapping_neg() % POINTER)?;
        let members = self.take(count.saturating_mul(POINTER))?;
        copy(&[0; POINTER], self.take(POINTER)?);
        let room = self.take(strings.len())?;
        copy(strings, room);
        let base = room.as_mut_ptr().expose_provenance();
        let (mut ends, mut start) = (Nuls::new(strings), 0);
        for slot in members.chunks_exact_mut(POINTER) {
            let end = ends.next().ok_or(Failure::Unavailable)?;
            copy(&(base + start).to_ne_bytes(), slot);
            start = end + 1;
        }
        Ok(members.as_mut_ptr().cast())
    }
}

#[inline]
fn copy(bytes: &[u8], room: &mut [MaybeUninit<u8>]) {
    for (place, byte) in room.iter_mut().zip(bytes) {
        place.write(*byte);
    }
}

/// A kind of entry that glibc asks for.
pub trait Entry: Sized {
    /// Fails with `NotFound` for a record that has no such entry.
    fn lay_out(record: &IndexRecord<'_>, buffer: &mut Buffer<'_>) -> Result<Self, Failure>;
}

impl Entry for libc::passwd {
    #[inline]
    fn lay_out(record: &IndexRecord<'_>, buffer: &mut Buffer<'_>) -> Result<Self, Failure> {
        let user = record.user().ok_or(Failure::NotFound)?;
        // Judged here, so that an account expires on time while no sync can run.
        let expired = user.expire != 0 && has_expired(user.expire, now());
        Ok(Self {
            pw_name: buffer.string(record.name)?,
            pw_passwd: buffer.string(NO_PASSWORD)?,
            pw_uid: record.id,
            pw_gid: record.id,
            pw_gecos: buffer.string(user.gecos)?,
            pw_dir: buffer.string(user.home)?,
            pw_shell: buffer.string(if expired {
                NO_LOGIN_SHELL.as_bytes()
            } else {
                user.shell
            })?,
        })
    }
}

impl Entry for libc::group {
    #[inline]
    fn lay_out(record: &IndexRecord<'_>, buffer: &mut Buffer<'_>) -> Result<Self, Failure> {
        let (count, members) = record.members();
        Ok(Self {
            gr_name: buffer.string(record.name)?,
            gr_passwd: buffer.string(NO_PASSWORD)?,
            gr_gid: record.id,
            gr_mem: buffer.string_array(count, members)?,
        })
    }
}
