//! Writes an index record as `struct passwd` or `struct group`, in the caller's buffer.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use pveauth_index::{Damaged, IndexRecord, NO_LOGIN_SHELL, has_expired};
use wide::u8x16;

use crate::cache::now;

/// The reason why a look-up returns no entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LookupError {
    /// There is no such account.
    NotFound,
    /// There is no usable index, so it is unknown whether the account exists.
    Unavailable,
    /// The caller must try again with a larger buffer.
    BufferTooSmall,
    /// The caller's list of groups could not be enlarged.
    OutOfMemory,
}

impl From<Damaged> for LookupError {
    fn from(_: Damaged) -> Self {
        Self::Unavailable
    }
}

const NO_PASSWORD: &[u8] = b"*";
const POINTER: usize = size_of::<*mut c_char>();

/// The unused rest of the caller's buffer. It may be unaligned.
pub struct Buffer<'a>(pub &'a mut [MaybeUninit<u8>]);

impl<'a> Buffer<'a> {
    #[inline]
    fn take(&mut self, length: usize) -> Result<&'a mut [MaybeUninit<u8>], LookupError> {
        let (taken, rest) = std::mem::take(&mut self.0)
            .split_at_mut_checked(length)
            .ok_or(LookupError::BufferTooSmall)?;
        self.0 = rest;
        Ok(taken)
    }

    #[inline]
    fn string(&mut self, text: &[u8]) -> Result<*mut c_char, LookupError> {
        let space = self.take(text.len() + 1)?;
        copy(text, space);
        if let Some(end) = space.last_mut() {
            end.write(0);
        }
        Ok(space.as_mut_ptr().cast())
    }

    /// Copies `count` strings, each followed by a NUL, and returns an aligned array of pointers to
    /// them that ends in a null pointer.
    fn string_array(
        &mut self,
        count: usize,
        strings: &[u8],
    ) -> Result<*mut *mut c_char, LookupError> {
        self.take(self.0.as_ptr().addr().wrapping_neg() % POINTER)?;
        let members = self.take(count.saturating_mul(POINTER))?;
        copy(&[0; POINTER], self.take(POINTER)?);
        let space = self.take(strings.len())?;
        copy(strings, space);
        let base = space.as_mut_ptr().expose_provenance();
        let (mut ends, mut start) = (NulPositions::new(strings), 0);
        for slot in members.chunks_exact_mut(POINTER) {
            let end = ends.next().ok_or(LookupError::Unavailable)?;
            copy(&(base + start).to_ne_bytes(), slot);
            start = end + 1;
        }
        Ok(members.as_mut_ptr().cast())
    }
}

#[inline]
fn copy(bytes: &[u8], space: &mut [MaybeUninit<u8>]) {
    for (slot, byte) in space.iter_mut().zip(bytes) {
        slot.write(*byte);
    }
}

/// A kind of entry that glibc asks for.
pub trait NssEntry: Sized {
    /// Builds the entry, with its strings in the buffer. Fails with `NotFound` for a record that
    /// has no such entry.
    fn from_record(record: &IndexRecord<'_>, buffer: &mut Buffer<'_>) -> Result<Self, LookupError>;
}

impl NssEntry for libc::passwd {
    #[inline]
    fn from_record(record: &IndexRecord<'_>, buffer: &mut Buffer<'_>) -> Result<Self, LookupError> {
        let user = record.user().ok_or(LookupError::NotFound)?;
        // Expiry is checked here, so that an account expires on time even while no sync can run.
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

impl NssEntry for libc::group {
    #[inline]
    fn from_record(record: &IndexRecord<'_>, buffer: &mut Buffer<'_>) -> Result<Self, LookupError> {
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

/// An iterator over the positions of the NUL bytes that end the names of a group's members.
///
/// Finding them is much of the cost of a group look-up. Names are too short for one search for each
/// to pay, so this compares 64 bytes at a time.
struct NulPositions<'a> {
    bytes: &'a [u8],
    /// The offset of the current block.
    start: usize,
    /// One bit for each NUL of the current block that has not been returned yet.
    found: u64,
}

impl<'a> NulPositions<'a> {
    #[inline]
    fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, start: 0, found: in_block(bytes, 0) }
    }
}

impl Iterator for NulPositions<'_> {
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
