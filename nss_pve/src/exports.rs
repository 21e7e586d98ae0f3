//! FFI: the functions that glibc calls.
//!
//! # Safety
//!
//! glibc passes each a C string for a name, a buffer of the stated length, and valid pointers for
//! the entry and for errno. Nobody else uses these during the call.

use std::ffi::{CStr, c_char, c_int, c_long};

use libc::{gid_t, group, passwd, uid_t};

use crate::entries::{Buffer, LookupError};
use crate::lookup::{self, Cursor};

const TRYAGAIN: c_int = -2;
const UNAVAIL: c_int = -1;
const NOTFOUND: c_int = 0;
const SUCCESS: c_int = 1;

static USERS: Cursor = Cursor::new();
static GROUPS: Cursor = Cursor::new();

/// The one place where a result becomes a status and an errno.
#[inline]
fn status(result: Result<(), LookupError>, errno: Option<&mut c_int>) -> c_int {
    let (status, number) = match result {
        Ok(()) => return SUCCESS,
        Err(LookupError::NotFound) => (NOTFOUND, libc::ENOENT),
        Err(LookupError::Unavailable) => (UNAVAIL, libc::ENOENT),
        Err(LookupError::BufferTooSmall) => (TRYAGAIN, libc::ERANGE),
        Err(LookupError::OutOfMemory) => (TRYAGAIN, libc::ENOMEM),
    };
    if let Some(errno) = errno {
        *errno = number;
    }
    status
}

