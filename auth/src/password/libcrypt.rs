//! FFI: the system's crypt(3), for every kind of hash but `$5$`.

use std::ffi::{CStr, CString, c_char, c_int, c_void};

use pveauth_common::secret::Secret;

/// The size of `struct crypt_data`.
const WORK_AREA: usize = 32768;

#[link(name = "crypt")]
unsafe extern "C" {
    fn crypt_rn(
        phrase: *const c_char,
        setting: *const c_char,
        data: *mut c_void,
        size: c_int,
    ) -> *const c_char;
}

/// `None` if libcrypt does not know the setting, as for a locked hash.
pub(super) fn crypt(password: &[u8], setting: &str) -> Option<Secret> {
    let terminated = Secret::from([password, b"\0"].concat());
    let (phrase, setting) =
        (CStr::from_bytes_with_nul(&terminated).ok()?, CString::new(setting).ok()?);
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
