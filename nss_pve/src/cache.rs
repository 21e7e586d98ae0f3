//! FFI: keeps the index mapped between calls, without a lock that a fork could leave held.
//!
//! Each mapping is in a slot with a reference count, and the last user unmaps it. No thread ever
//! waits. A fork at the worst moment costs the child one slot, and if no slot is free, a call maps
//! the file for itself.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use pveauth_index::{Index, MappedIndex, PATH};

const FREE: usize = 0;
/// The count while one thread is filling or emptying the slot.
const BUSY: usize = usize::MAX;
const NO_SLOT: usize = usize::MAX;

const MILLISECONDS_BETWEEN_STATS: u64 = 1000;

static SLOTS: [Slot; 16] =
    [const { Slot { users: AtomicUsize::new(FREE), mapped: UnsafeCell::new(None) } }; 16];
/// The slot with the newest mapping. It holds one reference to that slot.
static CURRENT: AtomicUsize = AtomicUsize::new(NO_SLOT);
static LAST_STAT: AtomicU64 = AtomicU64::new(0);

struct Slot {
    users: AtomicUsize,
    mapped: UnsafeCell<Option<MappedIndex>>,
}

// SAFETY: `mapped` is written only by the thread that set `users` to BUSY, and read only by counted users.
unsafe impl Sync for Slot {}

/// One counted reference to a slot.
struct SlotRef(&'static Slot);

impl SlotRef {
    #[inline]
    fn of_current() -> Option<Self> {
        let slot = SLOTS.get(CURRENT.load(Acquire))?;
        let one_more = |users: usize| (users != FREE && users != BUSY).then(|| users + 1);
        slot.users.fetch_update(Acquire, Relaxed, one_more).ok().map(|_| Self(slot))
    }

    #[inline]
    fn mapped(&self) -> Option<&MappedIndex> {
        // SAFETY: while we are counted, nobody can set the slot to BUSY.
        unsafe { &*self.0.mapped.get() }.as_ref()
    }
}

impl Drop for SlotRef {
    #[inline]
    fn drop(&mut self) {
        if self
            .0
            .users
            .fetch_update(AcqRel, Relaxed, |users| Some(if users == 1 { BUSY } else { users - 1 }))
            == Ok(1)
        {
            // SAFETY: we set the slot to BUSY.
            unsafe { *self.0.mapped.get() = None };
            self.0.users.store(FREE, Release);
        }
    }
}

/// Runs `read` on the newest index. Gives `None` if there is no usable index.
#[inline]
pub fn with_index<T>(read: impl FnOnce(&Index<'_>) -> T) -> Option<T> {
    let current = SlotRef::of_current();
    if let Some(mapped) =
        current.as_ref().and_then(SlotRef::mapped).filter(|mapped| is_fresh(mapped))
    {
        return Some(read(mapped.index()));
    }
    drop(current);
    let mapped = MappedIndex::open(PATH).ok();
    let result = mapped.as_ref().map(|mapped| read(mapped.index()));
    make_current(mapped);
    result
}

#[inline]
fn is_fresh(mapped: &MappedIndex) -> bool {
    // The stat comes first, since reading a mapped file that someone has truncated would crash the
    // calling program.
    let now = milliseconds(libc::CLOCK_MONOTONIC_COARSE);
    if now.abs_diff(LAST_STAT.load(Relaxed)) >= MILLISECONDS_BETWEEN_STATS {
        if !mapped.is_at(PATH) {
            return false;
        }
        LAST_STAT.store(now, Relaxed);
    }
    !mapped.is_superseded()
}

#[cold]
fn make_current(mapped: Option<MappedIndex>) {
    let claim = |(_, slot): &(usize, &Slot)| {
        slot.users.compare_exchange(FREE, BUSY, Acquire, Relaxed).is_ok()
    };
    let claimed = mapped.is_some().then(|| SLOTS.iter().enumerate().find(claim)).flatten();
    if let Some((_, slot)) = claimed {
        // SAFETY: we set the slot to BUSY.
        unsafe { *slot.mapped.get() = mapped };
        slot.users.store(1, Release);
    }
    let previous = CURRENT.swap(claimed.map_or(NO_SLOT, |(number, _)| number), AcqRel);
    LAST_STAT.store(milliseconds(libc::CLOCK_MONOTONIC_COARSE), Relaxed);
    drop(SLOTS.get(previous).map(SlotRef));
}

/// The current Unix time, in seconds.
pub fn now() -> u64 {
    milliseconds(libc::CLOCK_REALTIME_COARSE) / 1000
}

/// Reads a coarse clock. The kernel serves those without a system call, whatever its clock source.
#[inline]
fn milliseconds(clock: libc::clockid_t) -> u64 {
    // SAFETY: timespec is plain numbers, and the pointer to it is valid.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &raw mut time);
        time
    };
    (time.tv_sec as u64).wrapping_mul(1000).wrapping_add(time.tv_nsec as u64 / 1_000_000)
}
