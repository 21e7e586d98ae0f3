//! FFI: the index file, mapped into memory, with no descriptor left open.

use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::layout::{PREFIX, SUPERSEDED_AT};
use crate::read::{Damaged, Index};

/// The reason why there is no usable index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    /// The file does not exist.
    Missing,
    /// The file is unreadable, damaged, or writable by someone other than root.
    Unusable,
}

/// The parts of a file's status that change when it is replaced or modified.
type Identity = (libc::dev_t, libc::ino_t, libc::off_t, libc::time_t, libc::c_long);

/// An index file that is mapped into memory.
pub struct MappedIndex {
    /// The parsed index. It borrows from `mapping`, and is lent out only for as long as `self`
    /// lives.
    index: Index<'static>,
    mapping: Mapping,
    identity: Identity,
}

struct Mapping {
    address: *mut c_void,
    length: usize,
}

// SAFETY: the mapping is read-only, and belongs to no thread.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that mmap gave, and nothing borrows from it any more.
        unsafe { libc::munmap(self.address, self.length) };
    }
}

impl MappedIndex {
    /// Maps the index at this path, if only root can write it and its header is valid.
    pub fn open(path: &CStr) -> Result<Self, Unavailable> {
        let flags =
            libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        // Bare system calls, because glibc's open and close may cancel the thread in our frames.
        // SAFETY: the path is a C string.
        let Ok(file @ 0..) = c_int::try_from(unsafe {
            libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags)
        }) else {
            // SAFETY: each thread has an errno.
            let missing = unsafe { *libc::__errno_location() } == libc::ENOENT;
            return Err(if missing { Unavailable::Missing } else { Unavailable::Unusable });
        };
        let mapped = Self::map(file);
        // SAFETY: the descriptor is the one opened above.
        unsafe { libc::syscall(libc::SYS_close, file) };
        mapped.ok_or(Unavailable::Unusable)
    }

    fn map(file: c_int) -> Option<Self> {
        // SAFETY: `stat_with` passes a valid pointer for the result.
        let status =
            stat_with(|status| unsafe { libc::fstat(file, status) }).filter(is_trusted_file)?;
        let length = usize::try_from(status.st_size).ok().filter(|length| *length > PREFIX)?;
        // SAFETY: a new mapping, at an address of the kernel's choice.
        let address = unsafe {
            libc::mmap(std::ptr::null_mut(), length, libc::PROT_READ, libc::MAP_SHARED, file, 0)
        };
        if address == libc::MAP_FAILED {
            return None;
        }
        let mapping = Mapping { address, length };
        // SAFETY: both ranges lie in the mapping, and leave out the one word that the writer changes.
        let (start, body) = unsafe {
            let bytes = address.cast::<u8>();
            (
                std::slice::from_raw_parts(bytes, SUPERSEDED_AT),
                std::slice::from_raw_parts(bytes.add(PREFIX), length - PREFIX),
            )
        };
        Some(Self {
            index: Index::from_parts(start, body).ok()?,
            mapping,
            identity: identity(&status),
        })
    }

    /// The index, for look-ups.
    #[inline]
    pub fn index(&self) -> &Index<'_> {
        &self.index
    }

    /// Whether a sync has put a newer index in place. It makes no system call.
    #[inline]
    pub fn is_superseded(&self) -> bool {
        // SAFETY: the word is aligned and in the mapping. A relaxed load of read-only memory is allowed.
        unsafe { AtomicU32::from_ptr(self.mapping.address.byte_add(SUPERSEDED_AT).cast()) }
            .load(Ordering::Relaxed)
            != 0
    }

    /// Whether the path still refers to this file, and the file is unchanged.
    pub fn is_at(&self, path: &CStr) -> bool {
        // SAFETY: the path is a C string, and `stat_with` passes a valid pointer for the result.
        stat_with(|status| unsafe { libc::lstat(path.as_ptr(), status) })
            .is_some_and(|now| identity(&now) == self.identity)
    }
}

fn stat_with(call: impl FnOnce(*mut libc::stat) -> c_int) -> Option<libc::stat> {
    let mut status = MaybeUninit::zeroed();
    // SAFETY: stat is plain numbers, and was zeroed.
    (call(status.as_mut_ptr()) == 0).then(|| unsafe { status.assume_init() })
}

/// Whether only root, or this process's user, can write a file with this owner and mode.
pub fn is_trusted(owner: u32, mode: u32) -> bool {
    // SAFETY: geteuid takes no argument and cannot fail.
    (owner == 0 || owner == unsafe { libc::geteuid() }) && mode & 0o022 == 0
}

/// Whether this is a regular file that only root can write. In a user namespace, root's files
/// appear to belong to `nobody`.
fn is_trusted_file(status: &libc::stat) -> bool {
    status.st_mode & libc::S_IFMT == libc::S_IFREG
        && is_trusted(if status.st_uid == 65534 { 0 } else { status.st_uid }, status.st_mode)
}

fn identity(status: &libc::stat) -> Identity {
    (status.st_dev, status.st_ino, status.st_size, status.st_ctime, status.st_ctime_nsec)
}

/// What the index knows about a login name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NameStatus {
    /// The name is an account in the index.
    User {
        /// The account's own name, which may differ in case from the one that was looked up.
        name: String,
        /// The account's UID or GID.
        id: u32,
    },
    /// There is no such account, but the name's realm is exported.
    Realm,
    /// There is no such account, and the realm is not exported.
    Neither,
}

/// Looks a login name up in the index at this path.
pub fn name_status(index: &CStr, login_name: &[u8]) -> Result<NameStatus, Unavailable> {
    let mapped = MappedIndex::open(index)?;
    let record = mapped.index().by_name(login_name).map_err(|Damaged| Unavailable::Unusable)?;
    if let Some(record) = record {
        let name = String::from_utf8_lossy(record.name).into_owned();
        return Ok(NameStatus::User { name, id: record.id });
    }
    let realm = login_name.rsplit(|byte| *byte == b'@').next().unwrap_or_default();
    let is_exported = mapped.index().realms().any(|(name, _)| name == realm);
    Ok(if is_exported { NameStatus::Realm } else { NameStatus::Neither })
}
