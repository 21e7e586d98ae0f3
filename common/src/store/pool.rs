//! A small pool of connections or workers, which a process's threads share.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::Instant;

/// A pool that hands out a limited number of leases, in the order in which they were asked for.
pub(super) struct LeasePool<T>(Mutex<PoolState<T>>);

struct PoolState<T> {
    idle: Vec<T>,
    free_leases: usize,
    /// The waiting threads, first come, first served. Otherwise one of many could starve.
    queue: VecDeque<Thread>,
}

/// The right to use one item of a pool. Whatever `item` holds when this is dropped is kept for a
/// later lease.
pub(super) struct Lease<T: 'static> {
    pool: &'static LeasePool<T>,
    pub item: Option<T>,
    pub had_to_wait: bool,
}

/// Locks a mutex, even a poisoned one: a thread that panics leaves nothing half done in what these
/// mutexes guard.
pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T> LeasePool<T> {
    pub(super) const fn new(leases: usize) -> Self {
        Self(Mutex::new(PoolState {
            idle: Vec::new(),
            free_leases: leases,
            queue: VecDeque::new(),
        }))
    }

    /// Waits for a lease. Gives `None` at the deadline.
    pub(super) fn lease(&'static self, deadline: Instant) -> Option<Lease<T>> {
        let me = thread::current();
        let mut had_to_wait = false;
        locked(&self.0).queue.push_back(me.clone());
        loop {
            let mut state = locked(&self.0);
            let is_first = state.queue.front().is_some_and(|first| first.id() == me.id());
            let is_due = is_first && state.free_leases > 0;
            let left = deadline.saturating_duration_since(Instant::now());
            if is_due || left.is_zero() {
                state.queue.retain(|waiter| waiter.id() != me.id());
                state.free_leases -= usize::from(is_due);
                state.wake_the_next();
                return is_due.then(|| Lease { pool: self, item: state.idle.pop(), had_to_wait });
            }
            drop(state);
            had_to_wait = true;
            thread::park_timeout(left);
        }
    }
}

impl<T> PoolState<T> {
    fn wake_the_next(&self) {
        if let Some(next) = self.queue.front().filter(|_| self.free_leases > 0) {
            next.unpark();
        }
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        let mut state = locked(&self.pool.0);
        state.idle.extend(self.item.take());
        state.free_leases += 1;
        state.wake_the_next();
    }
}
