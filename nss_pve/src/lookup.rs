//! The look-ups, in safe code.

use std::sync::atomic::{AtomicU32, Ordering};

use pveauth_index::Index;

use crate::cache::with_index;
use crate::entries::{Buffer, Entry, Failure};

#[inline]
fn ask<T>(question: impl FnOnce(&Index<'_>) -> Result<T, Failure>) -> Result<T, Failure> {
    with_index(question).unwrap_or(Err(Failure::Unavailable))
}

#[inline]
pub fn by_name<E: Entry>(name: &[u8], buffer: &mut Buffer<'_>) -> Result<E, Failure> {
    ask(|index| E::lay_out(&index.by_name(name)?.ok_or(Failure::NotFound)?, buffer))
}

/// The UID or GID that the index has for a name.
pub fn id_of(name: &[u8]) -> Option<u32> {
    ask(|index| Ok(index.by_name(name)?.ok_or(Failure::NotFound)?.id)).ok()
}

#[inline]
pub fn by_id<E: Entry>(id: u32, buffer: &mut Buffer<'_>) -> Result<E, Failure> {
    ask(|index| E::lay_out(&index.by_id(id)?.ok_or(Failure::NotFound)?, buffer))
}

/// Calls `add` with each of a user's groups, but for the private one.
pub fn groups_of(name: &[u8], add: impl FnMut(u32) -> Result<(), Failure>) -> Result<(), Failure> {
    ask(|index| {
        index
            .by_name(name)?
            .and_then(|record| record.user())
            .ok_or(Failure::NotFound)?
            .gids()
            .try_for_each(add)
    })
}

/// How far an enumeration has come: the last ID that it gave. glibc lets one thread in at a time.
pub struct Cursor(AtomicU32);

impl Cursor {
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    pub fn rewind(&self) {
        self.0.store(0, Ordering::Relaxed);
    }

    pub fn start(&self) -> Result<(), Failure> {
        self.rewind();
        ask(|_| Ok(()))
    }

    /// An entry that does not fit is given again at the next call.
    pub fn next<E: Entry>(&self, buffer: &mut Buffer<'_>) -> Result<E, Failure> {
        ask(|index| {
            for record in index.after(self.0.load(Ordering::Relaxed))? {
                let record = record?;
                match E::lay_out(&record, buffer) {
                    Err(Failure::NotFound) => {}
                    entry => return entry.inspect(|_| self.0.store(record.id, Ordering::Relaxed)),
                }
            }
            Err(Failure::NotFound)
        })
    }
}
