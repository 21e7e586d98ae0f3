//! FFI: sudo's group plugin. sudoers asks it about `%:pveauth-sudo` at every call.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

use nix::unistd::{Uid, geteuid, seteuid};
use pveauth_protocol::{Caller, LoginRequest, PasswordKind, SUDO_GROUP, Secret, Task, Verdict};

use crate::{engine, libpam, ownership};

/// The version of sudo's group plugin API, with the major version in the upper 16 bits.
const API_VERSION: c_uint = 1 << 16;

/// `struct sudoers_group_plugin`.
#[repr(C)]
pub struct GroupPlugin {
    version: c_uint,
    init: extern "C" fn(c_int, *const c_void, *const *const c_char) -> c_int,
    cleanup: extern "C" fn(),
    query: unsafe extern "C" fn(*const c_char, *const c_char, *const libc::passwd) -> c_int,
}

/// The symbol that sudo loads.
#[unsafe(export_name = "group_plugin")]
pub static GROUP_PLUGIN: GroupPlugin = GroupPlugin { version: API_VERSION, init, cleanup, query };

extern "C" fn init(version: c_int, _: *const c_void, _: *const *const c_char) -> c_int {
    libpam::silence_panics();
    (version.unsigned_abs() >> 16 == API_VERSION >> 16).into()
}

extern "C" fn cleanup() {}

unsafe extern "C" fn query(
    user: *const c_char,
    group: *const c_char,
    account: *const libc::passwd,
) -> c_int {
    if user.is_null() || group.is_null() || account.is_null() {
        return 0;
    }
    // SAFETY: sudo passes two C strings and a passwd entry, which last for the call.
    let (user, group, id) =
        unsafe { (CStr::from_ptr(user), CStr::from_ptr(group), (*account).pw_uid) };
    let is_member = || group.to_bytes() == SUDO_GROUP.as_bytes() && may_sudo(user.to_bytes(), id);
    std::panic::catch_unwind(is_member).unwrap_or(false).into()
}

fn may_sudo(name: &[u8], id: u32) -> bool {
    // An account of the same name from another NSS source is not the Proxmox user.
    if ownership::is_local(name) || ownership::indexed_id(name) != Some(id) {
        return false;
    }
    // An engine that ran as the caller, or as the target user, could be made to return any verdict.
    let Some(_root) = EffectiveRoot::enter() else {
        libpam::log_without_handle(libc::LOG_ERR, "denied sudo: it does not run as root");
        return false;
    };
    match engine::run_transaction(
        &LoginRequest::new(Task::Sudo, name, "sudo").into(),
        None,
        &mut Unattended,
    ) {
        Ok((verdict, _)) => verdict == Verdict::Passed,
        Err(error) => {
            libpam::log_without_handle(libc::LOG_ERR, &format!("denied sudo: {error}"));
            false
        }
    }
}

/// A guard that makes root the effective user. sudo calls the plugin as the user of `-u`, or with
/// `-g` as the caller, and only root can reach the service.
struct EffectiveRoot(Uid);

impl EffectiveRoot {
    fn enter() -> Option<Self> {
        let before = geteuid();
        seteuid(Uid::from_raw(0)).ok().map(|()| Self(before))
    }
}

impl Drop for EffectiveRoot {
    fn drop(&mut self) {
        // sudo must not continue with IDs other than those that it has set.
        if seteuid(self.0).is_err() {
            std::process::abort();
        }
    }
}

/// A caller without a user: every prompt fails, and messages are dropped.
pub struct Unattended;

impl Caller for Unattended {
    fn password(&mut self, _: PasswordKind) -> Option<Secret> {
        None
    }

    fn ask(&mut self, _: &str) -> Option<Secret> {
        None
    }

    fn tell(&mut self, _: &str) {}

    fn log(&mut self, priority: u8, line: &str) {
        libpam::log_without_handle(priority.into(), line);
    }
}
