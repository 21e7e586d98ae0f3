//! FFI: the libpam calls that pam-bindings lacks.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::ptr;
use std::sync::Once;
use std::time::Duration;

use pam::module::PamHandle;
use pveauth_protocol::{Secret, printable};

use crate::engine::AuthState;

/// The key of the [`AuthState`] in the PAM handle. It has a version, since another version of the
/// module, with another layout, may be loaded beside this one.
const AUTH_STATE_KEY: &CStr = c"pam_pve_passed_2";
/// The key of the name that has passed the latest auth phase. It stays for as long as the handle.
const AUTHENTICATED_KEY: &CStr = c"pam_pve_authenticated_1";

type Cleanup = unsafe extern "C" fn(*mut PamHandle, *mut c_void, c_int);

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_get_user(
        handle: *mut PamHandle,
        user: *mut *const c_char,
        prompt: *const c_char,
    ) -> c_int;
    fn pam_set_item(handle: *mut PamHandle, item: c_int, value: *const c_void) -> c_int;
    fn pam_get_authtok(
        handle: *mut PamHandle,
        item: c_int,
        token: *mut *const c_char,
        prompt: *const c_char,
    ) -> c_int;
    fn pam_get_data(
        handle: *const PamHandle,
        name: *const c_char,
        data: *mut *const c_void,
    ) -> c_int;
    fn pam_set_data(
        handle: *mut PamHandle,
        name: *const c_char,
        data: *mut c_void,
        cleanup: Option<Cleanup>,
    ) -> c_int;
    fn pam_getenv(handle: *mut PamHandle, name: *const c_char) -> *const c_char;
    fn pam_fail_delay(handle: *mut PamHandle, microseconds: c_uint) -> c_int;
    fn pam_syslog(handle: *const PamHandle, priority: c_int, format: *const c_char, ...);
}

/// The PAM items `PAM_AUTHTOK` and `PAM_OLDAUTHTOK`.
#[derive(Clone, Copy)]
pub enum AuthToken {
    Current = 6,
    Old = 7,
}

/// The user's name as bytes: a local name need not be UTF-8.
pub fn user(handle: &mut PamHandle) -> Option<CString> {
    let mut name = ptr::null();
    // SAFETY: the handle is live. On success `name` is null or a C string, which we copy at once.
    unsafe {
        (pam_get_user(handle, &raw mut name, ptr::null()) == 0 && !name.is_null())
            .then(|| CStr::from_ptr(name).into())
    }
}

/// Sets the user's name, so that no module asks for it. Returns whether that worked.
pub fn set_user(handle: &mut PamHandle, name: &CStr) -> bool {
    const PAM_USER: c_int = 2;
    // SAFETY: the handle is live, and libpam copies the C string.
    unsafe { pam_set_item(handle, PAM_USER, name.as_ptr().cast()) == 0 }
}

/// The password that an earlier module got, or else a newly prompted one, which libpam keeps for
/// later modules.
pub fn token(handle: &mut PamHandle, which: AuthToken) -> Option<Secret> {
    let mut token = ptr::null();
    // SAFETY: the handle is live. On success `token` is null or a C string, which we copy at once.
    unsafe {
        let status = pam_get_authtok(handle, which as c_int, &raw mut token, ptr::null());
        (status == 0 && !token.is_null()).then(|| CStr::from_ptr(token).to_bytes().into())
    }
}

/// Asks libpam to wait this long before it reports a failure.
pub fn fail_delay(handle: &mut PamHandle, delay: Duration) {
    // SAFETY: the handle is live.
    unsafe { pam_fail_delay(handle, delay.as_micros().try_into().unwrap_or(c_uint::MAX)) };
}

/// Writes the message to syslog as one line, with control characters escaped.
pub fn log(handle: &PamHandle, priority: c_int, message: &str) {
    if let Ok(line) = CString::new(printable(message).as_bytes()) {
        // SAFETY: the handle is live, and the format takes exactly the one C string.
        unsafe { pam_syslog(handle, priority, c"%s".as_ptr(), line.as_ptr()) };
    }
}

