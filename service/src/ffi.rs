//! FFI: the settings of glibc's allocator, the nice value, and signals through a pidfd.

use std::os::fd::{AsRawFd, BorrowedFd};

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
