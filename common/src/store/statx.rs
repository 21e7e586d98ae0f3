//! FFI: statx(2), which lets the caller choose whether the file system or the kernel's cache is
//! asked.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd};

use nix::NixPath;
use nix::errno::Errno;

/// A file's status from the file system, and not from the kernel's cache, which FUSE keeps for a
/// second.
pub(super) fn uncached_status(dir: impl AsFd, name: &str) -> Result<libc::statx, Errno> {
    status(dir, name, libc::AT_STATX_FORCE_SYNC)
}

/// The device and the inode, which the kernel knows without asking a file system that may be frozen.
pub(super) fn identity(file: impl AsFd) -> Result<(u64, u64), Errno> {
    let status = status(file, "", libc::AT_STATX_DONT_SYNC)?;
    Ok((libc::makedev(status.stx_dev_major, status.stx_dev_minor), status.stx_ino))
}

/// Calls statx. An empty name means `dir` itself.
fn status(dir: impl AsFd, name: &str, flags: c_int) -> Result<libc::statx, Errno> {
    // SAFETY: statx is plain numbers, for which zero is valid.
    let mut status: libc::statx = unsafe { std::mem::zeroed() };
    let (dir, flags) = (dir.as_fd().as_raw_fd(), flags | libc::AT_EMPTY_PATH);
    let result = name.with_nix_path(|name| {
        // SAFETY: the name is a C string, and `status` is a valid pointer for the result.
        unsafe { libc::statx(dir, name.as_ptr(), flags, libc::STATX_BASIC_STATS, &raw mut status) }
    })?;
    Errno::result(result).map(|_| status)
}