/// Does the same as [`log`], where there is no PAM handle.
pub fn log_without_handle(priority: c_int, message: &str) {
    if let Ok(line) = CString::new(printable(message).as_bytes()) {
        let priority = libc::LOG_AUTHPRIV | priority;
        // SAFETY: the format takes exactly the one C string.
        unsafe { libc::syslog(priority, c"pam_pve: %s".as_ptr(), line.as_ptr()) };
    }
}

/// A variable of PAM's own environment, which is not that of the process.
pub fn variable(handle: &mut PamHandle, name: &CStr) -> Option<CString> {
    // SAFETY: the handle is live. The value is null or a C string, which we copy at once.
    unsafe {
        let value = pam_getenv(handle, name.as_ptr());
        (!value.is_null()).then(|| CStr::from_ptr(value).into())
    }
}

/// Stores the state in the handle, for the module's next call in the same stack.
pub fn store_auth_state(handle: &mut PamHandle, state: AuthState) {
    store(handle, AUTH_STATE_KEY, state);
}

/// Takes the state out of the handle. Every call of the module does so.
pub fn take_auth_state(handle: &mut PamHandle) -> Option<AuthState> {
    // SAFETY: only `store_auth_state` stores under this key.
    unsafe { slot::<AuthState>(handle, AUTH_STATE_KEY) }?.take()
}

/// Records that this user has passed the auth phase.
pub fn set_authenticated(handle: &mut PamHandle, name: &CStr) {
    store(handle, AUTHENTICATED_KEY, CString::from(name));
}

/// Forgets who has passed an earlier auth phase.
pub fn clear_authenticated(handle: &mut PamHandle) {
    authenticated(handle).and_then(Option::take);
}

/// Whether this user has passed the latest auth phase on this handle.
pub fn has_authenticated(handle: &mut PamHandle, name: &[u8]) -> bool {
    matches!(authenticated(handle), Some(Some(own)) if own.to_bytes() == name)
}

fn authenticated(handle: &mut PamHandle) -> Option<&mut Option<CString>> {
    // SAFETY: only `set_authenticated` stores under this key.
    unsafe { slot(handle, AUTHENTICATED_KEY) }
}

fn store<T>(handle: &mut PamHandle, key: &CStr, value: T) {
    unsafe extern "C" fn free<T>(_: *mut PamHandle, slot: *mut c_void, _: c_int) {
        // SAFETY: libpam passes back the pointer from `into_raw`, once.
        drop(unsafe { Box::<Option<T>>::from_raw(slot.cast()) });
    }
    let slot = Box::into_raw(Box::new(Some(value))).cast();
    // SAFETY: the handle is live. If libpam does not take the pointer, it is still ours to free.
    unsafe {
        if pam_set_data(handle, key.as_ptr(), slot, Some(free::<T>)) != 0 {
            free::<T>(handle, slot, 0);
        }
    }
}

/// What [`store`] has put under this key.
///
/// # Safety
///
/// Nothing but a `T` is ever stored under the key.
unsafe fn slot<'a, T>(handle: &'a mut PamHandle, key: &CStr) -> Option<&'a mut Option<T>> {
    let mut slot = ptr::null();
    // SAFETY: the handle is live, and owns the slot for as long as it is borrowed.
    unsafe {
        if pam_get_data(handle, key.as_ptr(), &raw mut slot) != 0 {
            return None;
        }
        slot.cast::<Option<T>>().cast_mut().as_mut()
    }
}

/// Sends panic messages to syslog. A panic becomes `PAM_ABORT`, and its message must not go to the
/// calling program's descriptor 2, which may be a client's socket. The hook affects only this
/// module, which has its own copy of Rust's runtime.
pub fn silence_panics() {
    static SILENCED: Once = Once::new();
    SILENCED.call_once(|| {
        std::panic::set_hook(Box::new(|panic| {
            let location = panic.location().map(ToString::to_string).unwrap_or_default();
            log_without_handle(
                libc::LOG_CRIT,
                &format!("denied after an internal error at {location}"),
            );
        }));
    });
}