/// Runs a look-up, and writes its result to glibc's entry, buffer and errno.
#[inline]
unsafe fn respond<E>(
    (entry, buffer, length, errno): (*mut E, *mut c_char, usize, *mut c_int),
    find: impl FnOnce(&mut Buffer<'_>) -> Result<E, LookupError>,
) -> c_int {
    // SAFETY: see the module's note. A buffer of no length may be null.
    unsafe {
        let space = if buffer.is_null() {
            &mut []
        } else {
            std::slice::from_raw_parts_mut(buffer.cast(), length)
        };
        let result = find(&mut Buffer(space)).map(|found| entry.write(found));
        status(result, errno.as_mut())
    }
}

#[inline]
unsafe fn bytes<'a>(name: *const c_char) -> &'a [u8] {
    // SAFETY: see the module's note.
    if name.is_null() { b"" } else { unsafe { CStr::from_ptr(name) }.to_bytes() }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _nss_pve_getpwnam_r(
    name: *const c_char,
    entry: *mut passwd,
    buffer: *mut c_char,
    length: usize,
    errno: *mut c_int,
) -> c_int {
    // SAFETY: see the module's note.
    unsafe {
        respond((entry, buffer, length, errno), |buffer| lookup::by_name(bytes(name), buffer))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _nss_pve_getgrnam_r(
    name: *const c_char,
    entry: *mut group,
    buffer: *mut c_char,
    length: usize,
    errno: *mut c_int,
) -> c_int {
    // SAFETY: see the module's note.
    unsafe {
        respond((entry, buffer, length, errno), |buffer| lookup::by_name(bytes(name), buffer))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _nss_pve_getpwuid_r(
    id: uid_t,
    entry: *mut passwd,
    buffer: *mut c_char,
    length: usize,
    errno: *mut c_int,
) -> c_int {
    // SAFETY: see the module's note.
    unsafe { respond((entry, buffer, length, errno), |buffer| lookup::by_id(id, buffer)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _nss_pve_getgrgid_r(
    id: gid_t,
    entry: *mut group,
    buffer: *mut c_char,
    length: usize,
    errno: *mut c_int,
) -> c_int {
    // SAFETY: see the module's note.
    unsafe { respond((entry, buffer, length, errno), |buffer| lookup::by_id(id, buffer)) }
}

#[unsafe(no_mangle)]
extern "C" fn _nss_pve_setpwent(_stay_open: c_int) -> c_int {
    status(USERS.start(), None)
}

#[unsafe(no_mangle)]
extern "C" fn _nss_pve_setgrent(_stay_open: c_int) -> c_int {
    status(GROUPS.start(), None)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _nss_pve_getpwent_r(
    entry: *mut passwd,
    buffer: *mut c_char,
    length: usize,
    errno: *mut c_int,
) -> c_int {
    // SAFETY: see the module's note.
    unsafe { respond((entry, buffer, length, errno), |buffer| USERS.next(buffer)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _nss_pve_getgrent_r(
    entry: *mut group,
    buffer: *mut c_char,
    length: usize,
    errno: *mut c_int,
) -> c_int {
    // SAFETY: see the module's note.
    unsafe { respond((entry, buffer, length, errno), |buffer| GROUPS.next(buffer)) }
}

#[unsafe(no_mangle)]
extern "C" fn _nss_pve_endpwent() -> c_int {
    USERS.rewind();
    SUCCESS
}

#[unsafe(no_mangle)]
extern "C" fn _nss_pve_endgrent() -> c_int {
    GROUPS.rewind();
    SUCCESS
}

/// Adds a user's groups to `*list`, an array from malloc that has `*used` of `*capacity` filled.
/// A positive `limit` is the most that it may grow to.
#[unsafe(no_mangle)]
unsafe extern "C" fn _nss_pve_initgroups_dyn(
    name: *const c_char,
    primary: gid_t,
    used: &mut c_long,
    capacity: &mut c_long,
    list: &mut *mut gid_t,
    limit: c_long,
    errno: *mut c_int,
) -> c_int {
    let add = |gid: gid_t| {
        if gid == primary || (limit > 0 && *used >= limit) {
            return Ok(());
        }
        if *used >= *capacity {
            let larger =
                used.saturating_mul(2).max(8).min(if limit > 0 { limit } else { c_long::MAX });
            // SAFETY: the array came from malloc.
            let moved =
                unsafe { libc::reallocarray(list.cast(), larger as usize, size_of::<gid_t>()) };
            if moved.is_null() {
                return Err(LookupError::OutOfMemory);
            }
            (*list, *capacity) = (moved.cast(), larger);
        }
        // SAFETY: `used` is below the array's capacity.
        unsafe { list.add(*used as usize).write(gid) };
        *used += 1;
        Ok(())
    };
    // SAFETY: see the module's note.
    unsafe {
        // Nearly every caller passes our account's own GID, or -1 for none.
        let other_id = (primary != gid_t::MAX)
            .then(|| lookup::id_of(bytes(name)))
            .flatten()
            .filter(|id| *id != primary);
        if other_id.is_some_and(|id| is_another_sources_user(name, id)) {
            return status(Err(LookupError::NotFound), errno.as_mut());
        }
        status(lookup::groups_of(bytes(name), add), errno.as_mut())
    }
}

/// Whether an earlier NSS source has this name too, with a different UID. glibc asks every source
/// for a name's groups, and that account must not get the groups of our user.
unsafe fn is_another_sources_user(name: *const c_char, our_uid: uid_t) -> bool {
    unsafe extern "C" {
        fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    }
    const PTHREAD_CANCEL_DISABLE: c_int = 1;
    let (mut buffer, mut found, mut state) = ([0; 4096], std::ptr::null_mut(), 0);
    // SAFETY: the name is a C string, a passwd entry is valid when zeroed, and each pointer is to a
    // local of the stated size. The thread cannot be cancelled within our frames meanwhile.
    unsafe {
        let mut entry: passwd = std::mem::zeroed();
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &raw mut state);
        let error = libc::getpwnam_r(
            name,
            &raw mut entry,
            buffer.as_mut_ptr(),
            buffer.len(),
            &raw mut found,
        );
        pthread_setcancelstate(state, &raw mut state);
        error == libc::ERANGE || (!found.is_null() && entry.pw_uid != our_uid)
    }
}
