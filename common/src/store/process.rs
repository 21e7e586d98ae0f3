//! FFI: a child process that the host program never notices.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicI32, Ordering};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// Children that were stuck when we left them. Each new spawn collects those that have ended.
static STRAGGLERS: [AtomicI32; 64] = [const { AtomicI32::new(0) }; 64];

pub(super) struct Child(Pid);

impl Child {
    /// Runs `work` in a copy of this process that has `socket` as its only descriptor.
    ///
    /// Unlike fork(2), this sends no SIGCHLD, runs no atfork handler and hides from the host's
    /// wait(2). In return `work` must not allocate or lock: another thread may have held the lock.
    pub(super) fn spawn(socket: BorrowedFd<'_>, work: fn(BorrowedFd<'_>)) -> Result<Self, Errno> {
        reap_stragglers();
        // Blocked first, so that none of the host's handlers ever runs in the child.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: without flags or a stack, clone copies the process as fork does. The child makes
        // only system calls, and leaves through _exit.
        let pid = Errno::result(unsafe {
            libc::syscall(libc::SYS_clone, 0_usize, 0_usize, 0_usize, 0_usize, 0_usize)
        });
        if pid == Ok(0) {
            let _exit_even_on_panic = Exit;
            shed_the_caller();
            close_all_but(socket);
            // The name shows in ps, and keeps a `killall sshd` from finding it.
            let _ = nix::sys::prctl::set_name(c"pveauth-store");
            work(socket);
        }
        let _ = mask.thread_set_mask();
        Ok(Self(Pid::from_raw(pid? as libc::pid_t)))
    }

    pub(super) fn kill(&self) {
        let _ = kill(self.0, Signal::SIGKILL);
    }

    /// Only for a child that is known to be ending.
    pub(super) fn reap(&self) {
        while waitpid(self.0, Some(WaitPidFlag::__WCLONE)) == Err(Errno::EINTR) {}
    }

    pub(super) fn reap_later(&self) {
        let pid = self.0.as_raw();
        STRAGGLERS.iter().any(|slot| {
            slot.compare_exchange(0, pid, Ordering::Relaxed, Ordering::Relaxed).is_ok()
        });
    }
}

struct Exit;

impl Drop for Exit {
    fn drop(&mut self) {
        // SAFETY: _exit takes no pointer, and runs none of the host's exit handlers.
        unsafe { libc::_exit(0) }
    }
}

fn reap_stragglers() {
    for slot in &STRAGGLERS {
        let pid = slot.load(Ordering::Relaxed);
        let flags = WaitPidFlag::__WCLONE | WaitPidFlag::WNOHANG;
        if pid != 0 && waitpid(Pid::from_raw(pid), Some(flags)) != Ok(WaitStatus::StillAlive) {
            let _ = slot.compare_exchange(pid, 0, Ordering::Relaxed, Ordering::Relaxed);
        }
    }
}

/// Whoever runs su or passwd could otherwise kill the child, and leave its lock or half a file behind.
fn shed_the_caller() {
    if nix::unistd::geteuid().is_root() {
        // SAFETY: it takes no pointer. glibc's wrapper would wait for threads that the child does not have.
        unsafe { libc::syscall(libc::SYS_setresuid, 0_usize, 0_usize, 0_usize) };
    }
}

/// A stuck child must not keep the host's connections and pipes open.
fn close_all_but(socket: BorrowedFd<'_>) {
    let kept = socket.as_raw_fd().unsigned_abs();
    let below = kept.checked_sub(1).map(|last| (0, last));
    for (first, last) in below.into_iter().chain([(kept + 1, u32::MAX)]) {
        // SAFETY: this is the child's own table of descriptors, and it never returns to code that owns one.
        if unsafe { libc::syscall(libc::SYS_close_range, first, last, 0_u32) } != 0 {
            for descriptor in first..=last.min(4095) {
                // SAFETY: as above, for kernels without close_range.
                unsafe { libc::syscall(libc::SYS_close, descriptor) };
            }
        }
    }
}

/// An open file's size, asked of the file system and not of the kernel's cache, which FUSE keeps for a second.
pub(super) fn true_size(file: impl AsFd) -> Result<u64, Errno> {
    // SAFETY: statx is plain numbers, for which zero is valid.
    let mut status: libc::statx = unsafe { std::mem::zeroed() };
    let flags = libc::AT_EMPTY_PATH | libc::AT_STATX_FORCE_SYNC;
    // SAFETY: the path is a C string, and `status` is a valid place for the answer.
    Errno::result(unsafe {
        libc::statx(
            file.as_fd().as_raw_fd(),
            c"".as_ptr(),
            flags,
            libc::STATX_SIZE,
            &raw mut status,
        )
    })?;
    Ok(status.stx_size)
}

/// readlinkat(2) into the caller's buffer: nix's version allocates.
pub(super) fn read_link<'a>(
    dir: impl AsFd,
    path: &std::ffi::CStr,
    room: &'a mut [u8],
) -> Result<&'a [u8], Errno> {
    // SAFETY: the path is a C string, and the kernel writes at most `room.len()` bytes.
    let length = unsafe {
        libc::readlinkat(
            dir.as_fd().as_raw_fd(),
            path.as_ptr(),
            room.as_mut_ptr().cast(),
            room.len(),
        )
    };
    room.get(..Errno::result(length)?.unsigned_abs()).ok_or(Errno::EINVAL)
}
