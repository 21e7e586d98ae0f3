//! Writes an index record as `struct passwd` or `struct group`, in the caller's buffer.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use pveauth_index::{Damaged, IndexRecord, NO_LOGIN_SHELL, has_expired};
use wide::u8x16;

use crate::cache::now;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    NotFound,
    /// There is no usable index, so nobody can say whether the name exists.
    Unavailable,
    BufferTooSmall,
    OutOfMemory,
}

impl From<Damaged> for Failure {
    fn from(_: Damaged) -> Self {
        Self::Unavailable
    }
}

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

const BLOCK: usize = u64::BITS as usize;

/// The positions of the NUL bytes. Names are too short for a search from each to the next to pay.
struct Nuls<'a> {
    bytes: &'a [u8],
    /// Where the current block starts, and a bit for each of its NULs that is yet to come.
    start: usize,
    found: u64,
}

impl<'a> Nuls<'a> {
    #[inline]
    fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, start: 0, found: in_block(bytes, 0) }
    }
}

impl Iterator for Nuls<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while self.found == 0 {
            self.start += BLOCK;
            if self.start >= self.bytes.len() {
                return None;
            }
            self.found = in_block(self.bytes, self.start);
        }
        let position = self.start + self.found.trailing_zeros() as usize;
        self.found &= self.found - 1;
        Some(position)
    }
}

#[inline]
fn in_block(bytes: &[u8], start: usize) -> u64 {
    let rest = bytes.get(start..).unwrap_or_default();
    match (rest.first_chunk(), bytes.last_chunk()) {
        (Some(block), _) => in_whole_block(block),
        // The last whole block overlaps the one before.
        (None, Some(block)) => in_whole_block(block) >> ((BLOCK - rest.len()) % BLOCK),
        (None, None) => rest.iter().rfold(0, |found, byte| (found << 1) | u64::from(*byte == 0)),
    }
}

#[inline]
fn in_whole_block(block: &[u8; BLOCK]) -> u64 {
    block.chunks_exact(16).rfold(0, |found, part| {
        let part = u8x16::new(part.try_into().unwrap_or_default());
        (found << 16) | u64::from(part.cmp_eq(u8x16::splat(0)).move_mask() as u16)
    })
}
