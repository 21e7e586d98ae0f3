//! FFI: the settings of glibc's allocator, the nice value, a timer, and signals through a pidfd.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal;

/// Tunes the allocator for a process that lives long and works in bursts.
pub(crate) fn tune_allocator() {
    // SAFETY: each call only sets a number in the allocator.
    unsafe {
        // By default there are eight arenas for each core, and a hypervisor has many cores.
        libc::mallopt(libc::M_ARENA_MAX, 2);
        // Each code copies tfa.cfg a few times. Fresh pages would cost more than the copying.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
    }
}

/// Returns free memory to the kernel.
pub(crate) fn release_free_memory() {
    // SAFETY: it touches only memory that is free.
    unsafe { libc::malloc_trim(0) };
}

/// Sets the nice value of the calling thread, which its children inherit. A failure is ignored.
pub(crate) fn set_niceness(value: i32) {
    // SAFETY: the call takes only numbers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, value) };
}

/// Has SIGALRM sent at this interval, which is under a second. Zero stops that.
pub(crate) fn set_alarm_interval(interval: Duration) {
    let time = libc::timeval { tv_sec: 0, tv_usec: interval.subsec_micros().into() };
    let timer = libc::itimerval { it_interval: time, it_value: time };
    // SAFETY: the first pointer is to a live value, and the second may be null.
    unsafe {
        libc::syscall(
            libc::SYS_setitimer,
            libc::ITIMER_REAL,
            &raw const timer,
            std::ptr::null_mut::<libc::itimerval>(),
        )
    };
}

/// Signals a process through a descriptor, which unlike a PID cannot be reused for another process.
/// `process` is a pidfd or an open directory /proc/PID.
pub(crate) fn send_signal(process: BorrowedFd<'_>, signal: Signal) -> nix::Result<()> {
    let no_details = std::ptr::null::<libc::siginfo_t>();
    // SAFETY: the descriptor is open, and the only pointer is null, which the call allows.
    let result = unsafe {
        libc::syscall(
            libc::SYS_pidfd_send_signal,
            process.as_raw_fd(),
            signal as i32,
            no_details,
            0,
        )
    };
    Errno::result(result).map(drop)
}
