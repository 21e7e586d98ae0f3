//! The look-ups, in safe code.

use std::sync::atomic::{AtomicU32, Ordering};

use pveauth_index::Index;

use crate::cache::with_index;
use crate::entries::{Buffer, LookupError, NssEntry};

#[inline]
fn query<T>(read: impl FnOnce(&Index<'_>) -> Result<T, LookupError>) -> Result<T, LookupError> {
    with_index(read).unwrap_or(Err(LookupError::Unavailable))
}

/// The passwd or group entry with this name.
#[inline]
pub fn by_name<E: NssEntry>(name: &[u8], buffer: &mut Buffer<'_>) -> Result<E, LookupError> {
    query(|index| E::from_record(&index.by_name(name)?.ok_or(LookupError::NotFound)?, buffer))
}

/// The UID or GID that the index has for a name.
pub fn id_of(name: &[u8]) -> Option<u32> {
    query(|index| Ok(index.by_name(name)?.ok_or(LookupError::NotFound)?.id)).ok()
}

/// The passwd or group entry with this UID or GID.
#[inline]
pub fn by_id<E: NssEntry>(id: u32, buffer: &mut Buffer<'_>) -> Result<E, LookupError> {
    query(|index| E::from_record(&index.by_id(id)?.ok_or(LookupError::NotFound)?, buffer))
}

/// Calls `add` with the GID of each of a user's groups, except the private group.
pub fn groups_of(
    name: &[u8],
    add: impl FnMut(u32) -> Result<(), LookupError>,
) -> Result<(), LookupError> {
    query(|index| {
        index
            .by_name(name)?
            .and_then(|record| record.user())
            .ok_or(LookupError::NotFound)?
            .gids()
            .try_for_each(add)
    })
}

/// The position of an enumeration: the last ID that it returned. glibc lets only one thread
/// enumerate at a time.
pub struct Cursor(AtomicU32);

impl Cursor {
    /// A cursor at the start.
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// Goes back to the start.
    pub fn rewind(&self) {
        self.0.store(0, Ordering::Relaxed);
    }

    /// Goes back to the start, and fails if there is no usable index.
    pub fn start(&self) -> Result<(), LookupError> {
        self.rewind();
        query(|_| Ok(()))
    }

    /// The next entry. One that does not fit into the buffer is returned again by the next call.
    pub fn next<E: NssEntry>(&self, buffer: &mut Buffer<'_>) -> Result<E, LookupError> {
        query(|index| {
            for record in index.after(self.0.load(Ordering::Relaxed))? {
                let record = record?;
                match E::from_record(&record, buffer) {
                    Err(LookupError::NotFound) => {}
                    entry => return entry.inspect(|_| self.0.store(record.id, Ordering::Relaxed)),
                }
            }
            Err(LookupError::NotFound)
        })
    }
}
