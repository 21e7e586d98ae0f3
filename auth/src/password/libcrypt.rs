//! FFI: the system's crypt(3), for every kind of hash but `$5$`.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use pveauth_common::secret::Secret;

/// The size of `struct crypt_data`.
const WORK_AREA: usize = 32768;

/// Locks that limit how many hashes run at once. A yescrypt hash takes 16 MiB, and unauthenticated
/// clients decide how many logins there are.
static SLOTS: [Mutex<()>; 4] = [const { Mutex::new(()) }; 4];
static NEXT_SLOT: AtomicUsize = AtomicUsize::new(0);

#[link(name = "crypt")]
unsafe extern "C" {
    fn crypt_rn(
        phrase: *const c_char,
        setting: *const c_char,
        data: *mut c_void,
        size: c_int,
    ) -> *const c_char;
}

/// Hashes a password. Returns `None` if libcrypt does not know the setting, as for a locked hash.
pub(super) fn crypt(password: &[u8], setting: &str) -> Option<Secret> {
    let terminated = Secret::from([password, b"\0"].concat());
    let (phrase, setting) =
        (CStr::from_bytes_with_nul(&terminated).ok()?, CString::new(setting).ok()?);
    let slot = &SLOTS[NEXT_SLOT.fetch_add(1, Ordering::Relaxed) % SLOTS.len()];
    let _lock = slot.lock().unwrap_or_else(PoisonError::into_inner);
    let mut area = Secret::from(vec![0; WORK_AREA]);
    // SAFETY: both are C strings, and the area is zeroed and of the stated size.
    let hash = unsafe {
        crypt_rn(
            phrase.as_ptr(),
            setting.as_ptr(),
            area.as_mut_slice().as_mut_ptr().cast(),
            WORK_AREA as c_int,
        )
    };
    // SAFETY: a result that is not null is a C string in the area, which is still alive.
    (!hash.is_null()).then(|| unsafe { CStr::from_ptr(hash) }.to_bytes().into())
}
